"""A fine raster on a coarser grid: the mean of its valid cells over each coarse one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.data.grid import Grid
from snnpl_dask.io.raster.blocks import CachedCells
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.raster.resample import cell_values, resample
from snnpl_dask.io.source.crs import reference_of, reprojector
from snnpl_dask.numerics.arrays import Floats

_FINER = 1.01
_SAMPLES = 2**19  # taken at once
_BLOCK_SAMPLES = 2**22
_OVERSAMPLING = 2  # along each side of a fine cell, where the two grids are not parallel


def averaged(raster: Raster, grid: Grid, crs: str | None) -> Raster | None:
    """Average a raster over the cells of a coarser grid.

    None unless the raster is finer than the grid. Each block is averaged once, when it is first read.
    """
    own = raster.reference.crs
    parallel = (crs is None or own in (None, crs)) and not (grid.rotated or raster.grid.rotated)
    cells = _Footprints(raster, grid, reprojector(crs, own), parallel, (1.0, 1.0))
    across, down = cells.measure()
    if not math.sqrt(across * down) > _FINER:
        return None
    side = int(np.clip(math.sqrt(_BLOCK_SAMPLES / (across * down)), 1, 256))
    block = min(side, grid.shape[0]), min(side, grid.shape[1])
    means = CachedCells(replace(cells, sides=(across, down)), grid.shape, block)
    return Raster(grid, means, reference_of(crs), np.dtype(np.float64))


@dataclass(frozen=True, eq=False)
class _Footprints:
    """Averages a fine raster over the footprints of coarse cells.

    On parallel grids a fine cell counts by its exact share. Otherwise the raster is interpolated at even steps.
    """

    raster: Raster
    grid: Grid
    reproject: Callable[[Floats], Floats]
    parallel: bool
    sides: tuple[float, float]  # of a coarse cell, in fine cells

    def _corners(self, rows: Any, columns: Any) -> list[Floats]:
        """The coarse cells' corners in the raster's CRS: the first, next across, next down, and opposite."""
        corners = [
            self.reproject(self.grid.centres(rows + down, columns + across))
            for down in (-0.5, 0.5)
            for across in (-0.5, 0.5)
        ]
        if self.raster.reference.geographic and not self.parallel:
            for corner in corners[1:]:
                corner[:, 0] -= 360 * np.round((corner[:, 0] - corners[0][:, 0]) / 360)
        return corners

    def measure(self) -> tuple[float, float]:
        """The median sides of some coarse cells, in fine cells."""
        rows, columns = np.meshgrid(
            *(np.linspace(0, size - 1, 5).astype(np.int64) for size in self.grid.shape)
        )
        a, b, _, d, e, _ = self.raster.grid.transform
        with np.errstate(invalid="ignore"):
            first, *others = self._corners(rows.ravel(), columns.ravel())
            sides = np.array(
                [np.hypot(*np.linalg.inv([[a, b], [d, e]]) @ (each - first).T) for each in others[:2]]
            )
        sides = sides[:, np.isfinite(sides).all(axis=0)]
        across, down = np.median(sides, axis=1) if sides.size else (0, 0)
        return float(across), float(down)

    def __call__(self, rows: slice, columns: slice) -> Floats:
        down, across = (each.ravel() for each in np.mgrid[rows, columns])
        counts = [
            math.ceil(side) + 1 if self.parallel else math.ceil(_OVERSAMPLING * side) for side in self.sides
        ]
        sample = cell_values if self.parallel else resample
        step, means = max(_SAMPLES // math.prod(counts), 1), np.empty(len(down))
        for start in range(0, len(down), step):
            some = slice(start, start + step)
            with np.errstate(invalid="ignore"):
                corners = self._corners(down[some], across[some])
                coords, weights = (
                    self._pieces(corners, counts) if self.parallel else _samples(corners, counts)
                )
                values = sample(self.raster, coords.reshape(-1, 2)).reshape(weights.shape)
                weights = np.where(np.isfinite(values), weights, 0)
                means[some] = np.where(weights > 0, weights * values, 0).sum(axis=(1, 2)) / weights.sum(
                    axis=(1, 2)
                )
        return means.reshape(rows.stop - rows.start, -1)

    def _pieces(self, corners: list[Floats], counts: list[int]) -> tuple[Floats, Floats]:
        """The middle and the area of each piece that the fine cells cut from the coarse ones."""
        a, _, c, _, e, f = self.raster.grid.transform
        middles, lengths = [], []
        for axis, (size, origin) in enumerate([(a, c), (e, f)]):
            ends = np.sort([(corner[:, axis] - origin) / size for corner in (corners[0], corners[3])], axis=0)
            low, high = np.where(np.abs(ends - ends.round()) < 1e-3, ends.round(), ends)[:, :, None]
            starts = np.floor(low) + np.arange(counts[axis])
            middles.append(origin + size * (np.minimum(starts, np.ceil(high) - 1) + 0.5))
            lengths.append(np.clip(starts + 1, low, high) - np.clip(starts, low, high))
        coords = np.stack(np.broadcast_arrays(middles[0][:, None, :], middles[1][:, :, None]), axis=-1)
        return coords, lengths[0][:, None, :] * lengths[1][:, :, None]


def _samples(corners: list[Floats], counts: list[int]) -> tuple[Floats, Floats]:
    u, v = (each[None, :, :, None] for each in np.meshgrid(*((np.arange(n) + 0.5) / n for n in counts)))
    first, across, down, opposite = (corner[:, None, None, :] for corner in corners)
    coords = (1 - v) * ((1 - u) * first + u * across) + v * ((1 - u) * down + u * opposite)
    return coords, np.ones(coords.shape[:3])
