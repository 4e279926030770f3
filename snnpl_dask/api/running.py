"""Run a whole analysis."""

from typing import Any, cast

from snnpl_dask.api.public import public
from snnpl_dask.api.types import RunRecord
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.settings import jobs
from snnpl_dask.workflow import runner


@public(*jobs.RUN)
def run(pipeline: Address, **options: Any) -> RunRecord:
    """Run a pipeline file, skipping the stages that are up to date.

    Parameters
    ----------
    pipeline : str or os.PathLike
        The pipeline file.
    **options

    Returns
    -------
    RunRecord
        The dictionary that the run also saves in its `runs` folder.

    Examples
    --------
    >>> import pathlib
    >>> lines = ["version: 1", "input: field.tif", "output: results", "report: false"]
    >>> _ = pathlib.Path("analysis.yaml").write_text("\\n".join(lines))
    >>> sn.run("analysis.yaml")["outcome"]
    'done'
    """
    return cast(RunRecord, runner.run(pipeline, **options))
