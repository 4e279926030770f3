"""The data's rough sizes, and the places from which the search may start."""

import math

import numpy as np

from snnpl_dask.estimate.pairwise.fit import fit_pairwise
from snnpl_dask.estimate.pairwise.starts import candidates
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.space import Units
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.maximise import FIRST_SAMPLE, Likelihood
from snnpl_dask.model.family import Family
from snnpl_dask.model.parameter import Params
from snnpl_dask.neighbours.pairs import Design, PairGraph

Starts = tuple[Units, list[dict[str, float]]]

_START_PAIRS = 50_000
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
    shape = {"scale": extent, "smoothness": 0.5, "nugget": 0.0}
    rough = Problem(data, problem.metric, Family.named(), problem.coefficients, shape)
    if conditionals.separate > FIRST_SAMPLE:
        conditionals = conditionals.sample(FIRST_SAMPLE)
    slope = Likelihood(rough)(conditionals, {**linear, **shape, "sill": variance}).params["sill"] / extent
    lag = _spacing(problem)
    decorrelation = float(np.clip(np.nan_to_num(slope * lag / variance), 1e-8, 0.9))
    units = Units(-lag / math.log1p(-decorrelation), variance, 0.01 * decorrelation * variance)
    return units, _usual(problem, units, {**linear, **problem.fixed})


def _spacing(problem: Problem) -> float:
    assert problem.data.grid is not None
    a, b, _, d, e, _ = problem.data.grid.transform
    return math.sqrt(abs(a * e - b * d) * math.prod(problem.metric.axis_lengths))


def _usual(problem: Problem, units: Units, base: Params) -> list[dict[str, float]]:
    shaping = [name for name in problem.free if name not in problem.centring.linear]
    starts = list(candidates(problem, units, shaping, base))
    if "nugget" in shaping and "nugget" not in problem.start:
        starts += [start | {"nugget": _NOISY * units.nugget} for start in starts]
    return starts
