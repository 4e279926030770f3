"""The kept pairs within and across slices.

An observation's candidates are its m nearest in its own slice, and in each of a few others. Among those of another
slice is the very place. The usual designs thin them, and subsamples add pairs at long lags in space.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.estimate.kinds.sliced import SlicedProblem
from snnpl_dask.estimate.pairwise.lag_tables import LagTables, PairBatch, condensed
from snnpl_dask.estimate.pairwise.pairs import Groups, Pairs, Rescorer
from snnpl_dask.estimate.pairwise.table_likelihood import TableLikelihood
from snnpl_dask.model.parameter import Params
from snnpl_dask.neighbours.found import Found
from snnpl_dask.neighbours.pairs import Design, PairGraph, Part
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.neighbours.thinning import Thinning
from snnpl_dask.numerics.arrays import Floats, Ints

MANY = 100_000  # observations; below that a search costs little

_AT_ONCE = 2**19  # pairs


def kept(thinning: Thinning, points: Points) -> Iterator[tuple[Ints, Ints]]:
    """Yield the pairs that a thinning keeps, in batches of their targets' rows and their neighbours' ranks."""
    every, ranks = np.arange(thinning.neighbors), thinning.ranks(points.identity)
    ranks = np.broadcast_to(every, (len(points), len(every))) if ranks is None else ranks
    step = max(1, _AT_ONCE // max(ranks.shape[1], 1))
    for start in range(0, len(points), step):
        some = ranks[start : start + step]
        yield np.nonzero(some >= 0)[0] + start, some[some >= 0]


@dataclass(frozen=True, eq=False)
class SlicedPairs(Pairs):
    """Pairs within and across slices, which are condensed batch by batch."""

    problem: SlicedProblem
    seed: int

    @abstractmethod
    def batches(self, part: Any) -> Iterator[PairBatch]: ...

    def table(self, part: Any, groups: Groups | None = None) -> LagTables:
        problem = self.problem
        total = LagTables.empty(problem.table_width)
        for batch in self.batches(part):
            if len(batch.squares):
                total += condensed(
                    problem, batch, 0 if groups is None else groups.of(batch.pool.take(batch.ends[0]))
                )
        return total

    def rescorer(self, part: Any, conditional: bool, params: Params) -> Rescorer | None:
        if not (batches := [each for each in self.batches(part) if len(each.squares)]):
            return None
        whole = PairBatch.joined(batches)

        def score(values: Floats) -> Floats:
            tables = condensed(self.problem, replace(whole, pool=replace(whole.pool, values=values)))
            return TableLikelihood(self.problem, tables, conditional).gradient(params, self.problem.free)

        return whole.pool, score


@dataclass(frozen=True, eq=False)
class SearchedPairs(SlicedPairs):
    """Pairs within and across slices of any data, found by a neighbour search in each slice."""

    graph: PairGraph  # its ranks count through the nearest of each offset in turn
    neighbors: int

    @classmethod
    def draw(cls, problem: SlicedProblem, design: Design) -> Self:
        """Draw the thinned graph of pairs. `design.fraction` is a share of all the candidates."""
        every = replace(design, neighbors=design.neighbors * len(problem.offsets), multiscale=True)
        return cls(
            problem,
            design.seed,
            PairGraph.draw(problem.sliced, problem.metric, every),
            design.neighbors,
        )

    @property
    def parts(self) -> list[Part]:
        return self.graph.parts

    def batches(self, part: Part) -> Iterator[PairBatch]:
        (data, thinning), problem = self.graph.levels[part[0]], self.problem
        points, slices = data.read(part[1]), data.slices
        points = problem.targets(points, self.seed, 4 ** part[0]) if len(points) else points
        if not len(points):
            return
        for rows, ranks in kept(thinning, points):
            offsets, places = np.divmod(ranks, self.neighbors)
            others = slices.numbers(points.keys[rows]) + self.problem.offsets[offsets]
            for leave_out in (True, False):
                some = np.flatnonzero(((offsets == 0) == leave_out) & (others >= 0) & (others < len(slices)))
                wanted = np.column_stack([points.coords[rows[some]], slices.keys[others[some]]])
                for batch in nearest(
                    data,
                    self.graph.metric,
                    wanted,
                    self.neighbors,
                    ranks=places[some, None],
                    leave_out=leave_out,
                ):
                    if len(found := np.flatnonzero(batch.index[:, 0] >= 0)):
                        ends = (
                            points.take(rows[some[batch.rows[found]]]),
                            batch.pool.take(batch.index[found, 0]),
                        )
                        yield self._batch(*ends, batch.lags[found, 0], problem.contrasts and not leave_out)

    def _batch(self, targets: Points, others: Points, lags: Floats, between_steps: bool) -> PairBatch:
        """Make a batch of pairs.

        A pair between steps becomes a contrast, where each of its places is observed in the other step too.
        """
        n, same_place = len(targets), self.problem.lags[0]
        ends = np.vstack([np.arange(2 * n).reshape(2, n), np.full((2, n), -1)])
        if not len(rows := np.flatnonzero(between_steps & (lags > same_place))):
            return PairBatch(concatenate([targets, others]), ends, lags**2)
        found, keys = Found(self.graph.metric), np.append(targets.keys[rows], others.keys[rows])
        places = np.vstack([others.coords[rows], targets.coords[rows]])
        index, lags_found = found.search(self.problem.sliced, np.column_stack([places, keys]), 1)
        pool, numbers = found.pool()
        index = numbers[index[:, 0]]
        whole = (
            ((index >= 0) & (lags_found[:, 0] <= same_place) & (pool.keys[index] == keys))
            .reshape(2, -1)
            .all(axis=0)
        )
        (beside, later), rows = 2 * n + index.reshape(2, -1)[:, whole], rows[whole]
        ends[1:, rows] = later, beside, n + rows
        return PairBatch(concatenate([targets, others, pool]), ends, lags**2)
