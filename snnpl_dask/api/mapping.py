"""Make a map in one call."""

from typing import Any, cast

from snnpl_dask.api.public import public
from snnpl_dask.api.types import Mapped
from snnpl_dask.settings import jobs
from snnpl_dask.workflow.mapping import make_map


@public(*jobs.MAP)
def map(input: Any, **options: Any) -> Mapped:
    """Choose a model, validate it, and write a map with its model and its report.

    Parameters
    ----------
    input
        Whatever `open` takes, or data that is open already.
    **options

    Returns
    -------
    Mapped
        Where the three files are, the fit, its scores, and the verdict that opens the report.

    Examples
    --------
    >>> made = sn.map("stations.csv", resolution=2, output="stations.tif")
    >>> made["report"].endswith("stations.report.html")
    True
    """
    return cast(Mapped, make_map(input, **options))
