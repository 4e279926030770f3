"""Points in a store: arrays of (tile, slot), one chunk a tile, padded with NaN."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.layout import Layout, Source
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.io.storage.workspace import Put
from snnpl_dask.io.store.chunks import ABSENT, chunk_name, read_chunk, write_chunk
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import pages
from snnpl_dask.runtime.cache import BLOCKS

FOLDER = "store"  # in the workspace


@dataclass(frozen=True)
class PointArrays:
    covariate_count: int
    slots: int
    with_ids: bool = False
    attributes: tuple[str, ...] = ()  # in order of name

    @classmethod
    def of(cls, source: Source, slots: int, with_ids: bool = False) -> "PointArrays":
        return cls(len(source.covariate_names), slots, with_ids, tuple(sorted(source.attribute_names)))

    @property
    def width(self) -> int:
        """The number of `Points.columns`."""
        return 3 + self.covariate_count + len(self.attributes)

    def points_of(self, columns: Sequence[Floats] | Floats, ids: Any = None) -> Points:
        """The inverse of `Points.columns`."""
        x, y, values, *rest = columns
        covariates = np.column_stack(rest[: self.covariate_count]) if self.covariate_count else None
        attributes = {
            name: column.copy()
            for name, column in zip(self.attributes, rest[self.covariate_count :], strict=True)
        }
        return Points.of(np.column_stack([x, y]), values.copy(), covariates, ids, **attributes)

    @property
    def names(self) -> list[str]:
        covariates = [f"covariate_{number + 1}" for number in range(self.covariate_count)]
        return ["x", "y", "value", *covariates, *self.attributes, *["row"] * self.with_ids]

    def write(self, put: Put, tile: int, points: Points) -> dict[str, Any]:
        """Write a tile, and give its record."""
        if not len(points):
            return {"count": 0, "digests": [ABSENT] * len(self.names)}
        columns = [*points.columns, points.ids.astype(np.float64)]
        digests = [
            write_chunk(put, f"{FOLDER}/{chunk_name(name, tile, 0)}", column, (self.slots,))
            for name, column in zip(self.names, columns, strict=False)
        ]
        extremes = [float(points.values.min()), float(points.values.max())]
        return {"count": len(points), "digests": digests, "extremes": extremes}


@dataclass(frozen=True, eq=False)
class StoredPoints(Layout):
    store: str
    arrays: PointArrays
    counts: Ints
    digests: Ints  # by tile and array
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, store: str, arrays: PointArrays, records: Sequence[dict[str, Any]]) -> "StoredPoints":
        counts, digests = ([record[key] for record in records] for key in ("count", "digests"))
        return cls(store, arrays, np.array(counts, np.int64), np.array(digests, np.int64))

    def __getstate__(self) -> dict[str, Any]:
        return pages.state(self, "counts", "digests")

    @property
    def tile_count(self) -> int:
        return len(self.counts)

    def read(self, tile: int, window: Window | None = None) -> Points:
        if not self.counts[tile]:
            return self.arrays.points_of(np.empty((self.arrays.width, 0)))
        return BLOCKS.get((self.token, tile), partial(self._load, tile))

    def _load(self, tile: int) -> Points:
        shape, count = (self.arrays.slots,), self.counts[tile]
        columns = [
            np.zeros(count)  # the scatter of a tile that has no repeats
            if digest == ABSENT
            else read_chunk(self.store, chunk_name(name, tile, 0), digest, np.float64, shape)[:count]
            for name, digest in zip(self.arrays.names, self.digests[tile], strict=True)
        ]
        ids = columns.pop() if self.arrays.with_ids else None
        return self.arrays.points_of(columns, ids)
