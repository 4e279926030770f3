"""From data and options to an estimation problem: the distance, the trend and the names of the parameters."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric, choose_metric
from snnpl_dask.errors import EstimateWarning, InputError
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.kriging.propagation import check_observations, needs_propagation
from snnpl_dask.model.axes import VARIABLE
from snnpl_dask.model.trend import PLANE_NAMES, Plane, Trend
from snnpl_dask.modelling.covariates import redundant, with_effects
from snnpl_dask.modelling.transforms import transform_params
from snnpl_dask.observations.second_variable import prepare_secondary
from snnpl_dask.runtime import run
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import accepted, facts_of
from snnpl_dask.wording import opt

_TOLERATED_DISTORTION = 0.25


@dataclass(frozen=True, eq=False)
class Prepared:
    """An estimation problem, with the trend and the transform that were settled for it.

    A spline trend is fitted already and the problem is of its residuals; other coefficients are the problem's.
    """

    problem: Problem
    trend: Trend
    details: dict[str, Any]
    warnings: list[str]
    transform: dict[str, float] = field(default_factory=dict)  # those of its parameters that are settled
    secondary_transformed: bool = False


def has_repeats(data: Data) -> bool:
    """Whether some place has several different values. Cells of a mesh that coincide do not count."""
    return "repeats" in data.source.attribute_names and getattr(data.source, "mesh", None) is None


def uses_repeats(data: Data, options: FitOptions) -> bool:
    return options.learns_noise and not needs_propagation(options.family, data) and has_repeats(data)


def prepare(
    data: Data, options: FitOptions, transform: dict[str, float] | None = None, tuning: tuple[float, ...] = ()
) -> Prepared:
    """Set up the estimation problem for some data and options. A `transform` or `tuning` is from an earlier call."""
    options = accepted(options, facts_of(data))
    family, covariates = options.family, data.source.covariate_names
    if options.local == "all" and data.source.geographic and options.distance in (None, "chordal"):
        family = replace(
            family, anisotropic=False
        )  # each window has a plane of its own, and the whole has none
    metric, warnings = metric_for(data, options.distance, family.anisotropic)
    reserved = {*family.parameters, *PLANE_NAMES}
    names = tuple(f"{name}_covariate" if name in reserved else name for name in covariates)
    trend = Trend(covariates)
    details: dict[str, Any] = {}
    if options.trend == "linear":
        plane = Plane((data.frame.west + data.frame.east) / 2, 360.0 * data.source.geographic)
        trend, names = Trend(covariates, plane), (*names, *PLANE_NAMES)
    options.check_names(() if options.trend == "spline" else names)
    check_observations(family.marginal, data)
    if any(name not in options.fixed for name in family.parameters):
        _check_variation(data)
    slopes, shrunk = names[: len(covariates)], bool(covariates) and options.covariate_effects != "linear"
    causes = {} if options.trend == "spline" else redundant(data, slopes, slopes if shrunk else options.fix)
    absent = dict.fromkeys(causes, 0.0)
    warnings += [
        EstimateWarning(f"The covariate {name!r} is {cause}, so it adds nothing and its coefficient is 0.")
        for name, cause in causes.items()
        if cause != "constant" or not _is_class(data, name)  # a rare class can be absent from a training fold
    ]
    transform = transform_params(data, metric, options) if transform is None else transform
    held = family.covariance.held(metric.extent(data.frame), not family.gaussian)
    held = {name: value for name, value in held.items() if name not in options.start}
    fixed = {**absent, **held, **options.fixed, **transform}
    transformed = False
    if family.axis == VARIABLE:
        data, transformed = prepare_secondary(
            data, metric, family.marginal.transform(transform), options.seed
        )
        fixed.setdefault("secondary_mean", float(data.source.secondary.summary.mean[0]))
    if family.marginal.exact:
        if (step := family.marginal.transform(transform)) is not None:
            data = (data.thinned(step.of_means, 1.0) if uses_repeats(data, options) else data).then(step)
        family, fixed = (
            family.transformed,
            {name: value for name, value in fixed.items() if name not in transform},
        )
    if shrunk:
        trend = with_effects(trend, data, metric, options, slopes, options.fix, tuning)
        fixed |= trend.coefficients
        data = data if trend.smooth is None else data.then(trend.without_smooth)
    if trend.plane is not None:
        data = data.then(trend.plane, covariate_names=(*covariates, *PLANE_NAMES))
        if (idle := _idle_axis(data, fixed)) is not None:
            fixed[idle] = 0.0
    elif options.trend == "spline":
        trend, details = _spline_trend(data, metric, options, names, warnings)
        data, names = data.then(trend.remove, covariate_names=()), ()
    return Prepared(
        Problem(data, metric, family, names, fixed, options.start),
        trend,
        details,
        warnings,
        transform,
        transformed,
    )


def metric_for(data: Data, distance: str | None, anisotropic: bool = False) -> tuple[Metric, list[str]]:
    """The metric, and warnings about it. A direction needs a plane, so anisotropy projects the sphere."""
    projected = anisotropic and data.source.geographic
    metric = choose_metric(data.source, data.frame, distance or ("equirectangular" if projected else None))
    if metric.name != "equirectangular":
        return metric, []
    latitudes = [data.frame.south, np.clip(0, data.frame.south, data.frame.north), data.frame.north]
    distortion = np.abs(np.cos(np.radians(latitudes)) / np.cos(np.radians(metric.centre[1])) - 1).max()
    if distortion <= _TOLERATED_DISTORTION:
        return metric, []
    return metric, [
        f"The equirectangular projection misstates east-west distances by up to {distortion:.0%} at these "
        f"latitudes. Use a smaller {opt('bbox')}, or data in a projected CRS."
    ]


def _idle_axis(data: Data, fixed: dict[str, float]) -> str | None:
    """The coordinate to leave out of a linear trend on a straight transect, where the other carries the slope."""
    if not fixed.keys().isdisjoint(PLANE_NAMES):
        return None
    sds = data.summary.sd[-2:]
    if sds.min() > 1e-9 * sds.max():
        product = run.map_reduce(partial(_cross_product, data), data.tiles)
        if 1 - (product / (data.n * sds.prod())) ** 2 > 1e-8:
            return None
    return PLANE_NAMES[int(sds[1] <= sds[0])]


def _cross_product(data: Data, tile: int) -> float:
    return float((data.read(tile).covariates[:, -2:] - data.summary.mean[-2:]).prod(axis=1).sum())


def _is_class(data: Data, covariate: str) -> bool:
    return any(covariate.startswith(f"{column}=") for column in data.source.categories)


def _check_variation(data: Data) -> None:
    summary = data.summary
    flat = summary.greatest - summary.least <= 4 * np.spacing(np.abs(summary.greatest))
    if flat[0]:
        raise InputError(
            f"The values are constant (all {summary.least[0]:g}), so there is no covariance to estimate. "
            "Check the choice of column or band."
        )
    if not 1e-100 < summary.sd[0] < 1e100:
        raise InputError(
            f"The values run from {summary.least[0]:g} to {summary.greatest[0]:g}, too extreme to square. "
            f"Declare a fill value with {opt('nodata')}, or rescale them."
        )


def _spline_trend(
    data: Data, metric: Metric, options: FitOptions, names: tuple[str, ...], warnings: list[str]
) -> tuple[Trend, dict[str, Any]]:
    from snnpl_dask.estimate.spline import fit_spline

    for name, sd in zip(data.source.covariate_names, data.summary.sd[1:], strict=True):
        if not sd and name not in options.fix and not _is_class(data, name):
            raise InputError(
                f"The covariate {name!r} is constant, so it cannot be told from a spline. Leave it out."
            )
    size = min(options.trend_size, data.n // 4)
    if size < 4:
        raise InputError(
            f"There are {data.n} observations, too few for {opt('trend', 'spline')}. "
            f"Use {opt('trend', 'linear')}."
        )
    if size < options.trend_size:
        warnings.append(
            EstimateWarning(
                f"The spline has {size} basis functions, not {options.trend_size}: one for every 4 observations."
            )
        )
    fitted = fit_spline(data, metric, size, options.seed, names)
    trend = Trend(
        data.source.covariate_names, None, fitted.spline, dict(zip(names, fitted.coefficients, strict=True))
    )
    details = {"size": size, "r_squared": fitted.r_squared, "degrees_of_freedom": fitted.degrees_of_freedom}
    return trend, details
