"""A raster's values at any locations."""

from collections.abc import Iterator

import numpy as np

from snnpl_dask.data.window import Window
from snnpl_dask.io.raster.crop import columns_per_turn
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.numerics.arrays import Floats, Ints, Mask

_SNAP = 1e-4  # of a cell: nearer than this to a centre is on it
_PATCH = 1024  # cells on a side of the largest window that is read at once


def resample(raster: Raster, coords: Floats) -> Floats:
    """Interpolate bilinearly between the valid centres around each location. NaN where its cell has no value."""
    (height, width), turn = raster.grid.shape, _turn(raster)
    u, v, inside = _inside(raster, coords)
    left, top = np.floor(u).astype(np.int64), np.floor(v).astype(np.int64)
    total, weights, own = np.zeros(len(u)), np.zeros(len(u)), np.zeros(len(u), bool)
    for down, across in ((0, 0), (0, 1), (1, 0), (1, 1)):
        weight = (u - left if across else 1 - (u - left)) * (v - top if down else 1 - (v - top))
        used = np.flatnonzero(weight > 0)
        columns = left[used] + across
        columns = columns % turn if turn else np.clip(columns, 0, width - 1)
        values = _cells_at(raster, np.clip(top[used] + down, 0, height - 1), columns)
        valid = np.isfinite(values)
        used = used[valid]
        total[used] += weight[used] * values[valid]
        weights[used] += weight[used]
        own[used] |= (np.abs(left[used] + across - u[used]) <= 0.5) & (
            np.abs(top[used] + down - v[used]) <= 0.5
        )
    result = np.full(len(coords), np.nan)
    result[inside] = np.divide(total, weights, out=np.full(len(u), np.nan), where=own)
    return result


def cell_values(raster: Raster, coords: Floats) -> Floats:
    """The value of the cell that holds each location. NaN outside the raster."""
    height, width = raster.grid.shape
    u, v, inside = _inside(raster, coords)
    rows, columns = (np.floor(each + 0.5 + _SNAP).astype(np.int64) for each in (v, u))
    result = np.full(len(coords), np.nan)
    result[inside] = _cells_at(raster, np.clip(rows, 0, height - 1), np.clip(columns, 0, width - 1))
    return result


def blocks_of(raster: Raster, window: Window | None = None) -> Iterator[Floats]:
    """The cells in parts of bounded size: all of them, or a rectangle that holds those in a window."""
    rows, columns = (slice(0, size) for size in raster.grid.shape)
    if window is not None:
        rows, columns = raster.grid.cell_range(window, rows, columns)
    for top in range(rows.start, rows.stop, _PATCH):
        for left in range(columns.start, columns.stop, _PATCH):
            yield raster.cells.read(
                slice(top, min(top + _PATCH, rows.stop)), slice(left, min(left + _PATCH, columns.stop))
            )


def _turn(raster: Raster) -> int | None:
    """The columns after which a global raster repeats."""
    turn = columns_per_turn(raster.grid) if raster.reference.geographic else None
    return turn if turn and turn <= raster.grid.shape[1] else None


def _inside(raster: Raster, coords: Floats) -> tuple[Floats, Floats, Mask]:
    """The columns and rows of the locations that lie on the raster, and which those are."""
    height, width = raster.grid.shape
    with np.errstate(invalid="ignore"):
        u, v = _positions(raster, coords)
    inside = (np.abs(u - (width - 1) / 2) <= width / 2 + _SNAP) & (
        np.abs(v - (height - 1) / 2) <= height / 2 + _SNAP
    )
    return _snapped(u[inside]), _snapped(v[inside]), inside


def _positions(raster: Raster, coords: Floats) -> tuple[Floats, Floats]:
    """The fractional column and row of each location, which are whole at the centres of cells."""
    a, b, c, d, e, f = raster.grid.transform
    x, y = coords[:, 0] - c, coords[:, 1] - f
    if raster.reference.geographic:
        middle = (a * raster.grid.shape[1] + b * raster.grid.shape[0]) / 2
        x = x - 360 * np.round((x - middle) / 360)
    determinant = a * e - b * d
    return (e * x - b * y) / determinant - 0.5, (a * y - d * x) / determinant - 0.5


def _snapped(positions: Floats) -> Floats:
    nearest = np.round(positions)
    return np.where(np.abs(positions - nearest) < _SNAP, nearest, positions)


def _cells_at(raster: Raster, rows: Ints, columns: Ints) -> Floats:
    if not len(rows):
        return np.empty(0)
    top, left, bottom, right = int(rows.min()), int(columns.min()), int(rows.max()), int(columns.max())
    if (bottom - top + 1) * (right - left + 1) <= _PATCH**2:
        block = raster.cells.read(slice(top, bottom + 1), slice(left, right + 1))
        return block[rows - top, columns - left].astype(np.float64)
    by_rows = (raster.striped and bottom > top) or bottom - top > right - left
    low = rows <= (top + bottom) // 2 if by_rows else columns <= (left + right) // 2
    values = np.empty(len(rows))
    for half in (low, ~low):
        values[half] = _cells_at(raster, rows[half], columns[half])
    return values
