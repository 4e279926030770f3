"""Make a map in one call."""

from typing import Any, cast

import xarray

from snnpl_dask.api.public import public
from snnpl_dask.api.types import Mapped
from snnpl_dask.settings import jobs
from snnpl_dask.workflow.mapping import make_map, map_in_memory


@public(*jobs.MAP)
def map(input: Any, **options: Any) -> xarray.Dataset | Mapped:
    """Choose a model, validate it, and write a map with its model and its report.

    Parameters
    ----------
    input
        Whatever `open` takes, or data that is open already.
    **options

    Returns
    -------
    xarray.Dataset or Mapped
        With `output`: where the three files are, the fit, its scores, and the verdict that opens the report.
        Without it nothing is written, and the result is the map itself, with the verdict among its attributes.

    Examples
    --------
    >>> made = sn.map("stations.csv", resolution=2, output="stations.tif")
    >>> made["report"].endswith("stations.report.html")
    True
    """
    if options.get("output") is None:
        return map_in_memory(input, **options)
    return cast(Mapped, make_map(input, **options))
