"""The pairwise fit, from the graph to the estimate."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.errors import InputError
from snnpl_dask.estimate.diagnose import bound_warnings, lag_warnings, noise_warnings
from snnpl_dask.estimate.pairwise.condensed import CondensedLikelihood
from snnpl_dask.estimate.pairwise.grid_table import part_table
from snnpl_dask.estimate.pairwise.maximise import Likelihood, maximise_condensed, maximise_raw
from snnpl_dask.estimate.pairwise.pairset import Blocks, PairSet, join, pair_sets
from snnpl_dask.estimate.pairwise.raw import RawLikelihood
from snnpl_dask.estimate.pairwise.starts import rough_fit
from snnpl_dask.estimate.pairwise.table import CondensedPairs
from snnpl_dask.estimate.problem import Estimate, Problem, check_columns
from snnpl_dask.estimate.space import Units
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.marginals.base import Gaussian
from snnpl_dask.neighbours.pairs import PairGraph, Part
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.runtime.resume import Resumable

_GUIDE_PAIRS = 20_000
_TOLERATED_ERROR = 1e-7  # per pair, of the table's interpolation at its worst


@dataclass(frozen=True, eq=False)
class PairwiseEstimate(Estimate):
    likelihood: Likelihood
    units: Units
    lags: tuple[Floats, Floats] | None = None  # with their counts


def fit_pairwise(
    problem: Problem,
    graph: PairGraph,
    conditional: bool = False,
    keep_pairs: bool = False,
    blocks: Blocks | None = None,
    journal: Resumable | None = None,
) -> PairwiseEstimate:
    """One pass condenses the pairs. The table gives the estimate, or the start for a search on the pairs."""
    read = partial(pair_sets, graph, problem.centring, blocks, problem.family.anisotropic)
    width, held = len(problem.coefficients) + 2, None
    condense = partial(part_table, graph, problem.centring, blocks)
    if keep_pairs or not problem.family.condensable:
        held = run.Held(partial(_compact, read), graph.parts, "Finding neighbours")
        table = held.map_reduce(partial(_condense, width))
    elif journal is None:
        table = run.map_reduce(condense, graph.parts, stage="Finding neighbours")
    else:
        table = journal.map_reduce(condense, graph.parts, CondensedPairs, "Finding neighbours")
    with run.one_blas_thread(), np.errstate(all="ignore"):
        plain, condensed = _plain_problem(problem, table, conditional)
        units, linear = rough_fit(plain, condensed)
        best = maximise_condensed(plain, condensed, units, linear)
        if held is None and condensed.interpolation_error(best.params) > _TOLERATED_ERROR:
            held = run.Held(partial(_compact, read), graph.parts, "Finding neighbours")
        likelihood: Likelihood = condensed
        if held is not None:
            ends = table.lags_at(np.array([-1.0, 1.0]))
            likelihood = raw = RawLikelihood(
                held, table.pairs, (ends.min(), ends.max()), problem.family, problem.centring, conditional
            )
            guide = condensed if problem.family.condensable else _sample_of(raw, held)
            best = maximise_raw(problem, raw, guide, units, best.params)
    lags = condensed.lags, condensed.counts
    warnings = lag_warnings(problem, *lags) + bound_warnings(best.on_bounds, best.params)
    warnings += noise_warnings(problem, Field(problem.family, best.params), *lags)
    details = {"evaluation": "condensed" if held is None else "pairs"}
    return PairwiseEstimate(
        best.params, best.loglik, table.pairs, best.converged, warnings, details, likelihood, units, lags
    )


def _plain_problem(
    problem: Problem, table: CondensedPairs, conditional: bool
) -> tuple[Problem, CondensedLikelihood]:
    """The nearest isotropic Gaussian problem, and its likelihood."""
    if table.pairs <= len(problem.free) and (problem.free or not table.pairs):
        raise InputError(
            f"Thinning kept {table.pairs} pairs, too few for {len(problem.free)} parameters. "
            "Raise --pairs-per-obs."
        )
    plain = replace(problem, family=Family(problem.family.covariance, Gaussian()))
    condensed = CondensedLikelihood(table, plain.family, problem.centring, conditional)
    if problem.coefficients:
        check_columns(
            (condensed.sums + condensed.differences).sum(axis=0), problem.coefficients, problem.fixed
        )
    return plain, condensed


def _compact(read: Callable[[Part], Iterable[PairSet]], part: Part) -> list[PairSet]:
    return [pairs.take(slice(None)) for pairs in read(part)]


def _condense(width: int, sets: Iterable[PairSet]) -> CondensedPairs:
    return sum(map(CondensedPairs.of, sets), CondensedPairs.empty(width))


def _sample_of(likelihood: RawLikelihood, held: "run.Held[list[PairSet]]") -> RawLikelihood | None:
    """A fixed number of the pairs, on the driver, for the optimiser's early steps."""
    if likelihood.pairs < 2 * _GUIDE_PAIRS:
        return None
    sample = join(held.map_reduce(partial(_some_pairs, _GUIDE_PAIRS / likelihood.pairs)))
    return replace(likelihood, sets=[sample], pairs=len(sample))


def _some_pairs(share: float, sets: list[PairSet]) -> list[PairSet]:
    rngs = [np.random.default_rng(len(pairs)) for pairs in sets]
    return [
        pairs.take(rng.integers(len(pairs), size=rng.binomial(len(pairs), share)))
        for pairs, rng in zip(sets, rngs, strict=True)
    ]
