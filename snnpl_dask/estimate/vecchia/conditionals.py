"""The conditionals of a data set: found once, left on the workers and visited at every step."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Self, TypeVar

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.vecchia.block import Block, error_variances, join
from snnpl_dask.estimate.vecchia.search import Finder, Found, Search, Tally
from snnpl_dask.estimate.vecchia.tables import Tables
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.neighbours.predecessors import Ordering
from snnpl_dask.runtime import run

Result = TypeVar("Result")
Combine = Callable[[Result, Result], Result]

MOST_HELD_BYTES = 2**31  # with no cluster to spill them, larger blocks are searched for again at every pass
MOST_GATHERED = 5_000  # so few are quicker on the driver than in tasks


@dataclass(frozen=True, eq=False)
class _NotHeld:
    search: Finder

    def map_reduce(
        self,
        work: Callable[[Found], Result],
        combine: Combine[Result] = operator.add,
        stage: str | None = None,
    ) -> Result:
        find = self.search.work
        return run.map_reduce(lambda piece: work(find(piece)), self.search.pieces, combine, stage)


@dataclass(frozen=True, eq=False)
class _Gathered:
    blocks: list[Block]
    tally: Tally = field(default_factory=Tally)

    def map_reduce(self, work: Callable[[Found], Result], *_: Any) -> Result:
        return work((self.blocks, self.tally))


@dataclass(frozen=True, eq=False)
class Conditionals:
    """All the conditionals of Vecchia's likelihood for a data set.

    The first neighbours + 1 observations, the head, have one joint density. The rest are in pieces or tables.
    """

    head: Block
    pieces: "run.Held[Found] | _NotHeld | _Gathered"
    count: int
    pairs: int
    lags: tuple[float, float]  # shortest and longest within a conditional
    tables: Tables | None = None
    share: float = 1.0

    @classmethod
    def find(cls, problem: Problem, design: Design) -> Self:
        ordering = Ordering.draw(problem.data, design.seed)
        first = ordering.first(design.neighbors + 1)
        after = ordering.places(first.identity)[-1]
        return cls.of(problem, first, Search(ordering, problem.metric, problem.centring, design, after))

    @classmethod
    def of(
        cls, problem: Problem, first: Points, search: Finder | list[Block], tables: Tables | None = None
    ) -> Self:
        """Make the conditionals from the `first` points, and a `search` that finds the rest or is a list of blocks."""
        positions, index = problem.metric.embed(first.coords), np.arange(len(first))[None]
        columns, errors = problem.centring.columns(first), error_variances(problem.data, first)
        head = Block(positions, columns, index, np.zeros(1), np.full(1, np.inf), 0, errors)
        return cls.after(head, search, tables)

    @classmethod
    def after(cls, head: Block, search: Finder | list[Block], tables: Tables | None = None) -> Self:
        pieces = _hold(search, head)
        tally = pieces.map_reduce(_tally) + Tally.of(head, head.index.size, head.pairs)
        if tables is not None:
            tally += Tally.of(tables.block, tables.count, tables.count * tables.block.first)
        # Locations that differ only in their last bits can have one position.
        shortest = max(tally.shortest, 1e-16 * tally.longest)
        return cls(head, pieces, tally.count, tally.pairs, (shortest, tally.longest), tables)

    @property
    def separate(self) -> int:
        """The number of conditionals that are in no table, and so each need a Cholesky factor."""
        return self.count - (0 if self.tables is None else self.tables.count)

    def total(self, work: Callable[[Block, float], Result]) -> Result:
        """The sum of `work(block, share)` over the blocks."""
        stage = "Fisher scoring" if self.share == 1 else "Fisher scoring on a sample"
        results = self.pieces.map_reduce(partial(_visit, work, self.share), _merge, stage)
        return _merge([work(self.head, self.share)], results)[0]

    def sample(self, size: int) -> "Conditionals":
        """A weighted sample of the conditionals.

        About `size` separate ones and more early ones, weighted to stand for all. A few come to the driver.
        """
        share, pieces = size / self.separate, self.pieces
        if isinstance(pieces, _NotHeld):
            pieces = _hold(pieces.search.sampled(share), self.head)
        if size <= MOST_GATHERED:
            blocks = pieces.map_reduce(partial(_sampled, share))
            pieces = _Gathered([join(blocks)] if blocks else [])
        return replace(self, pieces=pieces, share=share)


def _hold(search: Finder | list[Block], head: Block) -> "run.Held[Found] | _NotHeld | _Gathered":
    if isinstance(search, list):
        if not search:
            return _Gathered([])
        whole = join(search)
        return _Gathered([whole], Tally.of(whole, len(whole), whole.pairs))
    if search.expected <= MOST_GATHERED:
        blocks, tally = run.map_reduce(search.work, search.pieces, _both, "Finding predecessors")
        return _Gathered([join(blocks)] if blocks else [], tally)
    points = 3 * 8 * (3 + head.columns.shape[1])  # a block has about three for each conditional
    if run.active_client() is None and search.expected * (2 * head.index.size + points) > MOST_HELD_BYTES:
        return _NotHeld(search)
    return run.Held(search.work, search.pieces, "Finding predecessors")


def _both(left: Found, right: Found) -> Found:
    return left[0] + right[0], left[1] + right[1]


def _tally(found: Found) -> Tally:
    return found[1]


def _sampled(share: float, found: Found) -> list[Block]:
    return [some for block in found[0] if len(some := block.sample(share))]


def _visit(work: Callable[[Block, float], Result], share: float, found: Found) -> list[Result]:
    return reduce(_merge, ([work(block, share)] for block in _sampled(share, found)), [])


def _merge(left: list[Any], right: list[Any]) -> list[Any]:
    """Add two results, either of which may be absent."""
    return [left[0] + right[0]] if left and right else left or right
