"""The pairs among which a bootstrap replicate chooses. They depend on the locations alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.neighbours.pairs import PairGraph, Part
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.neighbours.thinning import Bernoulli, Calibrated, FixedBudget, Thinning
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints

_MOST_ENTRIES = 16_000_000  # of one set of candidates, whatever the number of neighbours


@dataclass(frozen=True, eq=False)
class CandidateRows:
    """A batch of targets and their candidate neighbours, as rows in the points of the `Candidates`."""

    targets: Ints
    index: Ints  # (targets, width); -1 for no pair
    lags: Floats
    hashes: Hashes  # by target
    budget: float  # pairs for each target under a fixed budget, else 0
    chances: Floats  # of each pair under independent thinning, else no rows


@dataclass(frozen=True, eq=False)
class Candidates:
    points: Points  # a location may repeat
    batches: list[CandidateRows]


def candidate_sets(graph: PairGraph, seed: int, hold: bool, part: Part) -> Iterator[Candidates]:
    """A part's neighbours and the rule that thins them or, with `hold`, the pairs that the fit kept."""
    data, thinning = graph.levels[part[0]]
    everything = Thinning(thinning.neighbors)
    if hold:
        thinning = everything
    else:
        graph = replace(graph, levels=tuple((level, everything) for level, _ in graph.levels))
    pool, start, shared = None, 0, False
    pieces: list[Points] = []
    batches: list[CandidateRows] = []
    for points, found in graph.pairs(part):
        if found.pool is not pool:
            pool, start = found.pool, sum(map(len, pieces))
            pieces.append(pool)
            shared = np.array_equal(pool.coords[: len(points)], points.coords)
        targets = start + found.rows
        if not shared:
            targets = sum(map(len, pieces)) + np.arange(len(found.rows))
            pieces.append(points.take(found.rows))
        index = np.where(found.index < 0, found.index, found.index + start) if start else found.index
        hashes = data.frame.hashes(points.identity.take(found.rows, axis=0), seed, f"bootstrap {part[0]}")
        batches.append(CandidateRows(targets, index, found.lags, hashes, *_rule(thinning, found)))
        if sum(batch.index.size for batch in batches) >= _MOST_ENTRIES:
            yield _arranged(concatenate(pieces), batches)
            pool, pieces, batches = None, [], []
    if batches:
        yield _arranged(concatenate(pieces), batches)


def _arranged(points: Points, batches: list[CandidateRows]) -> Candidates:
    """Reorder the points so that the targets come first and neighbours are close in memory, as a grid's are."""
    if all((np.diff(batch.targets) == 1).all() for batch in batches):
        return Candidates(points, batches)
    targets, others = (
        np.concatenate([batch.targets for batch in batches]),
        np.zeros(len(points) + 1, np.bool_),
    )
    for batch in batches:
        others[batch.index] = True
    others[targets] = False
    order, rows = np.append(targets, np.flatnonzero(others[:-1])), np.full(len(points) + 1, -1, np.int32)
    rows[order] = np.arange(len(order))
    moved = [
        replace(batch, targets=rows[batch.targets].astype(np.int64), index=rows[batch.index])
        for batch in batches
    ]
    return Candidates(points.take(order), moved)


def _rule(thinning: Thinning, found: Neighbours) -> tuple[float, Floats]:
    unused = np.empty((0, thinning.neighbors))
    if isinstance(thinning, FixedBudget):
        return thinning.each + thinning.extra.limit / 2**64, unused
    if isinstance(thinning, Bernoulli):
        return 0.0, np.where(found.index < 0, 0.0, thinning.probability)
    if isinstance(thinning, Calibrated):
        return 0.0, np.where(found.index < 0, 0.0, thinning.chances(found.lags))
    return 0.0, unused
