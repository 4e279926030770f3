"""Refine the pairwise estimate by Vecchia's likelihood."""

import numpy as np

from snnpl_dask.errors import InputError
from snnpl_dask.estimate.diagnose import bound_warnings
from snnpl_dask.estimate.pairwise.fit import fit_pairwise
from snnpl_dask.estimate.pairwise.starts import candidates
from snnpl_dask.estimate.problem import Estimate, Problem
from snnpl_dask.estimate.space import SearchSpace, Units
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.maximise import CONVERGED, Likelihood, maximise
from snnpl_dask.estimate.vecchia.scoring import Maximum
from snnpl_dask.estimate.vecchia.state import State
from snnpl_dask.neighbours.pairs import Design, PairGraph
from snnpl_dask.runtime import run

_START_PAIRS = 50_000
_NOISY = 50  # in units of the nugget: half the semivariance of the nearest pairs
_LEAST_DEPENDENCE = 12


def fit_vecchia(problem: Problem, design: Design) -> Estimate:
    """`design.fraction` is a share of the conditionals."""
    likelihood, space = Likelihood(problem), None
    with run.one_blas_thread(), np.errstate(all="ignore"):
        conditionals = Conditionals.find(problem, design)
        if problem.free:
            _check_enough(problem, conditionals.count)
            units, starts = _starts(problem, design.seed)
            space = SearchSpace(problem, problem.free, units, starts[0])
            maximum = maximise(likelihood, conditionals, space, starts)
        else:
            maximum = Maximum(likelihood.ranked(conditionals, [problem.fixed])[0], 0.0)
    state, params = maximum.state, dict(maximum.state.params)
    if problem.family.anisotropic:
        params["azimuth"] = params["azimuth"] % 180 % 180  # a tiny negative angle first rounds to 180
    details = {
        "neighbors": design.neighbors,
        "conditionals": conditionals.count,
        "passes": likelihood.passes,
        "jitter": state.jitter,
    }
    return Estimate(
        params,
        state.loglik,
        conditionals.pairs,
        maximum.promise < CONVERGED,
        _warnings(problem, state, space),
        details,
        uncertainty=None if space is None else _uncertainty(state, space),
    )


def _check_enough(problem: Problem, count: int) -> None:
    if count <= len(problem.free):
        remedy = "Raise --fraction." if count < problem.data.n else "A fit needs more data."
        raise InputError(f"{count} observations are too few for {len(problem.free)} parameters. {remedy}")


def _starts(problem: Problem, seed: int) -> tuple[Units, list[dict[str, float]]]:
    """The pairwise estimate, then the plain starting values: nearest pairs can be badly wrong about shape."""
    data, family = problem.data, problem.family
    neighbors = min(10, data.n - 1)
    # Covariates are checked on these pairs, where a rare one must not look constant.
    budget = max(_START_PAIRS, 2 * data.n * bool(problem.coefficients))
    fraction = min(1.0, budget / (data.n * neighbors))
    pairs = Design(
        neighbors,
        fraction,
        "bernoulli",
        seed,
        multiscale=family.covariance.multiscale,
    )
    pairwise = fit_pairwise(problem, PairGraph.draw(data, problem.metric, pairs))
    shaping = [name for name in problem.free if name not in problem.centring.linear]
    plain = list(candidates(problem, pairwise.units, shaping, pairwise.params))
    if "nugget" in shaping and "nugget" not in problem.start:
        plain += [start | {"nugget": _NOISY * pairwise.units.nugget} for start in plain]
    return pairwise.units, [pairwise.params, *(start for start in plain if start != pairwise.params)]


def _warnings(problem: Problem, state: State, space: SearchSpace | None) -> list[str]:
    warnings = (
        [] if space is None else bound_warnings(space.on_bounds(space.encode(state.params)), state.params)
    )
    if "scale" not in problem.fixed and state.dependence < _LEAST_DEPENDENCE:
        warnings.append("The values show almost no spatial correlation, so they cannot identify the scale.")
    if state.jitter:
        warnings.append(
            f"Some conditioning matrices were numerically singular, so {state.jitter:g} of the local "
            "semivariance was added to every diagonal. The field is very smooth at this spacing, or some "
            "locations nearly coincide." + (" Consider --nugget." if "nugget" in problem.fixed else "")
        )
    return warnings


def _uncertainty(state: State, space: SearchSpace) -> Uncertainty:
    """The inverse of the information. A direction that the data say nothing of gets a huge, finite error."""
    jacobian = space.jacobian(space.encode(state.params))
    sizes, axes = np.linalg.eigh(jacobian.T @ state.information @ jacobian)
    root = jacobian @ axes / np.sqrt(np.maximum(sizes, max(1e-15 * sizes.max(), 1e-12)))
    return Uncertainty("information", tuple(space.names), root @ root.T)
