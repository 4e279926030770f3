"""The data's rough sizes, and the places from which the search may start."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from snnpl_dask.estimate.pairwise.fit import fit_pairwise
from snnpl_dask.estimate.pairwise.starts import candidates
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.space import SearchSpace, Units
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.maximise import FIRST_SAMPLE, Likelihood
from snnpl_dask.model.family import Family
from snnpl_dask.model.parameter import Params
from snnpl_dask.neighbours.pairs import Design, PairGraph

Starts = tuple[Units, list[dict[str, float]]]

_START_PAIRS = 50_000
_NEGLIGIBLE = 0.01
_NOISY = 50  # in units of the nugget: half the semivariance of the nearest pairs


def pairwise_starts(problem: Problem, seed: int) -> Starts:
    """The pairwise estimate, then the plain starting values: nearest pairs can be badly wrong about shape."""
    data, family = problem.data, problem.family
    neighbors = min(10, data.n - 1)
    # Covariates are checked on these pairs, where a rare one must not look constant.
    budget = max(_START_PAIRS, 2 * data.n * bool(problem.coefficients))
    fraction = min(1.0, budget / (data.n * neighbors))
    pairs = Design(neighbors, fraction, "bernoulli", seed, multiscale=family.covariance.multiscale)
    pairwise = fit_pairwise(problem, PairGraph.draw(data, problem.metric, pairs))
    plain = _usual(problem, pairwise.units, pairwise.params)
    return pairwise.units, [pairwise.params, *(start for start in plain if start != pairwise.params)]


def plain_starts(problem: Problem, conditionals: Conditionals) -> Starts:
    """With no pass over the data. An exponential with a very long scale gives the slope of the semivariogram."""
    data = problem.data
    extent, variance = problem.metric.extent(data.frame), float(data.summary.sd[0]) ** 2 or 1.0
    linear = {"mean": float(data.summary.mean[0]), **dict.fromkeys(problem.coefficients, 0.0)}
    shape = {"scale": extent, "nugget": 0.0}
    plain = replace(
        data, source=replace(data.source, attribute_names=())
    )  # so that the sill has its closed form
    rough = Problem(plain, problem.metric, Family.named("exponential"), problem.coefficients, shape)
    if conditionals.separate > FIRST_SAMPLE:
        conditionals = conditionals.sample(FIRST_SAMPLE)
    slope = Likelihood(rough)(conditionals, {**linear, **shape, "sill": variance}).params["sill"] / extent
    lag = _spacing(problem, extent)
    decorrelation = float(np.clip(np.nan_to_num(slope * lag / variance), 1e-8, 0.9))
    units = Units(-lag / math.log1p(-decorrelation), variance, 0.01 * decorrelation * variance)
    starts = _usual(problem, units, {**linear, **problem.fixed})
    if problem.family.covariance.multiscale:
        return units, _two_scales(problem, units, starts[0])
    if "nugget" in problem.free:  # noise makes the slope steep, and can hide a long scale
        starts += [_changed(problem, start, scale=extent / 6) for start in starts if start["nugget"]]
    return units, starts


def starts_at_two_scales(
    problem: Problem, units: Units, space: SearchSpace, params: Params
) -> list[dict[str, float]]:
    """Where to look again if a model with two scales has collapsed, which is often only a local maximum."""
    if problem.family.covariance.multiscale and (
        "smoothness" in space.on_bounds(space.encode(params)) or _one_scale_left(problem, units, params)
    ):
        return _two_scales(problem, units, _usual(problem, units, params)[0])
    return []


def starts_across(problem: Problem, params: Params) -> list[dict[str, float]]:
    """With no stretch the azimuth has no slope, and a stretch that is wrong one way is right across it."""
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
    """Each part begins with a share of the nearest semivariance: one that has none gets no slope to grow by."""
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
    """What the user has fixed, or given a start for, stays."""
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


def _usual(problem: Problem, units: Units, base: Params) -> list[dict[str, float]]:
    shaping = [name for name in problem.free if name not in problem.centring.linear]
    starts = list(candidates(problem, units, shaping, base))
    if "nugget" in shaping and "nugget" not in problem.start:
        starts += [start | {"nugget": _NOISY * units.nugget} for start in starts]
    return starts
