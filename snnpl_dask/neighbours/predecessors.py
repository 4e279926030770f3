"""Each observation's nearest predecessors, in an order that is a hash of identity.

The first quarter of the order is a one-in-four subsample, its first quarter another, and so on. An early
observation has distant predecessors, so it looks for them in the sparsest subsample that holds it, where
they are as near as any other observation's: no halo has to be wide.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data, Step
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.neighbours.levels import subsamples
from snnpl_dask.neighbours.search import Neighbours, nearest
from snnpl_dask.numerics.arrays import Floats, Hashes
from snnpl_dask.runtime import run

Part = tuple[int, int]  # a level and one of its tiles

_SMALLEST_LEVEL = 500


@dataclass(frozen=True, eq=False)
class Ordering:
    """A random order of the observations, divided into parts by level and tile.

    A part answers for those of its observations that the next level lacks, so each is in one part.
    """

    levels: tuple[Data, ...]
    seed: int
    purpose: str

    @classmethod
    def draw(cls, data: Data, seed: int, purpose: str = "order") -> Self:
        return cls(tuple(subsamples(data, seed, purpose, _SMALLEST_LEVEL)), seed, purpose)

    @property
    def parts(self) -> list[Part]:
        """Every (level, tile), finest level first. Predecessors are in a part's own level or a later one."""
        return [(level, tile) for level, data in enumerate(self.levels) for tile in data.tiles]

    def places(self, identity: Floats) -> Hashes:
        """Sort keys for some observations: one with a smaller key comes earlier in the order."""
        return self.levels[0].frame.sort_keys(identity, self.seed, self.purpose)

    def first(self, count: int) -> Points:
        """The earliest observations, in order."""
        level = next((level for level in self.levels[::-1] if level.n >= 2 * count), self.levels[0])
        keep = partial(_earliest, partial(level.frame.sort_keys, seed=self.seed, purpose=self.purpose), count)
        return run.map_reduce(lambda tile: keep(level.read(tile)), level.tiles, keep)

    def members(self, part: Part) -> Points:
        level, tile = part
        points = self.levels[level].read(tile)
        if level + 1 == len(self.levels) or not len(points):
            return points
        return points.take(self.places(points.identity) >= np.uint64(2**64 // 4 ** (level + 1)))

    def predecessors(
        self, part: Part, metric: Metric, k: int, among: Step | None = None
    ) -> Iterator[tuple[Points, Neighbours]]:
        """The part's members, or those that `among` keeps, and batches of their k nearest predecessors."""
        points = self.members(part)
        if among is not None and len(points):
            points = among(points)
        for batch in nearest(self.levels[part[0]], metric, points.identity, k, order=self.places):
            yield points, batch


def _earliest(places: Callable[[Floats], Hashes], count: int, *parts: Points) -> Points:
    points = concatenate(parts)
    return points.take(np.argsort(places(points.identity))[:count])
