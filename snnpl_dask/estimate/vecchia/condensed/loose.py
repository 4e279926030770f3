"""The conditionals of the cells that no table holds: those beside nodata or an edge, and the coarsest lattice.

A cell takes its nearest predecessors within reach of it. Where those are too few, it takes the nearest of all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.estimate.centring import Centring
from snnpl_dask.estimate.vecchia.block import Block, Singles, join, renumber
from snnpl_dask.estimate.vecchia.condensed.images import Image, Reader
from snnpl_dask.estimate.vecchia.condensed.kernels import LOOSE, walk
from snnpl_dask.estimate.vecchia.condensed.survey import Part
from snnpl_dask.estimate.vecchia.search import EARLY_BOOST, SMALLEST_PIECE, Found, Tally, uniform
from snnpl_dask.neighbours.search import BATCH_ENTRIES, nearest
from snnpl_dask.numerics.arrays import Floats, Ints, Mask
from snnpl_dask.runtime import run


@dataclass(frozen=True, eq=False)
class Budget:
    """The share of each level's loose cells to use.

    Only the first conditionals see the long range, so the budget and every sample favour them.
    """

    counts: Floats  # of the loose cells
    chances: Floats  # that one of them is used
    boosts: Floats

    @classmethod
    def of(cls, counts: Floats, most: float) -> "Budget":
        chances = np.ones(len(counts))
        if counts.sum() > most:
            share, favour = most / counts.sum(), _boosts(counts)
            for _ in range(50):
                share *= most / (np.minimum(1, share * favour) @ counts)
            chances = np.minimum(1, share * favour)
        return cls(counts, chances, _boosts(counts * chances))


def _boosts(counts: Floats) -> Floats:
    earlier = np.cumsum(counts[::-1])[::-1] - counts / 2
    return 1 + EARLY_BOOST * counts.sum() / np.maximum(earlier, 1)


@dataclass(frozen=True, eq=False)
class LooseSearch:
    reader: Reader
    centring: Centring
    seed: int
    budget: Budget  # its last level is the coarsest lattice, in which every cell is loose
    parts: list[tuple[Part, float]]  # each with about how many conditionals it gives
    after: np.uint64  # the last place that needs no search
    share: float = 1.0  # below 1, only what a sample of this share keeps

    @property
    def expected(self) -> float:
        return float(self.budget.counts @ self.budget.chances) * self.share

    def sampled(self, share: float) -> "LooseSearch":
        return replace(self, share=share)

    @property
    def work(self) -> "LooseSearch":
        return replace(self, parts=[])

    @property
    def pieces(self) -> list[Part]:
        """The parts, cut into bands if they are so few that cores would be idle at every pass."""
        size, pieces = max(SMALLEST_PIECE, self.expected / self.share / (4 * run.thread_count())), []
        for part, count in self.parts:
            edges = np.linspace(part.box.top, part.box.bottom, int(count / size) + 2).astype(int).tolist()
            bands = pairwise(edges)
            pieces += [
                part._replace(box=part.box._replace(top=top, bottom=end)) for top, end in bands if end > top
            ]
        return pieces

    def __call__(self, piece: Part) -> Found:
        found = list(self._blocks(piece))
        if not found:
            return [], Tally()
        whole, rows = join(found), max(1, BATCH_ENTRIES // self.reader.patterns.neighbors)
        blocks = [whole.take(slice(start, start + rows)) for start in range(0, len(whole), rows)]
        return blocks, Tally.of(whole, len(whole), whole.pairs)

    def _blocks(self, piece: Part) -> Iterator[Block]:
        reader, level = self.reader, piece.levels[0]
        if level < len(self.budget.counts) - 1:
            for image in reader.images(piece.box, piece.levels):
                blocks, lonely = self.within_reach(image)
                yield from blocks
                if lonely:
                    yield from self._from_anywhere(concatenate(lonely), image.level)
            return
        points = reader.gathered[-1]
        rows = reader.lattice.indices(points.ids)[0]
        wanted = (rows >= piece.box.top) & (rows < piece.box.bottom) & self._wanted(points, level)
        yield from self._from_anywhere(
            points.take(wanted & (reader.lattice.places(points.coords) > self.after)), level
        )

    def within_reach(self, image: Image) -> tuple[list[Block], list[Points]]:
        """The conditionals of an image's loose cells, and the cells that have too few predecessors in it."""
        patterns, level, walks, lonely = self.reader.patterns, image.level, [], []
        for marked in image.marked(patterns):
            if not marked.loose:
                continue
            cells = marked.cells(LOOSE)
            if self.budget.chances[level] < 1 or self.share < 1:
                cells = cells[self._wanted(image.points(cells), level)]
            index = walk(image.present, cells, image.steps(marked.pattern.offsets), patterns.neighbors)
            enough = index[:, -1] >= 0
            walks.append(index if enough.all() else index[enough])
            lonely += [] if enough.all() else [image.points(cells[~enough])]
        if not sum(map(len, walks)):
            return [], lonely
        used, index = renumber(np.concatenate(walks), len(image.present))
        return [self._block(image.points(used), index, level)], lonely

    def _from_anywhere(self, targets: Points, level: int) -> Iterator[Block]:
        patterns, data = self.reader.patterns, self.reader.level(level)
        for batch in nearest(
            data, patterns.metric, targets.coords, patterns.neighbors, order=patterns.lattice.places
        ):
            used, index = renumber(batch.index, len(batch.pool))
            own = np.arange(len(used), len(used) + len(index), dtype=np.int32)
            points = concatenate([batch.pool.take(used), targets.take(batch.rows)])
            yield self._block(points, np.column_stack([index, own]), level)

    def _block(self, points: Points, index: Ints, level: int) -> Block:
        positions, columns = self.reader.patterns.metric.embed(points.coords), self.centring.columns(points)
        draws, boosts = self._chances(points.coords.take(index[:, -1], axis=0), level)
        return Block(positions, columns, index, draws, boosts, index.shape[1] - 1)

    def _wanted(self, points: Points, level: int) -> Mask:
        wanted = (
            uniform(self.reader.data.frame, points.coords, self.seed, "conditionals")
            < self.budget.chances[level]
        )
        if self.share < 1:
            draws, boosts = self._chances(points.coords, level)
            wanted &= draws < self.share * boosts
        return wanted

    def _chances(self, coords: Floats, level: int) -> tuple[Singles, Singles]:
        draws = uniform(self.reader.data.frame, coords, self.seed, "guide").astype(np.float32)
        return draws, np.full(len(coords), self.budget.boosts[level], np.float32)
