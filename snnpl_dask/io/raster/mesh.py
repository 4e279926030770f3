"""Labelled arrays off a regular grid (uneven axes, two-dimensional coordinates, stations), as points."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.io.raster.conventions import plain_attrs
from snnpl_dask.io.raster.layers import InMemory, Layer
from snnpl_dask.io.source.rows import Cleaner, Tally
from snnpl_dask.numerics.arrays import Floats

_PIECE_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class Mesh:
    """The cells of a labelled array off a regular grid, as rows of points.

    A piece is a range along the first dimension, and a cell's id is its place in the flattened array.
    """

    shape: tuple[int, ...]
    x: Layer
    y: Layer
    factors: tuple[float, float]  # from the coordinates' unit to the CRS's
    cleaner: Cleaner
    columns: Sequence[Layer]  # the value, then covariates; none for targets
    original_dims: tuple[Any, ...]
    errors: Layer | None = None
    times: Floats | None = None  # with an axis for each dimension

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def in_files(self) -> bool:
        container: Any = self.x.container
        return not isinstance(container, InMemory) or any(
            v.chunks for v in container.dataset.variables.values()
        )

    @property
    def _step(self) -> int:
        return max(1, _PIECE_CELLS * self.shape[0] // self.size)

    @property
    def piece_count(self) -> int:
        return math.ceil(self.shape[0] / self._step)

    def _flat(self, layer: Callable[..., Floats], piece: int) -> Floats:
        rows = slice(piece * self._step, min((piece + 1) * self._step, self.shape[0]))
        block = layer(rows, *[slice(None)] * (len(self.shape) - 1))
        return np.broadcast_to(block, (rows.stop - rows.start, *self.shape[1:])).astype(np.float64).ravel()

    def _locations(self, piece: int) -> Floats:
        return np.column_stack([self._flat(self.x, piece), self._flat(self.y, piece)]) * self.factors

    def locations(self) -> Iterator[Floats]:
        return map(self._locations, range(self.piece_count))

    def _times(self, piece: int) -> Floats:
        times = np.broadcast_to(self.times, self.shape)  # type: ignore[arg-type]
        return self._flat(lambda *window: times[window], piece)

    def identities(self) -> Iterator[Floats]:
        """The locations with their times."""
        return (
            np.column_stack([self._locations(piece), self._times(piece)]) for piece in range(self.piece_count)
        )

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        coords = self._locations(piece)
        values, *covariates = [self._flat(layer, piece) for layer in self.columns] or [np.zeros(len(coords))]
        points = Points.of(coords, values, np.column_stack(covariates) if covariates else None)
        if self.errors is not None:
            points = replace(points, attributes={"error": self._flat(self.errors, piece)})
        if self.times is not None:
            points = replace(points, attributes={**points.attributes, "time": self._times(piece)})
        first = piece * self._step * self.size // self.shape[0]
        kept, tally = self.cleaner(points, lambda at: f"cell {first + at:,}", np.isnan(coords.sum(axis=1)))
        # A grid's nodata cells are not news.
        nodata = int(np.count_nonzero(~np.isfinite(values))) if len(self.shape) > 1 else 0
        yield kept, replace(tally, missing=tally.missing - nodata)

    def every_cell(self) -> "Mesh":
        return replace(self, columns=(), errors=None, cleaner=replace(self.cleaner, nodata=None))

    def coordinates(self) -> tuple[dict[Any, int], dict[Any, Any]]:
        """The sizes of the dimensions, and the input's coordinates along them."""
        dims, coords = self.x.dims, {}
        with self.x.container.open() as dataset:
            for name in (*dims, self.x.name, self.y.name):
                if name in dataset.variables:
                    own = dataset.variables[name].isel(self.x.positions, missing_dims="ignore")
                    coords[name] = (own.dims, own.to_numpy(), plain_attrs(own.attrs))
        for layer in (self.x, self.y):
            own_dims, stored, attrs = coords[layer.name]
            if stored.dtype.kind == "f" or layer.packing.fills or layer.packing.scale != 1:
                coords[layer.name] = (own_dims, layer.packing.unpack(stored), attrs)
        return dict(zip(dims, self.shape, strict=True)), coords
