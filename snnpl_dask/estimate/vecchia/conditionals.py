"""The conditionals of a data set: found once, left on the workers and visited at every step."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self, TypeVar

import numpy as np

from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.vecchia.block import Block, error_variances, join
from snnpl_dask.estimate.vecchia.search import Found, Search, Tally
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.neighbours.predecessors import Ordering
from snnpl_dask.runtime import run

Result = TypeVar("Result")
Combine = Callable[[Result, Result], Result]

MOST_HELD_BYTES = 2**31  # with no cluster to spill them, larger blocks are searched for again at every pass
MOST_GATHERED = 5_000


@dataclass(frozen=True, eq=False)
class _NotHeld:
    search: Search

    def map_reduce(
        self,
        work: Callable[[Found], Result],
        combine: Combine[Result] = operator.add,
        stage: str | None = None,
    ) -> Result:
        return run.map_reduce(lambda piece: work(self.search(piece)), self.search.pieces, combine, stage)


@dataclass(frozen=True, eq=False)
class _Gathered:
    blocks: list[Block]

    def map_reduce(self, work: Callable[[Found], Result], *_: Any) -> Result:
        return work((self.blocks, Tally()))


@dataclass(frozen=True, eq=False)
class Conditionals:
    """The first neighbours + 1 observations, the head, have one joint density. The rest are in pieces."""

    head: Block
    pieces: "run.Held[Found] | _NotHeld | _Gathered"
    count: int
    pairs: int
    lags: tuple[float, float]  # shortest and longest within a conditional
    share: float = 1.0

    @classmethod
    def find(cls, problem: Problem, design: Design) -> Self:
        metric, centring = problem.metric, problem.centring
        ordering = Ordering.draw(problem.data, design.seed)
        first = ordering.first(design.neighbors + 1)
        positions, index = metric.embed(first.coords), np.arange(len(first))[None]
        errors = error_variances(problem.data, first)
        head = Block(positions, centring.columns(first), index, np.zeros(1), np.full(1, np.inf), 0, errors)
        pieces = _hold(Search(ordering, metric, centring, design, ordering.places(first.identity)[-1]))
        span = float(np.linalg.norm(np.ptp(positions, axis=0)))
        tally = pieces.map_reduce(_tally) + Tally(len(first), head.pairs, head.shortest_lag(), span)
        # Locations that differ only in their last bits can have one position.
        shortest = max(tally.shortest, 1e-16 * tally.longest)
        return cls(head, pieces, tally.count, tally.pairs, (shortest, tally.longest))

    def total(self, work: Callable[[Block, float], Result]) -> Result:
        """The sum of `work(block, share)` over the blocks."""
        stage = "Fisher scoring" if self.share == 1 else "Fisher scoring on a sample"
        results = self.pieces.map_reduce(partial(_visit, work, self.share), _merge, stage)
        return _merge([work(self.head, self.share)], results)[0]

    def sample(self, size: int) -> "Conditionals":
        """About `size` of them and more early ones, weighted to stand for all. A few come to the driver."""
        share, pieces = size / self.count, self.pieces
        if isinstance(pieces, _NotHeld):
            pieces = _hold(replace(pieces.search, share=share))
        if size <= MOST_GATHERED:
            blocks = pieces.map_reduce(partial(_sampled, share))
            pieces = _Gathered([join(blocks)] if blocks else [])
        return replace(self, pieces=pieces, share=share)


def _hold(search: Search) -> "run.Held[Found] | _NotHeld":
    count = search.ordering.levels[0].n * search.design.fraction * search.share
    points = 3 * 8 * (4 + len(search.centring.means))  # a block has about three for each conditional
    if run.active_client() is None and count * (2 * search.design.neighbors + points) > MOST_HELD_BYTES:
        return _NotHeld(search)
    return run.Held(search, search.pieces, "Finding predecessors")


def _tally(found: Found) -> Tally:
    return found[1]


def _sampled(share: float, found: Found) -> list[Block]:
    return [some for block in found[0] if len(some := block.sample(share))]


def _visit(work: Callable[[Block, float], Result], share: float, found: Found) -> list[Result]:
    return reduce(_merge, ([work(block, share)] for block in _sampled(share, found)), [])


def _merge(left: list[Any], right: list[Any]) -> list[Any]:
    """Add two results, either of which may be absent."""
    return [left[0] + right[0]] if left and right else left or right
