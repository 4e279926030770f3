"""The conditionals of data in slices. The order is slice by slice, and random within a slice."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.estimate.kinds.sliced import SlicedProblem
from snnpl_dask.estimate.vecchia.block import Block, error_variances
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.search import Found, Piece, Search, Tally
from snnpl_dask.kriging.across import across_for
from snnpl_dask.model.field import Field
from snnpl_dask.neighbours import found
from snnpl_dask.neighbours.across import Across
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.neighbours.predecessors import Ordering
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run

_BLOCK_ENTRIES = 2**20


def find_across(problem: SlicedProblem, design: Design, rough: Field) -> Conditionals:
    """Find the conditionals of data in slices.

    The slices that condition a target are those that correlate best with it in a `rough` model.
    """
    data = problem.sliced
    ordering = Ordering.draw(data, design.seed)
    enough = int(np.searchsorted(np.cumsum(data.slices.counts), design.neighbors + 1)) + 1
    opening = data.of_slices(np.arange(min(enough, len(data.slices))))
    keep = partial(_earliest, data, ordering, design.neighbors + 1)
    first = run.map_reduce(lambda tile: keep(opening.read(tile)), opening.tiles, keep)
    head = _block(problem, first, np.arange(len(first))[None], np.zeros(1), np.full(1, np.inf), 0)
    last = int(data.slices.numbers(first.keys)[-1]), ordering.places(first.identity)[-1]
    across = replace(across_for(rough, problem.metric, data, design.neighbors), earlier=True)
    search = _Search(
        ordering,
        problem.metric,
        problem.centring,
        design,
        np.uint64(0),
        problem=problem,
        rough=rough,
        across=across,
        last=last,
    )
    return Conditionals.after(head, search)


def _earliest(data: Data, ordering: Ordering, count: int, *parts: Points) -> Points:
    points = concatenate(parts)
    if not len(points):
        return points
    return points.take(
        np.lexsort((ordering.places(points.identity), data.slices.numbers(points.keys)))[:count]
    )


def _block(
    problem: SlicedProblem, points: Points, index: Ints, draws: Floats, boosts: Floats, first: int
) -> Block:
    positions = np.column_stack([problem.metric.embed(points.coords), points.keys])
    return Block(
        positions,
        problem.columns(points),
        index,
        draws,
        boosts,
        first,
        error_variances(problem.sliced, points),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Search(Search):
    problem: SlicedProblem
    rough: Field
    across: Across
    last: tuple[int, np.uint64]  # the slice and the place at which the head ends

    @property
    def expected(self) -> float:
        return self.problem.target_count * self.design.fraction * self.share

    def __call__(self, piece: Piece) -> Found:
        blocks = list(self._conditionals(piece))
        counts = (Tally(len(block), int((block.index[:, :-1] >= 0).sum())) for block in blocks)
        return blocks, sum(counts, Tally())

    def _targets(self, piece: Piece) -> Points:
        points = self.ordering.members(piece.part)
        if not len(points):
            return points
        numbers, places = (
            self.problem.sliced.slices.numbers(points.keys),
            self.ordering.places(points.identity),
        )
        points = points.take((numbers > self.last[0]) | ((numbers == self.last[0]) & (places > self.last[1])))
        shares = self.problem.target_shares(points.keys)
        return concatenate(
            [
                replace(self, design=replace(self.design, fraction=self.design.fraction * share))._wanted(
                    piece, points.take(shares == share)
                )
                for share in np.unique(shares)[::-1].tolist()
            ]
        )

    def _conditionals(self, piece: Piece) -> Iterator[Block]:
        points, k = self._targets(piece), self.design.neighbors
        if not len(points):
            return
        # The first slices have few before them, and so more sites.
        earlier = np.minimum(
            self.problem.sliced.slices.numbers(points.keys), self.problem.shares(k, k).slices
        )
        for count in np.unique(earlier).tolist():
            rows, shares = np.flatnonzero(earlier == count), self.problem.shares(k, count)
            for some in np.array_split(rows, -(-len(rows) * k // _BLOCK_ENTRIES)):
                targets, seen = points.take(some), found.Found(self.metric)
                level = self.ordering.levels[piece.part[0]]
                sites, _ = seen.search(level, targets.identity, shares.sites, order=self.ordering.places)
                pool, index = self.across.extend(seen, targets.identity, sites, shares)
                index = np.column_stack([index, np.arange(len(pool), len(pool) + len(some), dtype=np.int32)])
                draws, boosts = (np.asarray(each, np.float64) for each in self._chances(targets.identity))
                yield _block(self.problem, concatenate([pool, targets]), index, draws, boosts, k).take(
                    slice(None)
                )
