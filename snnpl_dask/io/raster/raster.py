"""One layer of a regular grid, from whichever reader."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.data.grid import Cells, Grid, square_tiles
from snnpl_dask.data.layout import DEFAULT_TILE_SIZE
from snnpl_dask.io.source.crs import Reference
from snnpl_dask.io.source.facts import NoCrsWarning, Repeats
from snnpl_dask.runtime.cache import CACHE_BYTES


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    values: NDArray[Any]
    attrs: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Axes:
    """A labelled array's own coordinates, so that results align with it."""

    y: Axis
    x: Axis
    x_first: bool = False


@dataclass(frozen=True, eq=False)
class Raster:
    grid: Grid
    cells: Cells
    reference: Reference
    float_type: np.dtype[Any]  # the narrowest that holds every value
    striped: bool = False  # reading any cell decodes its whole row
    name: str = "value"
    value_unit: str | None = None
    long_name: str | None = None
    scalars: Mapping[str, Any] = field(default_factory=dict)
    axes: Axes | None = None
    scale_offset: tuple[float, float] = (1.0, 0.0)
    repeats: Repeats = field(default_factory=Repeats)
    warnings: tuple[str, ...] = ()
    # Of a store:
    tiled_as: tuple[int, int] | None = None
    covariate_rasters: Mapping[str, str] = field(default_factory=dict)
    class_rasters: tuple[str, ...] = ()
    error: str | None = None
    error_raster: Mapping[str, Any] | None = None

    def tile_shape(self, tile_size: int | None) -> tuple[int, int]:
        if tile_size is None and self.tiled_as is not None:
            return min(self.tiled_as[0], self.grid.shape[0]), min(self.tiled_as[1], self.grid.shape[1])
        size = tile_size or DEFAULT_TILE_SIZE
        height, width = square_tiles(self.grid.shape, size)
        # A row of tiles, and the rows above and below it, must stay in the cache together.
        most = max(16, CACHE_BYTES // (4 * self.grid.shape[1] * self.float_type.itemsize))
        if self.striped and height > most:
            return most, min(self.grid.shape[1], size // most)
        return height, width


def no_crs_warnings(grid: Grid) -> list[str]:
    """A hint for a grid with no CRS whose coordinates could be degrees."""
    rows, columns = grid.shape
    x, y = grid.centres(np.array([0, 0, rows - 1, rows - 1]), np.array([0, columns - 1, 0, columns - 1])).T
    degrees = np.abs(y).max() <= 90 and x.min() >= -180 and x.max() <= 360
    hint = " If they are longitude and latitude, give --crs EPSG:4326." if degrees else ""
    return [NoCrsWarning(f"The input has no CRS, so its coordinates are taken as planar.{hint}")]
