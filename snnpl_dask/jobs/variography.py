"""The empirical semivariogram."""

from dataclasses import replace
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError, announce
from snnpl_dask.estimate.centring import check_columns
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.io.loading.opening import as_data
from snnpl_dask.model.trend import Trend
from snnpl_dask.modelling.problem_setup import metric_for, prepare
from snnpl_dask.options import split_options
from snnpl_dask.results.variogram import COLUMNS, Variogram
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.settings import jobs
from snnpl_dask.settings.variogram import VariogramOptions
from snnpl_dask.variography.empirical import semivariogram
from snnpl_dask.variography.pair_sums import Bins
from snnpl_dask.variography.series import in_time
from snnpl_dask.wording import opt


def variogram(data: Any, **options: Any) -> Variogram:
    settings, read, cluster = split_options(options, *jobs.VARIOGRAM)
    with connected(cluster):
        result = _variogram(as_data(data, read), settings)
    return replace(result, warnings=announce(result.warnings))


def _variogram(data: Data, options: VariogramOptions) -> Variogram:
    if data.source.secondary is not None:
        raise InputError(
            f"A variogram is of one variable. Drop {opt('secondary')}, and run it for each in turn."
        )
    if data.n < 2:
        raise InputError("There is one observation, and a variogram needs pairs.")
    metric, warnings = metric_for(data, options.distance, options.azimuth is not None)
    title, step = f"{data.source.name}: semivariogram", None
    if options.trend != "none" or data.source.covariate_names:
        prepared = prepare(data, options.as_fit())
        step, warnings = _least_squares(prepared.problem, prepared.trend).remove, prepared.warnings
        title += " of the residuals"
    max_lag = options.max_lag or metric.extent(data.frame) / 3
    azimuths: tuple[float, ...] = (0.0,)
    if options.azimuth is not None:
        azimuths = tuple(options.azimuth + turn for turn in (0, 45, 90, 135))
        title += f" towards {options.azimuth:g}° ± 22.5°"
    bins, clock = Bins(np.linspace(0, max_lag, options.bins + 1)[1:], azimuths), data.source.clock
    if clock is not None:
        bins = in_time(bins, data, metric, options.max_time_lag)
    elif options.max_time_lag is not None:
        raise InputError(
            f"{opt('max_time_lag')} is for data in time. Name its dimension or its column with {opt('time')}."
        )
    binned, kinds = semivariogram(data, metric, bins, options.seed, step), slice(None, None, len(azimuths))
    pairs = np.rint(binned.pairs[kinds]).astype(np.int64)
    filled = pairs > 0
    if not filled.any():
        raise InputError(
            f"No pair of observations is within {max_lag:g} {metric.unit}. Raise {opt('max_lag')}."
        )
    if empty := int(np.sum(~filled[:, -options.bins :].any(axis=0))):
        warnings.append(f"{empty} of the {options.bins} bins hold no pair, and were left out.")
    lower, upper = bins.lower, bins.upper.copy()
    if clock is not None:
        lower[1] = upper[0] = binned.lag[:, 0] = 0
    columns = (lower, upper, pairs, binned.lag[kinds], binned.semivariance[kinds], binned.chance)
    return Variogram(
        **{
            name: np.broadcast_to(each, filled.shape)[filled]
            for name, each in zip(COLUMNS, columns, strict=True)
        },
        n=data.n,
        distance_unit=metric.unit,
        title=title,
        warnings=[*data.warnings, *warnings],
        time_lag=None if clock is None else binned.class_lags[np.nonzero(filled)[0]],
        time_unit=None if clock is None else clock.unit,
    )


def _least_squares(problem: Problem, trend: Trend) -> Trend:
    """The trend, with the coefficients that a fit would estimate found by ordinary least squares."""
    if not problem.coefficients:
        return trend
    gram = problem.centring.gram(problem.data, "Trend")
    check_columns(gram, problem.coefficients, problem.fixed)
    names = list(problem.centring.linear)
    fitted = problem.centring.least_squares(gram, dict.fromkeys(names, 0.0), problem.free)
    return Trend(trend.covariates, trend.plane, None, {name: fitted[name] for name in problem.coefficients})
