"""The part of a raster inside a window, which may cross the seam of a global grid."""

import math
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.grid import Cells, Grid
from snnpl_dask.data.window import Window
from snnpl_dask.io.raster.blocks import Block
from snnpl_dask.io.raster.raster import Axes, Raster

_SLACK = 1e-6  # of a cell: a centre on the window's edge is inside, whatever the rounding


def columns_per_turn(grid: Grid) -> int | None:
    """How many columns go round the globe, when that is a whole number."""
    count = 360 / abs(grid.transform[0]) if not grid.rotated else 0.5
    return round(count) if count >= 1 and abs(count - round(count)) < 0.01 else None


def crop(raster: Raster, window: Window) -> Raster | None:
    """Cut a raster to a window. None when no cell's centre is inside."""
    grid = raster.grid
    if grid.rotated:
        return replace(raster, cells=_Masked(raster.cells, grid, window))
    a, _, c, _, e, f = grid.transform
    rows = _between(window.south, window.north, e, f, grid.shape[0])
    runs = _column_runs(grid, window)
    if not rows or not runs:
        return None
    turn = columns_per_turn(grid) if len(runs) > 1 else None
    columns = range(runs[-1].start, runs[0].stop + turn) if turn else range(runs[0].start, runs[-1].stop)
    edge = c + a * columns.start
    if turn:  # across the seam the grid's own longitudes cannot serve, so the window's do
        edge += 360 * round((window.west + window.east - 2 * edge - a * len(columns)) / 720)
    part = Grid((len(rows), len(columns)), (a, 0.0, edge, 0.0, e, f + e * rows.start))
    cells: Cells = _Shifted(raster.cells, rows.start, columns.start, grid.shape[1], turn)
    if len(runs) > 1 and not turn:
        cells = _Masked(cells, part, window)
    return replace(raster, grid=part, cells=cells, axes=_crop_axes(raster.axes, part, rows, columns))


def _between(low: float, high: float, step: float, origin: float, count: int) -> range:
    first, last = np.clip(sorted(((low - origin) / step - 0.5, (high - origin) / step - 0.5)), -1, count)
    return range(max(0, math.ceil(first - _SLACK)), min(count, math.floor(last + _SLACK) + 1))


def _column_runs(grid: Grid, window: Window) -> list[range]:
    a, c, count = grid.transform[0], grid.transform[2], grid.shape[1]
    if not window.period:
        turns = [0.0]
    elif window.east - window.west >= window.period:
        return [range(count)]
    else:
        nearest = round((c + a * count / 2 - (window.west + window.east) / 2) / window.period)
        turns = [window.period * (nearest + step) for step in (-1, 0, 1)]
    runs = [_between(window.west + turn, window.east + turn, a, c, count) for turn in turns]
    return sorted((run for run in runs if run), key=lambda run: run.start)


def _crop_axes(axes: Axes | None, part: Grid, rows: range, columns: range) -> Axes | None:
    if axes is None:
        return None
    x = axes.x.values[columns.start : columns.stop]
    if len(x) < len(columns):
        x = part.transform[2] + part.transform[0] * (np.arange(len(columns)) + 0.5)
    y = axes.y.values[rows.start : rows.stop]
    return replace(axes, y=replace(axes.y, values=y), x=replace(axes.x, values=x))


@dataclass(frozen=True, eq=False)
class _Shifted:
    """A view of some cells that starts at (top, left).

    Past the last of `width` columns, the grid comes round again after `turn`.
    """

    cells: Cells
    top: int
    left: int
    width: int
    turn: int | None

    def read(self, rows: slice, columns: slice) -> Block:
        rows = slice(rows.start + self.top, rows.stop + self.top)
        start, stop = columns.start + self.left, columns.stop + self.left
        if self.turn is None or stop <= self.width:
            return self.cells.read(rows, slice(start, stop))
        block = np.full((rows.stop - rows.start, stop - start), np.nan)
        if start < self.width:
            block[:, : self.width - start] = self.cells.read(rows, slice(start, self.width))
        again = max(start, self.width, self.turn)
        if again < stop:
            block[:, again - start :] = self.cells.read(rows, slice(again - self.turn, stop - self.turn))
        return block


@dataclass(frozen=True, eq=False)
class _Masked:
    cells: Cells
    grid: Grid
    window: Window

    def read(self, rows: slice, columns: slice) -> Block:
        down, across = np.mgrid[rows, columns]
        inside = self.window.contains(self.grid.centres(down.ravel(), across.ravel())).reshape(down.shape)
        if not inside.any():
            return np.full(down.shape, np.nan)
        return np.where(inside, self.cells.read(rows, columns), np.nan)
