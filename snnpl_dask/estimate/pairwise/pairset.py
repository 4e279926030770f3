"""A batch of kept pairs, with what the likelihood needs to know about them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.estimate.centring import Centring
from snnpl_dask.neighbours.pairs import PairGraph, Part
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel


@dataclass(frozen=True)
class Groups:
    """Groups of pairs whose scores are summed separately. A pair belongs to its target's group."""

    count: int
    of: Callable[[Points], Ints]  # from 0 to count - 1


@dataclass(frozen=True, eq=False)
class PairSet:
    columns: Floats  # by observation: centred value, 1, centred covariates
    blocks: Ints  # by observation
    positions: Floats  # by observation: east and north, or no columns when direction does not matter
    targets: Ints  # by pair
    others: Ints
    squares: Floats  # by pair: the squared lag
    noise: Floats = field(default_factory=lambda: np.empty(0))  # by observation: any known error variance

    def __len__(self) -> int:
        return len(self.squares)

    def __sizeof__(self) -> int:  # Dask decides from this when to spill
        return sum(array.nbytes for array in vars(self).values())

    def take(self, pairs: Ints | slice) -> "PairSet":
        """Some of the pairs, with only the observations that they use."""
        targets, others = self.targets[pairs], self.others[pairs]
        used = np.zeros(len(self.columns), np.bool_)
        used[targets] = used[others] = True
        rows, renumbered = np.flatnonzero(used), np.cumsum(used, dtype=np.int32) - np.int32(1)
        return PairSet(
            self.columns.take(rows, axis=0),
            self.blocks[rows],
            self.positions.take(rows, axis=0),
            renumbered.take(targets),
            renumbered.take(others),
            np.ascontiguousarray(self.squares[pairs]),
            self.noise[rows] if len(self.noise) else self.noise,
        )


def join(sets: Sequence[PairSet]) -> PairSet:
    starts = np.cumsum([0, *(len(each.columns) for each in sets[:-1])], dtype=np.int32)
    moved = [
        replace(each, targets=each.targets + at, others=each.others + at)
        for each, at in zip(sets, starts, strict=True)
    ]
    return PairSet(
        *(np.concatenate(parts) for parts in zip(*(vars(each).values() for each in moved), strict=True))
    )


def pair_sets(
    graph: PairGraph, centring: Centring, blocks: Groups | None, directed: bool, part: Part
) -> Iterator[PairSet]:
    return sets_of(graph.pairs(part), graph.metric, centring, blocks, directed)


def sets_of(
    batches: Iterable[tuple[Points, Neighbours]],
    metric: Metric,
    centring: Centring,
    blocks: Groups | None,
    directed: bool,
) -> Iterator[PairSet]:
    pool, shared, described = None, False, None
    for points, batch in batches:
        if batch.pool is not pool:
            pool, described = batch.pool, None
            shared = np.array_equal(pool.coords[: len(points)], points.coords)
        if described is None or not shared:
            everyone = pool if shared else concatenate([pool, points.take(batch.rows)])
            described = (
                centring.columns(everyone),
                np.zeros(len(everyone), np.int16) if blocks is None else blocks.of(everyone).astype(np.int16),
                metric.embed(everyone.coords)[:, :2].copy() if directed else np.empty((len(everyone), 0)),
            )
            noise = everyone.attributes.get("error", np.empty(0)) ** 2
        rows = batch.rows if shared else len(pool) + np.arange(len(batch.rows))
        targets, others, squares = _flatten(rows.astype(np.int32), batch.index, batch.lags)
        pairs = PairSet(*described, targets, others, squares, noise)
        if len(pairs):
            yield pairs


def pairs_between(
    points: Points, batch: Neighbours, metric: Metric, centring: Centring
) -> tuple[Points, PairSet]:
    """One batch's pairs, with an observation for each of their ends."""
    rows, slots = np.nonzero(batch.index >= 0)
    ends = concatenate([points.take(batch.rows[rows]), batch.pool.take(batch.index[rows, slots])])
    described = centring.columns(ends), np.zeros(len(ends), np.int16), metric.embed(ends.coords)[:, :2]
    targets, noise = np.arange(len(rows), dtype=np.int32), ends.attributes.get("error", np.empty(0)) ** 2
    return ends, PairSet(*described, targets, targets + len(rows), batch.lags[rows, slots] ** 2, noise)


@kernel
def _flatten(rows: Ints, index: Ints, lags: Floats) -> tuple[Ints, Ints, Floats]:
    size = index.size + 1
    targets, others, squares = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)
    count = np.uint64(0)
    for i in range(index.shape[0]):
        for slot in range(index.shape[1]):
            targets[count], others[count], squares[count] = rows[i], index[i, slot], lags[i, slot] ** 2
            count += np.uint64(index[i, slot] >= 0)
    return targets[:count], others[:count], squares[:count]
