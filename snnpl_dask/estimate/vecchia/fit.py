"""Maximise Vecchia's likelihood: from the pairwise estimate, on growing samples, then on every conditional."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from snnpl_dask.errors import InputError
from snnpl_dask.estimate.diagnose import bound_warnings
from snnpl_dask.estimate.pairwise.fit import fit_pairwise
from snnpl_dask.estimate.pairwise.starts import candidates
from snnpl_dask.estimate.problem import Estimate, Problem
from snnpl_dask.estimate.space import SearchSpace, Units
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.gaussian import evaluate_gaussian, profiled
from snnpl_dask.estimate.vecchia.scoring import Climber, Summit
from snnpl_dask.estimate.vecchia.state import State
from snnpl_dask.estimate.vecchia.transformed import evaluate_transformed
from snnpl_dask.graph.pairs import Design, PairGraph
from snnpl_dask.model.parameter import Params
from snnpl_dask.tiles import run

_START_PAIRS = 50_000
_FIRST_SAMPLE = 1_000
_GROWTH = 16  # of each sample over the last
_CONVERGED = 0.01  # a promised rise in log-likelihood: a seventh of a standard error

# Pivots, as shares of the typical decorrelation in their matrix, which the table gives to about 1e-13.
_SINGULAR, _ILL_CONDITIONED = 1e-12, 1e-6
_JITTERS = (0.0, 1e-10, 1e-8, 1e-6, 1e-4)


@dataclass(eq=False)
class _Likelihood:
    """The jitter only ever rises, and for all matrices at once, so the function stays smooth between rises."""

    problem: Problem
    jitter: float = 0.0
    passes: int = 0  # over all of the conditionals

    def __call__(self, conditionals: Conditionals, params: Params) -> State:
        self.passes += conditionals.share == 1
        evaluate = evaluate_gaussian if self.problem.family.gaussian else evaluate_transformed
        return evaluate(self.problem, conditionals, params, self.jitter)

    def best(self, conditionals: Conditionals, starts: Sequence[Params]) -> State:
        """The most likely of some starts, with as much jitter as it needs."""
        while True:
            states = [state for params in starts if (state := self(conditionals, params)).finite]
            best = max(states, key=lambda state: state.loglik, default=None)
            if best is not None and best.least_pivot > _SINGULAR:
                return best
            if not self.raise_jitter():
                raise InputError(
                    "Vecchia's likelihood overflows at these parameters. "
                    "Check the values given to --fix and --start."
                )

    def raise_jitter(self) -> bool:
        higher = [jitter for jitter in _JITTERS if jitter > self.jitter]
        self.jitter = min(higher, default=self.jitter)
        return bool(higher)


def fit_vecchia(problem: Problem, design: Design) -> Estimate:
    likelihood, uncertainty, warnings = _Likelihood(problem), None, []
    with run.one_blas_thread(), np.errstate(all="ignore"):
        if problem.free:
            units, starts = _starts(problem, design.seed)
            conditionals = _enough_conditionals(problem, design)
            space = SearchSpace(problem, problem.free, units, starts[0])
            summit = _maximise(likelihood, conditionals, space, starts)
            uncertainty = _uncertainty(summit.state, space)
            warnings = bound_warnings(space.on_bounds(space.encode(summit.state.params)), summit.state.params)
        else:
            conditionals = Conditionals.find(problem, design)
            summit = Summit(likelihood.best(conditionals, [problem.fixed]), 0.0)
    params = summit.state.params
    if "azimuth" in problem.family.parameters:
        params["azimuth"] = (
            params["azimuth"] % 180 % 180
        )  # a tiny negative angle rounds to 180 the first time
    if likelihood.jitter:
        warnings.append(
            f"Some conditioning matrices were numerically singular, so {likelihood.jitter:g} of the local "
            "semivariance was added to every diagonal. The field is very smooth at this spacing, or some "
            "locations nearly coincide: consider --nugget."
        )
    details = {
        "neighbors": design.neighbors,
        "conditionals": conditionals.count,
        "passes": likelihood.passes,
        "jitter": likelihood.jitter,
    }
    converged = summit.promise < _CONVERGED
    return Estimate(
        params, summit.state.loglik, conditionals.pairs, converged, warnings, details, uncertainty=uncertainty
    )


def _enough_conditionals(problem: Problem, design: Design) -> Conditionals:
    conditionals = Conditionals.find(problem, design)
    if conditionals.count <= len(problem.free):
        remedy = "Raise --fraction." if design.fraction < 1 else "A fit needs more data."
        raise InputError(
            f"There are {conditionals.count} conditionals, too few for {len(problem.free)} parameters. {remedy}"
        )
    return conditionals


def _starts(problem: Problem, seed: int) -> tuple[Units, list[dict[str, float]]]:
    """The pairwise estimate, then the plain starting values: a few pairs can be badly wrong about shape."""
    data, family = problem.data, problem.family
    neighbors = min(10, data.n - 1)
    fraction = min(1.0, _START_PAIRS / (data.n * neighbors))
    pairs = Design(neighbors, fraction, "bernoulli", seed, multiscale=family.covariance.multiscale)
    pairwise = fit_pairwise(problem, PairGraph.draw(data, problem.metric, pairs))
    shaping = [name for name in problem.free if name not in problem.centring.linear]
    return pairwise.units, [pairwise.params, *candidates(problem, pairwise.units, shaping, pairwise.params)]


def _maximise(
    likelihood: _Likelihood, conditionals: Conditionals, space: SearchSpace, starts: list[dict[str, float]]
) -> Summit:
    problem, n = likelihood.problem, conditionals.count
    climber = Climber(space, profiled(problem) if problem.family.gaussian else [])
    for size in _sample_sizes(n):
        sample = conditionals.sample(size) if size < n else conditionals
        # A sample's optimum is about n / size below the true one. Passes over little data are nearly free.
        tolerance = 0.2 * n / size if size < n else float(np.clip((n / 1e6) ** 2, 1e-8, _CONVERGED))
        summit = _climb(likelihood, sample, climber, likelihood.best(sample, starts), tolerance)
        starts = [climber.one_step(summit.state)]
    return summit


def _sample_sizes(n: int) -> list[int]:
    sizes = [n]
    while sizes[0] >= 4 * _FIRST_SAMPLE:
        sizes.insert(0, max(_FIRST_SAMPLE, sizes[0] // _GROWTH))
    return sizes


def _climb(
    likelihood: _Likelihood, conditionals: Conditionals, climber: Climber, start: State, tolerance: float
) -> Summit:
    """Where rounding error spoils the matrices or stalls the climb, go on with more jitter."""
    while True:
        summit = climber.climb(partial(likelihood, conditionals), start, tolerance)
        least, stalled = summit.state.least_pivot, summit.promise >= max(tolerance, _CONVERGED)
        if least > (_ILL_CONDITIONED if stalled else _SINGULAR) or not likelihood.raise_jitter():
            return summit
        start = likelihood.best(conditionals, [summit.state.params])


def _uncertainty(state: State, space: SearchSpace) -> Uncertainty:
    """The inverse of the information. A direction that the data say nothing of gets a huge, finite error."""
    jacobian = space.jacobian(space.encode(state.params))
    sizes, axes = np.linalg.eigh(jacobian.T @ state.information @ jacobian)
    root = jacobian @ axes / np.sqrt(np.maximum(sizes, max(1e-15 * sizes.max(), 1e-12)))
    return Uncertainty("information", tuple(space.names), root @ root.T)
