"""Starting values for the search, and the rough units of the data that scale it."""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from snnpl_dask.estimate.pairwise.table import NODES
from snnpl_dask.estimate.pairwise.table_likelihood import TableLikelihood
from snnpl_dask.estimate.problem import Problem, Units
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.likelihood import FIRST_SAMPLE, VecchiaLikelihood
from snnpl_dask.model.family import Family
from snnpl_dask.model.parameter import Params

Starts = list[dict[str, float]]

_NEGLIGIBLE = 0.01
_NOISY = 50  # in units of the nugget: half the semivariance of the nearest pairs


def starts(problem: Problem, units: Units, known: Params) -> Starts:
    """Each combination of starting values for the free parameters that are not `known`. The user's own are kept."""
    family, given = problem.family, {**problem.start, **known, **problem.fixed}
    spatial = {name: each for name, each in family.spatial.parameters.items() if name not in given}
    usual = [[start * units.of(each.unit) for start in each.starts] for each in spatial.values()]
    found: Starts = []
    for values in itertools.product(*usual):
        for start in problem.varied(units, given | dict(zip(spatial, values, strict=True))):
            start = {name: (start | given)[name] for name in (*family.parameters, *problem.coefficients)}
            found += [start] * (start not in found)
    return found


def with_noise(problem: Problem, units: Units, found: Starts) -> Starts:
    """The starts, and the same with a large nugget: the nearest lags cannot tell noise from roughness."""
    noisy = [_changed(problem, start, nugget=_NOISY * units.nugget) for start in found if not start["nugget"]]
    return found + [start for start in noisy if start not in found]


def linear_of(problem: Problem, params: Params) -> dict[str, float]:
    """The mean and the coefficients alone."""
    return {name: params[name] for name in problem.centring.linear}


def _level(problem: Problem) -> dict[str, float]:
    return {
        "mean": float(problem.centring.means[0]),
        **dict.fromkeys(problem.coefficients, 0.0),
        **problem.fixed,
    }


def _units(lag: float, semivariance: float, variance: float, within: float = 1.0) -> Units:
    """Rough units from the semivariance at a short lag, assuming an exponential covariance."""
    decorrelation = float(np.clip(np.nan_to_num(semivariance / (within * variance)), 1e-8, 0.9))
    return Units(
        -lag / math.log1p(-decorrelation), variance, 0.01 * decorrelation * within * variance, within=within
    )


def from_pairs(likelihood: TableLikelihood) -> tuple[Units, dict[str, float]]:
    """Rough units, and the mean and coefficients by least squares, from a table of pairs."""
    problem, gram = likelihood.problem, likelihood.gram
    linear = problem.centring.least_squares(
        gram + 1e-13 * np.diag(np.diag(gram)), _level(problem), problem.free
    )
    residual, linear = problem.centring.residual(linear), linear_of(problem, linear)
    rows = (
        likelihood.counts,
        likelihood.counts * np.log(likelihood.lags),
        *(likelihood.products[:2] @ residual @ residual),
    )
    counts, log_lags, sums, differences = (each.reshape(-1, NODES).sum(axis=1) for each in rows)
    plain, lags = ~likelihood.contrasts[::NODES], np.exp(log_lags / counts)
    variance = float((sums + differences)[plain].sum() / (4 * counts[plain].sum())) or 1.0
    alike = np.flatnonzero(problem.in_one_slice(likelihood.key_lags[::NODES]) & (lags > problem.lags[0]))
    if not len(alike):
        return problem.scaled(Units(problem.lags[1] / 50 or 1.0, variance, 0.005 * variance)), linear
    alike = alike[np.argsort(lags[alike], kind="stable")]
    passed = np.cumsum(counts[alike]) / counts[alike].sum()
    # The shorter pairs: a few very long ones must not set the scale.
    near, far = alike[: np.searchsorted(passed, 0.4) + 1], alike[np.searchsorted(passed, 0.97) :]
    short, long = (float(differences[each].sum() / (2 * counts[each].sum())) for each in (near, far))
    within = (
        float(np.clip(1.5 * long / variance, 1e-3, 0.9)) if "level_sill" in problem.family.parameters else 1.0
    )
    return problem.scaled(
        _units(math.exp(log_lags[near].sum() / counts[near].sum()), short, variance, within)
    ), linear


