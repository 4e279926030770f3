"""Search the pieces of tiles for each observation's predecessors, and make blocks of conditionals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.estimate.centring import Centring
from snnpl_dask.estimate.vecchia.block import Block, Singles, error_variances
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.neighbours.predecessors import Ordering, Part
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run

SMALLEST_PIECE = 5_000
# Only the first conditionals see the long range, so every sample favours them.
_EARLY_SHARE = 0.05  # of the user's budget, spent on all of the very first
EARLY_BOOST = 0.1  # our own sample of k conditionals adds this times k to each factor of e in the order


@dataclass(frozen=True)
class Piece:
    """One of `count` bands of a part."""

    part: Part
    number: int
    count: int

    def cut(self, points: Points) -> Points:
        if self.count == 1:
            return points
        bands = np.array_split(np.argsort(points.coords[:, 1], kind="stable"), self.count)
        return points.take(bands[self.number])


@dataclass(frozen=True, eq=False)
class Tally:
    count: int = 0
    pairs: int = 0
    shortest: float = np.inf  # of the lags within a conditional
    longest: float = 0.0  # or more

    @classmethod
    def of(cls, block: Block, count: int, pairs: int) -> "Tally":
        return cls(count, pairs, block.shortest_lag(), float(np.linalg.norm(np.ptp(block.positions, axis=0))))

    def __add__(self, other: "Tally") -> "Tally":
        lags = min(self.shortest, other.shortest), max(self.longest, other.longest)
        return Tally(self.count + other.count, self.pairs + other.pairs, *lags)


Found = tuple[list[Block], Tally]


class Finder(Protocol):
    """The interface of a search that finds the conditionals a piece at a time."""

    @property
    def pieces(self) -> Sequence[Any]: ...

    @property
    def expected(self) -> float:
        """About how many conditionals the search will find."""

    def sampled(self, share: float) -> "Finder":
        """A search that finds only the conditionals that a sample of this share keeps."""

    @property
    def work(self) -> Callable[[Any], Found]:
        """The function that a worker calls to find the conditionals of one piece."""


@dataclass(frozen=True, eq=False)
class Search:
    ordering: Ordering
    metric: Metric
    centring: Centring
    design: Design
    after: np.uint64  # the last place that needs no search
    share: float = 1.0  # below 1, only what a sample of this share keeps

    @property
    def expected(self) -> float:
        return self.ordering.levels[0].n * self.design.fraction * self.share

    @property
    def work(self) -> "Search":
        return self

    def sampled(self, share: float) -> "Search":
        return replace(self, share=share)

    @property
    def pieces(self) -> list[Piece]:
        """The parts, cut up if they are so few that cores would be idle at every pass."""
        levels = self.ordering.levels
        size = max(SMALLEST_PIECE, levels[0].n // (4 * run.thread_count()))
        counts = {part: -(-levels[part[0]].summary.counts[part[1]] // size) for part in self.ordering.parts}
        return [Piece(part, number, int(count)) for part, count in counts.items() for number in range(count)]

    def __call__(self, piece: Piece) -> Found:
        blocks, tally = [], Tally()
        for block, lags in self._blocks(piece):
            # Of any two observations one precedes the other, so only a budget can hide the shortest lag.
            shortest = lags[:, 0].min() if self.design.fraction == 1 else block.shortest_lag()
            blocks.append(block)
            tally += Tally(len(block), block.pairs, shortest, 2 * lags[:, -1].max())
        return blocks, tally

    def _blocks(self, piece: Piece) -> Iterator[tuple[Block, Floats]]:
        k, pool, wanted = self.design.neighbors, None, partial(self._wanted, piece)
        for targets, batch in self.ordering.predecessors(piece.part, self.metric, k, wanted):
            if batch.pool is not pool:
                pool = batch.pool
                positions = np.vstack([self.metric.embed(each.coords) for each in (pool, targets)])
                columns = np.vstack([self.centring.columns(each) for each in (pool, targets)])
                errors = error_variances(self.ordering.levels[0], pool, targets)
            index = np.column_stack([batch.index, (batch.rows + len(pool)).astype(np.int32)])
            draws, boosts = self._chances(targets.identity.take(batch.rows, axis=0))
            yield Block(positions, columns, index, draws, boosts, k, errors).take(slice(None)), batch.lags

    def _wanted(self, piece: Piece, points: Points) -> Points:
        points = piece.cut(points)
        places, fraction = self.ordering.places(points.identity), self.design.fraction
        wanted = places > self.after
        if fraction < 1:
            early = _EARLY_SHARE * fraction
            lucky = self._uniform(points.identity, "conditionals") < (fraction - early) / (1 - early)
            wanted &= lucky | (places * 2.0**-64 < early)
        if self.share < 1:
            draws, boosts = self._chances(points.identity)
            wanted &= draws < self.share * boosts
        return points.take(wanted)

    def _chances(self, identity: Floats) -> tuple[Singles, Singles]:
        boosts = 1 + EARLY_BOOST / (self.ordering.places(identity) * 2.0**-64)
        return self._uniform(identity, "guide").astype(np.float32), boosts.astype(np.float32)

    def _uniform(self, identity: Floats, purpose: str) -> Floats:
        return uniform(self.ordering.levels[0].frame, identity, self.design.seed, purpose)


def uniform(frame: Frame, identity: Floats, seed: int, purpose: str) -> Floats:
    return frame.hashes(identity, seed, purpose).astype(np.float64) * 2.0**-64
