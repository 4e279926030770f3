"""The conditionals of a data set: found once, left on the workers and visited at every step."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self, TypeVar

import numpy as np

from snnpl_dask.estimate.problem import Centring, Problem
from snnpl_dask.estimate.vecchia.block import Block, join
from snnpl_dask.graph.pairs import Design
from snnpl_dask.graph.predecessors import Ordering, Part
from snnpl_dask.tiles import run
from snnpl_dask.tiles.jit import Floats
from snnpl_dask.tiles.metric import Metric
from snnpl_dask.tiles.points import Points

Result = TypeVar("Result")

_BLOCK_ROWS = 16_384  # few enough that their points can be numbered in 16 bits
_MOST_HELD_BYTES = 2**31  # with no cluster to spill them, more conditionals than this are searched for again
_SMALLEST_PIECE = 5_000
_MOST_GATHERED = 5_000
_EARLY_SHARE = 0.05  # of a budget, spent on the very first conditionals: only they see the long range
_EARLY_BOOST = 0.1  # a sample of k conditionals adds this times k to each factor of e in the order


@dataclass(frozen=True, eq=False)
class _Found:
    """A block, or several, in a few numbers."""

    count: int = 0
    pairs: int = 0
    shortest: float = np.inf
    longest: float = 0.0

    def __add__(self, other: "_Found") -> "_Found":
        lags = min(self.shortest, other.shortest), max(self.longest, other.longest)
        return _Found(self.count + other.count, self.pairs + other.pairs, *lags)


@dataclass(frozen=True)
class _Piece:
    """One of `count` bands of a part."""

    part: Part
    number: int
    count: int

    def cut(self, points: Points) -> Points:
        if self.count == 1:
            return points
        return points.take(
            np.array_split(np.argsort(points.coords[:, 1], kind="stable"), self.count)[self.number]
        )


def _pieces(ordering: Ordering) -> list[_Piece]:
    """A few tiles would leave cores idle at every pass."""
    size = max(_SMALLEST_PIECE, ordering.levels[0].n // (4 * run.thread_count()))
    counts = {
        part: -(-int(ordering.levels[part[0]].summary.counts[part[1]]) // size) for part in ordering.parts
    }
    return [_Piece(part, number, count) for part, count in counts.items() for number in range(count)]


@dataclass(frozen=True, eq=False)
class _Search:
    ordering: Ordering
    metric: Metric
    centring: Centring
    design: Design
    after: np.uint64  # the last place in the head

    def __call__(self, piece: _Piece) -> tuple[list[Block], _Found]:
        blocks, found = [], _Found()
        for block, nearest, farthest in self._blocks(piece):
            # Of any two observations one precedes the other, so only a budget can hide the shortest lag.
            shortest = nearest if self.design.fraction == 1 else block.shortest_lag()
            blocks.append(block)
            found += _Found(len(block), block.pairs, shortest, 2 * farthest)
        return blocks, found

    def _blocks(self, piece: _Piece) -> Iterator[tuple[Block, float, float]]:
        k, pool, wanted = self.design.neighbors, None, partial(self._wanted, piece)
        for targets, batch in self.ordering.predecessors(piece.part, self.metric, k, wanted):
            if batch.pool is not pool:
                pool = batch.pool
                positions = np.vstack([self.metric.embed(each.coords) for each in (pool, targets)])
                columns = np.vstack([self.centring.columns(each) for each in (pool, targets)])
            coords = targets.coords.take(batch.rows, axis=0)
            draws = self._draws(coords, "sample").astype(np.float32)
            boosts = (1 + _EARLY_BOOST / (self.ordering.places(coords) * 2.0**-64)).astype(np.float32)
            index = np.column_stack([batch.index, (batch.rows + len(pool)).astype(np.int32)])
            whole = Block(positions, columns, index, draws, boosts, k)
            for start in range(0, len(whole), _BLOCK_ROWS):
                rows = slice(start, start + _BLOCK_ROWS)
                yield whole.take(rows), batch.lags[rows, 0].min(), batch.lags[rows, -1].max()

    def _wanted(self, piece: _Piece, points: Points) -> Points:
        points = piece.cut(points)
        places, fraction = self.ordering.places(points.coords), self.design.fraction
        wanted = places > self.after
        if fraction < 1:
            early = _EARLY_SHARE * fraction
            lucky = self._draws(points.coords, "conditionals") < (fraction - early) / (1 - early)
            wanted &= lucky | (places * 2.0**-64 < early)
        return points.take(wanted)

    def _draws(self, coords: Floats, purpose: str) -> Floats:
        return self.ordering.levels[0].frame.hashes(coords, self.design.seed, purpose) * 2.0**-64


@dataclass(frozen=True, eq=False)
class Conditionals:
    """The first neighbours + 1 observations, the head, are one joint density. The rest are in `parts`."""

    head: Block
    parts: Callable[..., Any]  # maps a function of one part's blocks, and adds the results
    count: int
    pairs: int
    lags: tuple[float, float]  # shortest and longest within a conditional
    share: float = 1.0

    @classmethod
    def find(cls, problem: Problem, design: Design) -> Self:
        data, metric, centring = problem.data, problem.metric, problem.centring
        ordering = Ordering.draw(data, design.seed)
        first = ordering.first(design.neighbors + 1)
        positions, index = metric.embed(first.coords), np.arange(len(first))[None]
        head = Block(positions, centring.columns(first), index, np.zeros(1), np.full(1, np.inf), 0)
        search = _Search(ordering, metric, centring, design, ordering.places(first.coords)[-1])
        stage, size = "Finding predecessors", data.n * design.fraction * (2 * design.neighbors + 120)
        parts: Callable[..., Any]
        if run.active_client() is None and size > _MOST_HELD_BYTES:
            parts = partial(_search_again, search, _pieces(ordering))
        else:
            parts = run.Held(search, _pieces(ordering), stage).map_reduce
        span = float(np.linalg.norm(np.ptp(positions, axis=0)))
        found = parts(operator.itemgetter(1)) + _Found(len(first), head.pairs, head.shortest_lag(), span)
        # Locations that differ only in their last bits can have one position.
        lags = max(found.shortest, 1e-16 * found.longest), found.longest
        return cls(head, parts, found.count, found.pairs, lags)

    def total(self, work: Callable[[Block, float], Result]) -> Result:
        """The sum of `work(block, share)` over the blocks."""
        stage = "Fisher scoring" if self.share == 1 else "Fisher scoring on a sample"
        results = self.parts(partial(_visit, work, self.share), _merge, stage)
        return _merge([work(self.head, self.share)], results)[0]

    def sample(self, size: int) -> "Conditionals":
        """About `size` of them and more early ones, weighted to stand for all. A few come to the driver."""
        share = size / self.count
        if size > _MOST_GATHERED:
            return replace(self, share=share)
        blocks = self.parts(partial(_sampled, share))
        return replace(self, parts=partial(_on_driver, [join(blocks)] if blocks else []), share=share)


def _sampled(share: float, part: tuple[list[Block], Any]) -> list[Block]:
    return [some for block in part[0] if len(some := block if share == 1 else block.sample(share))]


def _visit(
    work: Callable[[Block, float], Result], share: float, part: tuple[list[Block], Any]
) -> list[Result]:
    return reduce(_merge, ([work(block, share)] for block in _sampled(share, part)), [])


def _merge(left: list[Any], right: list[Any]) -> list[Any]:
    """Add two results, either of which may be absent."""
    return [left[0] + right[0]] if left and right else left or right


def _search_again(
    search: _Search,
    parts: list[_Piece],
    work: Callable[[Any], Result],
    combine: Callable[[Result, Result], Result] = operator.add,
    stage: str | None = None,
) -> Result:
    return run.map_reduce(lambda part: work(search(part)), parts, combine, stage)


def _on_driver(blocks: list[Block], work: Callable[[Any], Result], *_: Any) -> Result:
    return work((blocks, None))
