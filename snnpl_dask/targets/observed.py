"""The input's own value at each cell of its grid, whether or not a sample kept that cell."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import ArrayCells, Grid, GridLayout
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.targets import Targets, lattice_of
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.wording import opt


class Observed(ABC):
    @abstractmethod
    def __call__(self, cells: Points) -> Floats:
        """The input's value at each of some cells, or NaN in a gap."""

    @abstractmethod
    def layout(self) -> GridLayout:
        """The values by row and column."""


def observed_cells(data: Data, targets: Targets) -> Observed:
    """A look-up of the input's own values, for `targets` that are every cell of the data's grid."""
    layout = data.source.layout
    if isinstance(layout, GridLayout):
        return _GridValues(layout)
    if isinstance(layout, CubeLayout):
        return _CubeValues(layout)
    if targets.mesh is None:
        return _GridValues(lattice_of(data))
    return _MeshValues(Data.scan(data.source) if data.steps else data, targets)


@dataclass(frozen=True, eq=False)
class _GridValues(Observed):
    values: GridLayout

    def __call__(self, cells: Points) -> Floats:
        rows, columns = np.divmod(cells.ids, self.values.grid.shape[1])
        top, left = int(rows.min()), int(columns.min())
        block = self.values.cells.read(slice(top, int(rows.max()) + 1), slice(left, int(columns.max()) + 1))
        values = block[rows - top, columns - left]
        return np.where(np.isfinite(values), values, np.nan)

    def layout(self) -> GridLayout:
        return self.values


@dataclass(frozen=True, eq=False)
class _CubeValues(Observed):
    cube: CubeLayout

    def __call__(self, cells: Points) -> Floats:
        values, (steps, ids) = np.empty(len(cells)), np.divmod(cells.ids, math.prod(self.cube.grid.shape))
        # The cells of a tile come step by step.
        starts = np.flatnonzero(np.diff(steps, prepend=-1))
        for start, stop in zip(starts, [*starts[1:], len(steps)], strict=True):
            some = replace(cells.take(slice(start, stop)), ids=ids[start:stop])
            values[start:stop] = _GridValues(self.cube.step(steps[start]))(some)
        return values

    def layout(self) -> GridLayout:
        raise InputError(
            f"{opt('holes_only', True)} is for one raster. "
            f"In a cube, {opt('fill', True)} already leaves out what is never observed."
        )


@dataclass(frozen=True, eq=False)
class _MeshValues(Observed):
    """The values of an uneven grid, which is held as points, so that its cells are found by location."""

    data: Data
    targets: Targets

    def __call__(self, cells: Points) -> Floats:
        metric = Metric("chordal", "km") if self.data.source.geographic else Metric("planar", "")
        values = np.full(len(cells), np.nan)
        for batch in nearest(self.data, metric, cells.identity, 1):
            same = batch.lags[:, 0] <= (1e-9 if metric.period else 0)
            if self.data.source.clock is not None and same.any():
                same &= batch.pool.keys[batch.index[:, 0]] == cells.keys[batch.rows]
            values[batch.rows[same]] = batch.pool.values[batch.index[same, 0]]
        return values

    def layout(self) -> GridLayout:
        shape, layout = self.targets.mesh.shape, self.targets.layout
        if len(shape) != 2:
            raise InputError(f"{opt('holes_only', True)} needs data on a grid, and these are points.")
        values = np.full(self.targets.n, np.nan)
        for cells in map(layout.read, range(layout.tile_count)):
            values[cells.ids] = self(cells)
        return GridLayout(Grid(shape, (1, 0, 0, 0, 1, 0)), ArrayCells(values.reshape(shape)), shape)
