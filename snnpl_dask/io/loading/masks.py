"""The area to map: polygons, or the valid cells of a raster, in whatever CRS."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from snnpl_dask.data.grid import Grid
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError, UnclearChoice
from snnpl_dask.io.loading.inputs import is_address, open_input
from snnpl_dask.io.loading.polygons import (
    bounds_of,
    import_shapely,
    mended,
    parse_shapes,
    polygon_crs,
    polygon_parts,
)
from snnpl_dask.io.loading.targets import lattice_targets
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.raster.resample import blocks_of, cell_values
from snnpl_dask.io.source.crs import reference_of
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.rows import Cloud
from snnpl_dask.io.storage import files
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.wording import Bare, opt


class Area(ABC):
    """A part of the plane or the globe. Coordinates and windows are in its own CRS."""

    crs: str | None
    warnings: tuple[str, ...] = ()

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float, float, float]: ...

    @abstractmethod
    def contains(self, coords: Floats) -> Mask: ...

    @abstractmethod
    def touches(self, window: Window) -> bool: ...


@dataclass(frozen=True, eq=False)
class Polygons(Area):
    shapes: Any  # as WKB, since a prepared geometry may not be shared between threads
    boxes: Floats
    crs: str | None
    warnings: tuple[str, ...] = ()

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return bounds_of(self.boxes, self.crs)

    def contains(self, coords: Floats) -> Mask:
        """Which locations lie in a polygon. One on an outline is inside."""
        shapely, period = import_shapely(), 360.0 * reference_of(self.crs).geographic
        inside, rows = np.zeros(len(coords), bool), np.flatnonzero(np.isfinite(coords).all(axis=1))
        if not len(rows):
            return inside
        for at in np.flatnonzero(Window.around(coords[rows], period).touches(self.boxes)):
            west, south, east, north = self.boxes[at]
            near = rows[Window(west, south, east, north, period).contains(coords[rows])]
            x, y = coords[near].T
            if period:
                x = x - period * np.floor((x - west) / period)
            shape = shapely.from_wkb(self.shapes[at])
            shapely.prepare(shape)
            inside[near] |= shapely.intersects_xy(shape, x, y)
        return inside

    def touches(self, window: Window) -> bool:
        return bool(window.touches(self.boxes).any())


@dataclass(frozen=True, eq=False)
class ValidCells(Area):
    raster: Raster
    crs: str | None
    binary: bool  # it has no nodata, but zeros and ones

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return grid_bounds(self.raster.grid)

    def _valid(self, values: Floats) -> Mask:
        return values == 1 if self.binary else np.isfinite(values)

    def contains(self, coords: Floats) -> Mask:
        return self._valid(cell_values(self.raster, coords))

    def touches(self, window: Window) -> bool:
        near = window.touches(np.array([self.bounds]))[0]
        return bool(near) and any(self._valid(block).any() for block in blocks_of(self.raster, window))


def grid_bounds(grid: Grid) -> tuple[float, float, float, float]:
    """The outer edges of the cells."""
    rows, columns = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * np.array(grid.shape)[:, None] - 0.5
    x, y = grid.centres(rows, columns).T
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def read_area(input: Any) -> Area:
    """Read a mask from a file, an xarray object, a GeoDataFrame, a GeoSeries or a shapely geometry."""
    if hasattr(input, "geom_type"):
        return _polygons(np.array(getattr(input, "geometry", [input]), object), getattr(input, "crs", None))
    opened = open_layer(input, opt("mask"))
    if isinstance(opened, Raster):
        return ValidCells(opened, opened.reference.crs, _is_binary(opened))
    if isinstance(opened, Cloud):
        raise InputError(f"A raster for {opt('mask')} must be a regular grid. Resample it, or give polygons.")
    if opened.geometry is None:
        targets = lattice_targets(input, f"{opt('mask')} takes polygons, a raster, or a table on a lattice")
        layout: Any = targets.layout
        raster = Raster(layout.grid, layout.cells, reference_of(targets.crs), np.dtype(float))
        return ValidCells(raster, targets.crs, False)
    cells = [
        cell
        for piece in range(opened.pieces.count)
        for batch in opened.pieces.read(piece, [opened.geometry])
        for cell in batch.columns[opened.geometry].to_pylist()
        if isinstance(cell, str | bytes)
    ]
    return _polygons(parse_shapes(np.array(cells, object)), opened.crs)


def open_layer(input: Any, flag: str) -> Any:
    """Open a raster, a mesh or a table, whose layer may be named as FILE#LAYER."""
    layer = None
    if is_address(input):
        input, layer = files.split_layer(files.locate(input))
    band = int(layer) if layer and layer.isdigit() else None
    options = ReadOptions(band=band, variable=None if band else layer)
    try:
        return open_input(input, options, any_layer=True)
    except UnclearChoice as error:
        raise InputError(f"Name a layer of {flag} as FILE#LAYER. {error}") from None


def _polygons(shapes: Any, crs: Any) -> Polygons:
    shapely, warnings = import_shapely(), list[str]()
    if len(parts := polygon_parts(shapes)):
        crs = polygon_crs(shapely.bounds(parts), crs)
        shapes, warnings = mended(shapes, crs, opt("mask"))
    if not len(parts := polygon_parts(shapes)):
        raise InputError(
            f"{opt('mask')} holds no polygon. To stay near points, use {opt('max_distance', Bare('D'))}."
        )
    return Polygons(shapely.to_wkb(parts), shapely.bounds(parts), crs, tuple(warnings))


def _is_binary(raster: Raster) -> bool:
    ones = False
    for block in blocks_of(raster):
        if not ((block == 0) | (block == 1)).all():
            return False
        ones = ones or bool(block.any())
    return ones
