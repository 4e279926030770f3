"""For each axis of slices: its kind of problem, and how its pairs and its conditionals are found."""

from collections.abc import Callable
from typing import Any, NamedTuple

from snnpl_dask.estimate.kinds.sliced import SlicedProblem
from snnpl_dask.estimate.kinds.steps import StepsProblem
from snnpl_dask.estimate.kinds.variables import VariablesProblem
from snnpl_dask.estimate.pairwise.cube_pairs import CubePairs
from snnpl_dask.estimate.pairwise.nearest_pairs import NearestPairs
from snnpl_dask.estimate.pairwise.pairs import Pairs
from snnpl_dask.estimate.pairwise.searched_pairs import SearchedPairs
from snnpl_dask.estimate.pairwise.station_pairs import StationPairs
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.vecchia.across import find_across
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.model.axes import NO_AXIS, TIME, VARIABLE, Axis
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.neighbours.pairs import Design

_START_PAIRS, _START_PAIRS_ACROSS = 50_000, 100_000


class Kind(NamedTuple):
    problem: Callable[[Problem], Problem]
    pairs: Callable[[Any, Design], Pairs]
    few_pairs: Callable[[Any, int], Pairs]  # for a start, from a seed
    conditionals: Callable[[Any, Design, Params], Conditionals]  # given a rough estimate
    needs_no_pairs: bool  # its conditionals can be found with no such estimate


def _few_nearest(problem: Problem, seed: int) -> Pairs:
    n, neighbors = problem.data.n, min(10, problem.data.n - 1)
    # Covariates are checked on these pairs, where a rare one must not look constant.
    fraction = min(1.0, max(_START_PAIRS, 2 * n * bool(problem.coefficients)) / (n * neighbors))
    multiscale = problem.family.covariance.multiscale
    return NearestPairs.draw(problem, Design(neighbors, fraction, "bernoulli", seed, multiscale=multiscale))


def _across(problem: SlicedProblem, design: Design) -> Pairs:
    """Choose the pairs within and across slices.

    It takes the quickest way that applies. A budget that is given for each target becomes a share of its candidates.
    """
    design = design.among(len(problem.offsets), round(problem.target_count))
    return (
        CubePairs.of(problem, design)
        or StationPairs.of(problem, design)
        or SearchedPairs.draw(problem, design)
    )


def _few_across(problem: SlicedProblem, seed: int) -> Pairs:
    candidates = 10 * len(problem.offsets)
    fraction = min(1.0, _START_PAIRS_ACROSS / (round(problem.target_count) * candidates))
    on_cube = CubePairs.of(problem, Design(10, 1 / candidates, "fixed", seed))
    return on_cube or _across(problem, Design(10, fraction, "bernoulli", seed))


def _conditionals_across(problem: SlicedProblem, design: Design, rough: Params) -> Conditionals:
    return find_across(problem, design, Field(problem.family, rough))


KINDS: dict[Axis, Kind] = {
    NO_AXIS: Kind(
        Problem.like,
        NearestPairs.draw,
        _few_nearest,
        lambda problem, design, _: Conditionals.find(problem, design),
        True,
    ),
    TIME: Kind(StepsProblem.like, _across, _few_across, _conditionals_across, False),
    VARIABLE: Kind(VariablesProblem.of, _across, _few_across, _conditionals_across, False),
}
