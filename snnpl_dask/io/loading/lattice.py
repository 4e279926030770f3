"""Points that lie on a lattice, as the cells of a grid."""

from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.grid import Grid, GridLayout
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.io.raster.regular import even_spacing
from snnpl_dask.numerics.arrays import Floats, Ints

_ROUNDING = 0.05  # of a cell: how far a printed coordinate may be from its centre


def find_lattice(coords: Floats) -> tuple[Grid, Ints] | None:
    """The smallest north-up grid with a cell for each location, and each one's cell. None if they are scattered."""
    across, down = _spacing(coords[:, 0]), _spacing(-coords[:, 1])
    if across is None or down is None or not (across[1] or down[1]):
        return None
    (west, width, columns), (north, height, rows) = across, down
    width, height = width or height, height or width
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    cells = rows * shape[1] + columns
    # Any whole numbers lie on a lattice. On a grid, most cells also have a neighbour.
    beside = np.isin(cells + 1, cells) & (columns < shape[1] - 1) | np.isin(cells + shape[1], cells)
    if beside.mean() < 0.5 or len(np.unique(cells)) < len(cells):
        return None
    return Grid(shape, (width, 0.0, west - width / 2, 0.0, -height, height / 2 - north)), cells


def _spacing(values: Floats) -> tuple[float, float, Ints] | None:
    """Fit even steps to values: the first centre, the step (0 for one centre) and each value's position; or None."""
    levels, which = np.unique(values, return_inverse=True)
    gaps = np.diff(levels)
    real = gaps[gaps > max(1e-9 * np.abs(levels).max(), 1e-5 * gaps.max(initial=0))]
    if not len(real):
        return float(levels[0]), 0.0, np.zeros(len(values), np.int64)
    guess = real[real < 1.5 * real.min()].mean()
    index = np.concatenate([[0], np.cumsum(np.round(gaps / guess))]).astype(np.int64)
    step, first = np.polyfit(index, levels, 1)
    if np.abs(first + step * index - levels).max() > _ROUNDING * step or index[-1] > 100 * len(levels):
        return None
    first, step = even_spacing(np.interp(np.arange(index[-1] + 1), index, levels)) or (first, step)
    return float(first), float(step), index[which]


@dataclass(frozen=True, eq=False)
class ListedCells:
    """A grid of which only some cells have a value."""

    ids: Ints  # ascending
    values: Floats
    width: int

    def read(self, rows: slice, columns: slice) -> Floats:
        band = slice(*np.searchsorted(self.ids, [rows.start * self.width, rows.stop * self.width]))
        down, across = np.divmod(self.ids[band], self.width)
        inside = (across >= columns.start) & (across < columns.stop)
        block = np.full((rows.stop - rows.start, columns.stop - columns.start), np.nan)
        block[down[inside] - rows.start, across[inside] - columns.start] = self.values[band][inside]
        return block


@dataclass(frozen=True, eq=False)
class LatticeLayout(GridLayout):
    """Listed cells, with the covariates of their rows."""

    cells: ListedCells
    covariates: Floats

    def read(self, tile: int, window: Window | None = None) -> Points:
        points = super().read(tile, window)
        return replace(points, covariates=self.covariates[np.searchsorted(self.cells.ids, points.ids)])


def lattice_layout(points: Points) -> LatticeLayout | None:
    """Points on a lattice as a grid of one tile. None if they are scattered."""
    found = find_lattice(points.coords)
    if found is None:
        return None
    grid, cells = found
    order = np.argsort(cells)
    listed = ListedCells(cells[order], points.values[order], grid.shape[1])
    return LatticeLayout(grid, listed, grid.shape, points.covariates[order])
