"""The fit by Vecchia's likelihood, from the conditionals to the estimate."""

from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.errors import EstimateWarning, InputError
from snnpl_dask.estimate.diagnose import NO_CORRELATION, bound_warnings
from snnpl_dask.estimate.problem import Estimate, Problem, check_columns
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.estimate.vecchia.condensed.find import condense, obstacle, worthwhile
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.maximise import Likelihood, maximise
from snnpl_dask.estimate.vecchia.scoring import CONVERGED, Maximum
from snnpl_dask.estimate.vecchia.starts import (
    pairwise_starts,
    plain_starts,
    starts_across,
    starts_at_two_scales,
)
from snnpl_dask.estimate.vecchia.state import State
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.runtime.resume import Resumable

_LEAST_DEPENDENCE = 12
# In log-likelihood. The last digits of a small fit cost several passes.
_TOLERANCE, _GRID_TOLERANCE, _QUICK_TOLERANCE = 1e-8, 1e-4, 2e-3
_CLEARLY_HIGHER = 0.1


def can_condense(problem: Problem, neighbors: int = 30) -> bool:
    """Whether the condensed evaluation applies, and the grid is dense enough to gain from it."""
    return obstacle(problem, neighbors) is None and worthwhile(problem)


def fit_vecchia(
    problem: Problem,
    design: Design,
    condensed: bool = False,
    journal: Resumable | None = None,
    quick: bool = False,
) -> Estimate:
    """`design.fraction` is a share of the conditionals. If `condensed`, it limits only those in no table.

    A `quick` fit makes no pairwise one first, and stops within a small part of a standard error of the maximum.
    """
    if condensed and (reason := obstacle(problem, design.neighbors)):
        raise InputError(f"With --likelihood vecchia, --evaluation condensed {reason}. Drop --evaluation.")
    with run.one_blas_thread(), np.errstate(all="ignore"):
        on_grid = condense(problem, design, journal) if condensed else None
        if quick and problem.coefficients and not on_grid:
            gram = run.map_reduce(partial(_gram, problem), problem.data.tiles)
            check_columns(gram, problem.coefficients, problem.fixed)
        conditionals = on_grid or Conditionals.find(problem, design)
        if problem.free:
            check_enough(problem, conditionals.count)
            least = _QUICK_TOLERANCE if quick else _GRID_TOLERANCE if on_grid else _TOLERANCE
            likelihood, space, maximum = _search(
                problem, conditionals, design.seed, quick or bool(on_grid), least
            )
        else:
            likelihood, space = Likelihood(problem), None
            maximum = Maximum(likelihood.ranked(conditionals, [problem.fixed])[0], 0.0)
    state, params = maximum.state, dict(maximum.state.params)
    if problem.family.anisotropic:
        params["azimuth"] = params["azimuth"] % 180 % 180  # a tiny negative angle first rounds to 180
    details: dict[str, Any] = {
        "neighbors": design.neighbors,
        "conditionals": conditionals.count,
        "passes": likelihood.passes,
        "jitter": state.jitter,
    }
    warnings = state_warnings(problem, state, space)
    if on_grid:
        details |= {"evaluation": "condensed", "condensed": on_grid.count - on_grid.separate}
    elif condensed:
        details |= {"evaluation": None}
        warnings.append(
            EstimateWarning(
                "The cells miss the grid's coarser lattices, so Vecchia's likelihood was not condensed."
            )
        )
    return Estimate(
        params,
        state.loglik,
        conditionals.pairs,
        maximum.promise < CONVERGED,
        warnings,
        details,
        uncertainty=None if space is None else inverse_information(state, space),
    )


def _search(
    problem: Problem, conditionals: Conditionals, seed: int, plain: bool, least: float
) -> tuple[Likelihood, SearchSpace, Maximum]:
    """With `plain` starts or pairwise ones, to a promise of `least` where the data are few."""
    units, starts = plain_starts(problem, conditionals) if plain else pairwise_starts(problem, seed)
    space, likelihood = SearchSpace(problem, problem.free, units, starts[0]), Likelihood(problem)
    tolerance = float(np.clip((conditionals.count / 1e6) ** 2, least, CONVERGED))
    maximum = maximise(likelihood, conditionals, space, starts, tolerance)

    def look_again(starts: list[dict[str, float]], near: bool) -> tuple[Likelihood, Maximum]:
        if starts:
            other = Likelihood(problem, likelihood.jitter)
            found = maximise(other, conditionals, space, starts, max(tolerance, _QUICK_TOLERANCE), near)
            if found.state.loglik > maximum.state.loglik + _CLEARLY_HIGHER:
                return other, found
        return likelihood, maximum

    if not plain:  # the plain starts are these already
        likelihood, maximum = look_again(
            starts_at_two_scales(problem, units, space, maximum.state.params), False
        )
    likelihood, maximum = look_again(starts_across(problem, maximum.state.params), True)
    return likelihood, space, maximum


def _gram(problem: Problem, tile: int) -> Floats:
    points, width = problem.data.read(tile), len(problem.coefficients) + 2
    columns = problem.centring.columns(points) if len(points) else np.empty((0, width))
    return columns.T @ columns


def check_enough(problem: Problem, count: int) -> None:
    if count <= len(problem.free):
        remedy = "Raise --fraction." if count < problem.data.n else "A fit needs more data."
        raise InputError(f"{count} observations are too few for {len(problem.free)} parameters. {remedy}")


def state_warnings(problem: Problem, state: State, space: SearchSpace | None) -> list[str]:
    warnings = (
        [] if space is None else bound_warnings(space.on_bounds(space.encode(state.params)), state.params)
    )
    if "scale" not in problem.fixed and state.dependence < _LEAST_DEPENDENCE:
        warnings.append(NO_CORRELATION)
    if state.jitter:
        warnings.append(
            EstimateWarning(
                f"Some conditioning matrices were numerically singular, so {state.jitter:g} of the local "
                "semivariance was added to every diagonal. The field is very smooth at this spacing, or some "
                "locations nearly coincide."
            )
        )
    return warnings


def inverse_information(state: State, space: SearchSpace) -> Uncertainty:
    """The inverse of the information. A direction that the data say nothing of gets a huge, finite error."""
    jacobian = space.jacobian(space.encode(state.params))
    sizes, axes = np.linalg.eigh(jacobian.T @ state.information @ jacobian)
    root = jacobian @ axes / np.sqrt(np.maximum(sizes, max(1e-15 * sizes.max(), 1e-12)))
    return Uncertainty("information", tuple(space.names), root @ root.T)
