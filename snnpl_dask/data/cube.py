"""The cube layout: one grid at many times, tiled in time too."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.grid import Cells, Grid, GridLayout
from snnpl_dask.data.layout import Layout
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.window import Window
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class CubeLayout(Layout):
    """A cell's id is its place in the flattened cube. Consecutive tiles are one block at successive times."""

    grid: Grid
    steps: Sequence[Cells]
    times: Floats  # distinct, in the input's order
    tile_shape: tuple[int, int]
    period: int  # steps in a tile

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.times), *self.grid.shape

    @property
    def periods(self) -> int:
        return math.ceil(len(self.times) / self.period)

    @property
    def tile_count(self) -> int:
        return self.step(0).tile_count * self.periods

    def step(self, number: int) -> GridLayout:
        return GridLayout(self.grid, self.steps[number], self.tile_shape)

    def parts(self, tile: int) -> tuple[range, int]:
        """The steps of a tile, and its number among the tiles of one step."""
        block, period = divmod(tile, self.periods)
        return range(period * self.period, min((period + 1) * self.period, len(self.times))), block

    def block(self, tile: int) -> tuple[slice, slice, slice]:
        steps, block = self.parts(tile)
        return slice(steps.start, steps.stop), *self.step(0).block(block)

    def read(self, tile: int, window: Window | None = None) -> Points:
        steps, block = self.parts(tile)
        return concatenate([self._read(number, block, window) for number in steps])

    def _read(self, number: int, block: int, window: Window | None) -> Points:
        points = self.step(number).read(block, window)
        ids = points.ids + number * math.prod(self.grid.shape)
        return replace(points, ids=ids, attributes={"time": np.full(len(points), self.times[number])})


def period_for(tile_shape: tuple[int, int], steps: int, tile_size: int) -> int:
    """As many steps as fill a tile."""
    return int(np.clip(tile_size // math.prod(tile_shape), 1, steps))
