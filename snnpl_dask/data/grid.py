"""The raster layout: a chunked grid with no stored coordinates."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from snnpl_dask.data.layout import Layout
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel


@dataclass(frozen=True)
class Grid:
    """An affine grid. Cell (row, column) is centred at x = a u + b v + c, y = d u + e v + f.

    Here u = column + ½ and v = row + ½.
    """

    shape: tuple[int, int]  # rows, columns
    transform: tuple[float, float, float, float, float, float]  # a, b, c, d, e, f

    @property
    def rotated(self) -> bool:
        return self.transform[1] != 0 or self.transform[3] != 0

    def centres(self, rows: Ints, columns: Ints) -> Floats:
        a, b, c, d, e, f = self.transform
        u, v = columns + 0.5, rows + 0.5
        return np.stack([a * u + b * v + c, d * u + e * v + f], axis=-1)

    def axes(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        """The x of each column and the y of each row, on a grid that is not rotated."""
        a, _, c, _, e, f = self.transform
        u, v = np.arange(columns.start, columns.stop) + 0.5, np.arange(rows.start, rows.stop) + 0.5
        return a * u + c, e * v + f

    def cell_range(self, window: Window, rows: slice, columns: slice) -> tuple[slice, slice]:
        """A part of the block (rows, columns) that holds all of its cells inside the window."""
        if self.rotated or not np.isfinite(window.box).all():
            return rows, columns
        a, _, c, _, e, f = self.transform
        rows = _indices_between(window.south, window.north, e, f, rows)
        turns = [0.0]
        if window.period:
            middle = a * (columns.start + columns.stop) / 2 + c
            nearest = round((middle - (window.west + window.east) / 2) / window.period)
            turns = [window.period * (nearest + step) for step in (-1, 0, 1)]
        spans = [_indices_between(window.west + turn, window.east + turn, a, c, columns) for turn in turns]
        spans = [span for span in spans if span.stop > span.start] or spans[:1]
        return rows, slice(min(span.start for span in spans), max(span.stop for span in spans))


def _indices_between(low: float, high: float, step: float, origin: float, within: slice) -> slice:
    first, last = sorted(((low - origin) / step - 0.5, (high - origin) / step - 0.5))
    start = min(max(math.floor(first), within.start), within.stop)
    return slice(start, max(min(math.ceil(last) + 1, within.stop), start))


class Cells(Protocol):
    def read(self, rows: slice, columns: slice) -> Floats:
        """A block of values in physical units; NaN where there is none. The caller does not write to it."""


@dataclass(frozen=True, eq=False)
class ArrayCells:
    array: Floats

    def read(self, rows: slice, columns: slice) -> Floats:
        return self.array[rows, columns]


@dataclass(frozen=True)
class EveryCell:
    """A zero in every cell: the grid as a set of target locations."""

    def read(self, rows: slice, columns: slice) -> Floats:
        return np.zeros((rows.stop - rows.start, columns.stop - columns.start))


@dataclass(frozen=True, eq=False)
class GridLayout(Layout):
    grid: Grid
    cells: Cells
    tile_shape: tuple[int, int]

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.shape

    @property
    def chunk_shape(self) -> tuple[int, int]:
        return self.tile_shape

    def by_chunk(self, by_tile: Ints) -> Ints:
        """Rearrange an array in order of tile into the shape (rows, columns) of tiles."""
        return by_tile.reshape(-1, self._tiles_across)

    def values(self, tile: int) -> Floats:
        return self.cells.read(*self.block(tile))

    @property
    def _tiles_across(self) -> int:
        return math.ceil(self.grid.shape[1] / self.tile_shape[1])

    @property
    def tile_count(self) -> int:
        return math.ceil(self.grid.shape[0] / self.tile_shape[0]) * self._tiles_across

    def block(self, tile: int) -> tuple[slice, slice]:
        """The rows and columns of a tile."""
        down, across = divmod(tile, self._tiles_across)
        height, width = self.tile_shape
        return (
            slice(down * height, min((down + 1) * height, self.grid.shape[0])),
            slice(across * width, min((across + 1) * width, self.grid.shape[1])),
        )

    def read(self, tile: int, window: Window | None = None) -> Points:
        rows, columns = self.block(tile)
        if window is not None:
            rows, columns = self.grid.cell_range(window, rows, columns)
        if rows.start == rows.stop or columns.start == columns.stop:
            return Points.of(np.empty((0, 2)))
        block = np.require(self.cells.read(rows, columns), np.float64, ["C", "W"])
        transform = np.array(self.grid.transform, dtype=np.float64)
        coords, values, ids = _valid_cells(block, rows.start, columns.start, self.grid.shape[1], transform)
        return Points.of(coords, values, ids=ids)


def as_image(block: Floats) -> Floats:
    """A block in one of the two forms that kernels take. Single precision stays, since copies cost as much as sums."""
    return np.require(block, np.float32 if block.dtype == np.float32 else np.float64, ["C", "W"])


def square_tiles(shape: tuple[int, int], tile_size: int) -> tuple[int, int]:
    """A tile shape of about `tile_size` cells, as square as the grid allows."""
    height = min(shape[0], max(1, math.isqrt(tile_size), tile_size // shape[1]))
    return height, min(shape[1], max(1, tile_size // height))


@kernel
def _valid_cells(block: Floats, top: int, left: int, width: int, t: Floats) -> tuple[Floats, Floats, Ints]:
    n = 0
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            n += np.isfinite(block[i, j])
    coords, values, ids = np.empty((n, 2)), np.empty(n), np.empty(n, np.int64)
    n = 0
    for i in range(block.shape[0]):
        v = top + i + 0.5
        for j in range(block.shape[1]):
            if np.isfinite(block[i, j]):
                u = left + j + 0.5
                coords[n, 0] = t[0] * u + t[1] * v + t[2]
                coords[n, 1] = t[3] * u + t[4] * v + t[5]
                values[n] = block[i, j]
                ids[n] = (top + i) * width + left + j
                n += 1
    return coords, values, ids
