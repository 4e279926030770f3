"""Read the observations and fit a model to them."""

from dataclasses import replace
from typing import Any

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import announce
from snnpl_dask.io.loading.opening import as_data
from snnpl_dask.modelling.checked_fit import fit_data, working_seconds
from snnpl_dask.options import split_options
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.settings import jobs
from snnpl_dask.settings.plan import accepted
from snnpl_dask.settings.refusals import Facts


def fit(data: Any, **options: Any) -> tuple[FittedModel, Data]:
    """The fit, and the observations as they were read."""
    settings, read, cluster = split_options(options, *jobs.FIT)
    started, _ = working_seconds(), accepted(settings, Facts())
    with connected(cluster):
        data = as_data(data, settings.reading(read))
        if settings.parameter_map is not None:
            from snnpl_dask.jobs import parameter_map

            parameter_map.check(data, settings.parameter_map)
        result = fit_data(data, settings)
        if settings.parameter_map is not None:
            parameter_map.write(result, data, settings.parameter_map)
    announce(result.warnings)
    return replace(result, evidence=None, seconds=working_seconds() - started), data
