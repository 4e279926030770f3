"""The standard errors of any pairwise fit: a sandwich around one way of finding the variance of the score."""

from typing import Any

from snnpl_dask.errors import EstimateWarning
from snnpl_dask.estimate.kinds.sliced import SlicedProblem
from snnpl_dask.estimate.objective import State
from snnpl_dask.estimate.pairwise.nearest_pairs import NearestPairs
from snnpl_dask.estimate.pairwise.pairs import PairLikelihood, Pairs
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.estimate.stderr.blocks import Blocks
from snnpl_dask.estimate.stderr.bootstrap import Bootstrap
from snnpl_dask.estimate.stderr.periods import BlocksAndPeriods
from snnpl_dask.estimate.stderr.rescoring import HeldBootstrap
from snnpl_dask.estimate.stderr.sandwich import NoStandardErrors, Sandwich, Variability
from snnpl_dask.estimate.uncertainty import Uncertainty


def variability(
    problem: Problem, pairs: Pairs, name: str, seed: int, replicates: int, simulator: str | None, hold: bool
) -> Variability:
    """Choose how to find the variance of the score, by name and to suit the problem, before the pairs are found."""
    if name == "blocks":
        return (
            BlocksAndPeriods.of(problem, seed)
            if isinstance(problem, SlicedProblem)
            else Blocks.plan(problem, seed)
        )
    if isinstance(pairs, NearestPairs) and not problem.noisy:
        return Bootstrap(pairs.graph, seed, replicates, simulator, hold)
    return HeldBootstrap(pairs, seed, replicates, simulator)


def standard_errors(
    method: Variability, likelihood: PairLikelihood, state: State, space: SearchSpace
) -> tuple[Uncertainty | None, dict[str, Any], list[str]]:
    """The uncertainty, facts for the model file, and warnings. Where there is none, a warning says why."""
    try:
        if not space.names:
            raise NoStandardErrors("every parameter is fixed.")
        method.check(likelihood.problem)
        sandwich = Sandwich.of(likelihood, state, space)
        deviations, details, warnings = method(likelihood, state.params, sandwich.names)
        uncertainty, more = sandwich.around(deviations, method.name)
    except NoStandardErrors as reason:
        return None, {}, [EstimateWarning(f"The estimates have no standard errors: {reason}")]
    return uncertainty, details, list(map(EstimateWarning, [*sandwich.warnings, *warnings, *more]))
