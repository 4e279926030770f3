"""Cells of a longitude-latitude grid that share a place: a row at a pole, and columns a full turn apart."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.data.grid import Cells, Grid
from snnpl_dask.errors import InputError
from snnpl_dask.io.raster.blocks import Block
from snnpl_dask.io.raster.crop import columns_per_turn
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.source.facts import Repeats
from snnpl_dask.runtime import run
from snnpl_dask.wording import opt

_SLACK = 0.01  # of a cell


def merge_shared_places(raster: Raster) -> Raster:
    """The raster with the mean of each such set of cells in the first of them, and no value in the rest."""
    grid = raster.grid
    if not raster.reference.geographic:
        return raster
    _check_latitudes(grid)
    turn = columns_per_turn(grid)
    turn = turn if turn and turn < grid.shape[1] else None
    pole_rows = _pole_rows(grid)
    if turn is None and not pole_rows:
        return raster
    poles, repeats = {}, Repeats()
    for row in pole_rows:
        mean, merged = _merge(raster.cells.read(slice(row, row + 1), slice(0, grid.shape[1])).T)
        poles[row], repeats = float(mean[0]), repeats + merged
    cells = _Merged(raster.cells, grid.shape[1], turn, poles)
    if turn is not None:
        height = raster.tile_shape(None)[0]
        tops = range(0, grid.shape[0], height)
        repeats += run.map_reduce(partial(_seam_repeats, cells, height, grid.shape[0]), tops)
    if not repeats.count and turn is None:
        return raster
    warnings, repeats = (*raster.warnings, *repeats.warnings), raster.repeats + repeats
    return replace(raster, cells=cells, float_type=np.dtype(np.float64), repeats=repeats, warnings=warnings)


def _check_latitudes(grid: Grid) -> None:
    rows, columns = grid.shape
    corners = grid.centres(np.array([0, 0, rows - 1, rows - 1]), np.array([0, columns - 1, 0, columns - 1]))
    farthest = np.abs(corners[:, 1]).max()
    if farthest > 90 + _SLACK * abs(grid.transform[4]):
        raise InputError(
            f"The grid reaches latitude {farthest:g}, beyond ±90. Its axes may be swapped, "
            f"or its coordinates may not be degrees: give the right CRS with {opt('crs')}."
        )


def _pole_rows(grid: Grid) -> list[int]:
    if grid.rotated:
        return []
    step, origin = grid.transform[4:]
    ends = sorted({0, grid.shape[0] - 1})
    return [row for row in ends if abs(origin + step * (row + 0.5)) > 90 - _SLACK * abs(step)]


def _merge(copies: Block) -> tuple[Block, Repeats]:
    """The means along the first axis, of the values that are there."""
    valid = np.isfinite(copies)
    counts, sums = valid.sum(axis=0), np.where(valid, copies, 0).sum(axis=0, dtype=np.float64)
    means = np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
    return means, Repeats(int(np.maximum(counts - 1, 0).sum()), float(np.nansum(sums - means)))


@dataclass(frozen=True, eq=False)
class _Merged:
    cells: Cells
    width: int
    turn: int | None
    poles: dict[int, float]

    def read(self, rows: slice, columns: slice) -> Block:
        block = self.cells.read(rows, columns).astype(np.float64)
        if self.turn is not None:
            stop = min(columns.stop, self.width - self.turn, self.turn)
            if columns.start < stop:
                block[:, : stop - columns.start] = _merge(self.copies(rows, columns.start, stop))[0]
            block[:, max(0, self.turn - columns.start) :] = np.nan
        for row, mean in self.poles.items():
            if rows.start <= row < rows.stop:
                block[row - rows.start] = np.nan
                if columns.start == 0:
                    block[row - rows.start, 0] = mean
        return block

    def copies(self, rows: slice, start: int, stop: int) -> Block:
        """Columns `start` to `stop`, once for each time that the grid goes round."""
        firsts = range(start, self.width, self.turn or self.width)
        stack = np.full((len(firsts), rows.stop - rows.start, stop - start), np.nan)
        for copy, first in zip(stack, firsts, strict=True):
            last = min(first + stop - start, self.width)
            copy[:, : last - first] = self.cells.read(rows, slice(first, last))
        return stack


def _seam_repeats(cells: _Merged, height: int, row_count: int, top: int) -> Repeats:
    rows, turn = slice(top, min(top + height, row_count)), cells.turn or cells.width
    copies = cells.copies(rows, 0, min(turn, cells.width - turn))
    return _merge(copies[:, ~np.isin(np.arange(rows.start, rows.stop), list(cells.poles))])[1]
