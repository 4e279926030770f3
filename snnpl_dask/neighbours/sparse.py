"""A sparse subsample whose tiles each process remembers.

Neighbours in it are many tiles apart, so without that every search would decode and thin all those tiles.
"""

import uuid
from dataclasses import dataclass, field
from functools import partial
from typing import Self

from snnpl_dask.data.dataset import Data, through
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.runtime.cache import CACHE_BYTES, BlockCache

# Apart from the decoded blocks, a few of which would push out hundreds of these.
_TILES = BlockCache(CACHE_BYTES // 4)
_ENTRY_BYTES = 1000  # of the objects that hold a tile, however empty


@dataclass(frozen=True)
class _Entry:
    points: Points

    @property
    def nbytes(self) -> int:
        return _ENTRY_BYTES + self.points.nbytes


@dataclass(frozen=True, eq=False, repr=False)
class Sparse(Data):
    """Data whose tiles are cached after the `remembered` steps. Any later steps are applied at each read."""

    remembered: int = 0
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, data: Data) -> Self:
        return cls(data.source, data.summary, data.steps, data.origin, len(data.steps))

    def read(self, tile: int, window: Window | None = None) -> Points:
        points = _TILES.get((self.token, tile), partial(self._load, tile)).points
        return through(points, window, self.steps[self.remembered :])

    def _load(self, tile: int) -> _Entry:
        return _Entry(through(self.source.layout.read(tile), None, self.steps[: self.remembered]))