def from_conditionals(problem: Problem, conditionals: Conditionals) -> tuple[Units, Starts]:
    """Rough units and starts with no pairs. An exponential with a long scale gives the variogram's slope."""
    data, linear = problem.data, linear_of(problem, _level(problem))
    extent, variance = problem.metric.extent(data.frame), float(data.summary.sd[0]) ** 2 or 1.0
    shape = {"scale": extent, "nugget": 0.0}
    rough = Problem(
        without_errors(problem).data, problem.metric, Family.named("exponential"), problem.coefficients, shape
    )
    if conditionals.separate > FIRST_SAMPLE:
        conditionals = conditionals.sample(FIRST_SAMPLE)
    slope = (
        VecchiaLikelihood(rough, conditionals)({**linear, **shape, "sill": variance}).params["sill"] / extent
    )
    lag = _spacing(problem, extent)
    units = _units(lag, slope * lag, variance)
    if problem.near:
        return units, starts(problem, units, {**linear, **problem.near})
    found = with_noise(problem, units, starts(problem, units, linear))
    if problem.family.covariance.multiscale:
        return units, _two_scales(problem, units, found[0])
    if "nugget" in problem.free:  # noise makes the slope steep, and can hide a long scale
        found += [_changed(problem, start, scale=extent / 6) for start in found if start["nugget"]]
    return units, found


def without_errors(problem: Problem) -> Problem:
    """The problem as if its observations had no known errors."""
    data = problem.data
    names = tuple(name for name in data.source.attribute_names if name not in ("error", "averaged"))
    return replace(problem, data=replace(data, source=replace(data.source, attribute_names=names)))


def at_two_scales(problem: Problem, units: Units, space: SearchSpace, params: Params) -> Starts:
    """New starts for a model with two scales that has collapsed to one, which is often only a local maximum."""
    if problem.family.covariance.multiscale and (
        "smoothness" in space.on_bounds(space.encode(params)) or _one_scale_left(problem, units, params)
    ):
        return _two_scales(problem, units, starts(problem, units, linear_of(problem, params))[0])
    return []


def across(problem: Problem, params: Params) -> Starts:
    """A start at right angles to the azimuth, if the fitted anisotropy has vanished.

    With no stretch the azimuth has no gradient, and a stretch that is wrong one way is right across it.
    """
    if {"azimuth", "ratio"} <= set(problem.free) and params["ratio"] == 1:
        return [{**params, "azimuth": params["azimuth"] + 90}]
    return []


def _one_scale_left(problem: Problem, units: Units, params: Params) -> bool:
    """Whether either part gives next to nothing of the semivariance, both near and far."""
    lags, covariance = np.array([_nearest(units), units.length]), problem.family.covariance
    share = covariance.semivariance(lags, {**params, "long_sill": 0.0}) / covariance.semivariance(
        lags, params
    )
    return bool(share.max() < _NEGLIGIBLE or share.min() > 1 - _NEGLIGIBLE)


def _two_scales(problem: Problem, units: Units, base: dict[str, float]) -> list[dict[str, float]]:
    """Starts for a model with two scales.

    Each part begins with a share of the nearest semivariance: one that has none gets no slope to grow by.
    """
    lag, near, variance = _nearest(units), 100 * units.nugget, units.variance
    long = max(units.length, 8 * lag)
    long_sill = variance / 2 * problem.fixed.get("long_scale", long) / long  # the same slope at any scale
    short = partial(_changed, problem, base, long_scale=long, long_sill=long_sill)
    middle = math.sqrt(lag * long)
    return [
        short(scale=lag, sill=near, smoothness=1.5),
        short(scale=4 * lag, sill=4 * near, smoothness=1.0, nugget=_NOISY * units.nugget / 2),
        _changed(problem, base, scale=middle, sill=variance, smoothness=1.5, long_scale=lag, long_sill=near),
    ]


def _changed(problem: Problem, base: dict[str, float], **values: float) -> dict[str, float]:
    """`base` with new values, except for parameters that the user has fixed or given a start for."""
    return base | {
        name: value for name, value in values.items() if name in problem.free and name not in problem.start
    }


def _nearest(units: Units) -> float:
    """The lag from which the units were found."""
    return -units.length * math.log1p(-100 * units.nugget / units.variance)


def _spacing(problem: Problem, extent: float) -> float:
    if problem.data.grid is None:
        return extent / math.sqrt(2 * problem.data.n)
    a, b, _, d, e, _ = problem.data.grid.transform
    return math.sqrt(abs(a * e - b * d) * math.prod(problem.metric.axis_lengths))
