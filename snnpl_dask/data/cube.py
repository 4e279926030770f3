"""The cube layout: one grid at many times, tiled in time too."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snnpl_dask.data.grid import Cells, Grid, GridLayout
from snnpl_dask.data.layout import Layout
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.window import Window
from snnpl_dask.numerics.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class CubeLayout(Layout):
    """The layout of one grid at many times.

    A cell's id is its place in the flattened cube. Consecutive tiles are one block at successive times.
    """

    grid: Grid
    steps: Sequence[Cells]
    times: Floats  # distinct, in the input's order
    tile_shape: tuple[int, int]
    period: int  # steps in a tile
    wanted: Mask | None = None  # by step; the others are read as empty

    @classmethod
    def of(
        cls, grid: Grid, steps: Sequence[Cells], times: Floats, tile_shape: tuple[int, int], tile_size: int
    ) -> Self:
        """Make a layout in which a tile has as many steps as bring it to `tile_size`."""
        return cls(
            grid, steps, times, tile_shape, int(np.clip(tile_size // math.prod(tile_shape), 1, len(times)))
        )

    def values(self, tile: int) -> Floats:
        steps, rows, columns = self.block(tile)
        return np.array([cells.read(rows, columns) for cells in self.steps[steps]])

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.times), *self.grid.shape

    @property
    def chunk_shape(self) -> tuple[int, int, int]:
        return self.period, *self.tile_shape

    def by_chunk(self, by_tile: Ints) -> Ints:
        """Rearrange an array in order of tile into the shape (periods, rows, columns) of tiles."""
        down = math.ceil(self.grid.shape[0] / self.tile_shape[0])
        return np.ascontiguousarray(by_tile.reshape(down, -1, self.periods).transpose(2, 0, 1))

    @property
    def periods(self) -> int:
        return math.ceil(len(self.times) / self.period)

    @property
    def tile_count(self) -> int:
        return self.step(0).tile_count * self.periods

    def step(self, number: int) -> GridLayout:
        return GridLayout(self.grid, self.steps[number], self.tile_shape)

    def steps_at(self, times: Floats) -> Ints:
        """The numbers of the steps that have these times."""
        order = np.argsort(self.times)
        return order[np.searchsorted(self.times, times, sorter=order)]

    def parts(self, tile: int) -> tuple[range, int]:
        """The steps of a tile, and its number among the tiles of one step."""
        block, period = divmod(tile, self.periods)
        return range(period * self.period, min((period + 1) * self.period, len(self.times))), block

    def block(self, tile: int) -> tuple[slice, slice, slice]:
        steps, block = self.parts(tile)
        return slice(steps.start, steps.stop), *self.step(0).block(block)

    def read(self, tile: int, window: Window | None = None) -> Points:
        steps, block = self.parts(tile)
        numbers = (number for number in steps if self.wanted is None or self.wanted[number])
        return concatenate([self._read(number, block, window) for number in numbers])

    def _read(self, number: int, block: int, window: Window | None) -> Points:
        points = self.step(number).read(block, window)
        ids = points.ids + number * math.prod(self.grid.shape)
        return replace(points, ids=ids, attributes={"time": np.full(len(points), self.times[number])})
