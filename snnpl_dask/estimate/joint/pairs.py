"""The kept pairs within and across slices.

An observation's candidates are its m nearest in its own slice, and in each of a few others. Among those of another
slice is the very place. The usual designs thin them, and subsamples add pairs at long lags in space.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.variables import FIRST
from snnpl_dask.estimate.joint.setting import Setting
from snnpl_dask.estimate.joint.tables import Batch, LagTables, condensed
from snnpl_dask.neighbours.found import Found
from snnpl_dask.neighbours.pairs import Design, PairGraph, Part
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.neighbours.thinning import Thinning
from snnpl_dask.numerics.arrays import Floats, Ints

MANY = 100_000  # observations; below that a search costs little

_MOST_OFFSETS = 6
_AT_ONCE = 2**19  # pairs
_ENOUGH_SECOND = 5000  # targets of the second variable, unless the first has more


def offsets_of(setting: Setting) -> Ints:
    """From a target's slice to those of its pairs: its own, the next, and ever later ones up to half the record."""
    if setting.problem.family.bivariate:
        return np.array([0, -1])
    longest = max(1, len(setting.data.slices) // 2)
    later = np.rint(np.geomspace(1, longest, min(_MOST_OFFSETS, 1 + math.ceil(math.log2(longest)))))
    return np.unique([0, 1, min(2, longest), *later.astype(np.int64)])


def second_share(data: Data) -> float:
    """Of a second variable's observations that are targets, so that they cannot outweigh the first's."""
    second, first = data.slices.counts.tolist()
    return min(1.0, max(first, _ENOUGH_SECOND) / second)


def kept(thinning: Thinning, points: Points) -> Iterator[tuple[Ints, Ints]]:
    """Batches of pairs, as their targets' rows and their ranks."""
    every, ranks = np.arange(thinning.neighbors), thinning.ranks(points.identity)
    ranks = np.broadcast_to(every, (len(points), len(every))) if ranks is None else ranks
    step = max(1, _AT_ONCE // max(ranks.shape[1], 1))
    for start in range(0, len(points), step):
        some = ranks[start : start + step]
        yield np.nonzero(some >= 0)[0] + start, some[some >= 0]


@dataclass(frozen=True, eq=False)
class Pairs(ABC):
    setting: Setting
    seed: int

    @property
    @abstractmethod
    def parts(self) -> Sequence[Any]: ...

    @abstractmethod
    def batches(self, part: Any) -> Iterator[Batch]: ...

    def tables(self, part: Any, groups: Callable[[Points], Ints] | None = None) -> LagTables:
        """`groups` numbers the targets, for scores that are wanted apart."""
        problem = self.setting.problem
        total = LagTables.empty(len(problem.coefficients) + 2 + problem.family.bivariate)
        for batch in self.batches(part):
            if len(batch.squares):
                total += condensed(
                    self.setting, batch, 0 if groups is None else groups(batch.pool.take(batch.ends[0]))
                )
        return total


@dataclass(frozen=True, eq=False)
class SearchedPairs(Pairs):
    """Of any data, by a search in each slice."""

    graph: PairGraph  # its ranks count through the nearest of each offset in turn
    neighbors: int

    @classmethod
    def draw(cls, setting: Setting, design: Design) -> Self:
        """`design.fraction` is a share of all the candidates."""
        every = replace(design, neighbors=design.neighbors * len(offsets_of(setting)), multiscale=True)
        return cls(
            setting,
            design.seed,
            PairGraph.draw(setting.data, setting.problem.metric, every),
            design.neighbors,
        )

    @property
    def parts(self) -> list[Part]:
        return self.graph.parts

    def batches(self, part: Part) -> Iterator[Batch]:
        (data, thinning), bivariate = self.graph.levels[part[0]], self.setting.problem.family.bivariate
        points, slices = data.read(part[1]), data.slices
        if bivariate and len(points):
            lucky = draw_share(
                data.frame, second_share(self.setting.data) * 4 ** part[0], self.seed, "second"
            )
            points = points.take((points.keys == FIRST) | lucky.contains(points.identity))
        if not len(points):
            return
        for rows, ranks in kept(thinning, points):
            offsets, places = np.divmod(ranks, self.neighbors)
            others = slices.numbers(points.keys[rows]) + offsets_of(self.setting)[offsets]
            for apart in (True, False):
                some = np.flatnonzero(((offsets == 0) == apart) & (others >= 0) & (others < len(slices)))
                wanted = np.column_stack([points.coords[rows[some]], slices.keys[others[some]]])
                for batch in nearest(
                    data, self.graph.metric, wanted, self.neighbors, ranks=places[some, None], apart=apart
                ):
                    if len(found := np.flatnonzero(batch.index[:, 0] >= 0)):
                        ends = (
                            points.take(rows[some[batch.rows[found]]]),
                            batch.pool.take(batch.index[found, 0]),
                        )
                        yield self._batch(*ends, batch.lags[found, 0], not (apart or bivariate))

    def _batch(self, targets: Points, others: Points, lags: Floats, between_steps: bool) -> Batch:
        """A pair between steps becomes a contrast, where each of its places is observed in the other step too."""
        n, same_place = len(targets), self.setting.lags[0]
        ends = np.vstack([np.arange(2 * n).reshape(2, n), np.full((2, n), -1)])
        if not len(rows := np.flatnonzero(between_steps & (lags > same_place))):
            return Batch(concatenate([targets, others]), ends, lags**2)
        found, keys = Found(self.graph.metric), np.append(targets.keys[rows], others.keys[rows])
        places = np.vstack([others.coords[rows], targets.coords[rows]])
        index, apart = found.search(self.setting.data, np.column_stack([places, keys]), 1)
        pool, numbers = found.pool()
        index = numbers[index[:, 0]]
        whole = (
            ((index >= 0) & (apart[:, 0] <= same_place) & (pool.keys[index] == keys))
            .reshape(2, -1)
            .all(axis=0)
        )
        (beside, later), rows = 2 * n + index.reshape(2, -1)[:, whole], rows[whole]
        ends[1:, rows] = later, beside, n + rows
        return Batch(concatenate([targets, others, pool]), ends, lags**2)
