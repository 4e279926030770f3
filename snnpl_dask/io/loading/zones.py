"""Zones: polygons with their attributes, or the numbers in a raster."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.masks import grid_bounds, open_layer
from snnpl_dask.io.loading.polygons import (
    bounds_of,
    import_shapely,
    mended,
    parse_shapes,
    polygon_crs,
    polygon_parts,
)
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.raster.resample import blocks_of, cell_values
from snnpl_dask.io.source.crs import reference_of
from snnpl_dask.io.source.rows import Cloud
from snnpl_dask.io.table.table import Table
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.wording import opt

ZONE = "zone"

# As shares of the zones' extent. A location moves by this, so that one on a shared border is in one zone.
_NUDGE = np.array([1e-9, 0.618e-9])


class Finder(ABC):
    """Tells which zones hold which locations. Coordinates are in its own CRS."""

    crs: str | None

    @abstractmethod
    def members(self, coords: Floats) -> tuple[Ints, Ints]:
        """The rows that lie in a zone, once for each such zone, and those zones, counted from 0."""


@dataclass(frozen=True, eq=False)
class Zones:
    finder: Finder
    attributes: pa.Table  # a row for each zone
    bounds: tuple[float, float, float, float]
    shapes: Any = None  # of polygons, as WKB, and as they were given
    index: Any = None  # of a frame
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class PolygonFinder(Finder):
    shapes: Any  # as WKB, since a prepared geometry may not be shared between threads
    boxes: Floats  # NaN for a zone with no shape
    crs: str | None
    extent: float

    def members(self, coords: Floats) -> tuple[Ints, Ints]:
        shapely, period = import_shapely(), 360.0 * reference_of(self.crs).geographic
        rows = np.flatnonzero(np.isfinite(coords).all(axis=1))
        rows = rows[np.argsort(coords[rows, 0])]
        x, y = (coords[rows] + _NUDGE * self.extent).T.copy()
        if period:
            y = np.minimum(y, np.nextafter(90, 0))
        found, zones = [rows[:0]], [rows[:0]]
        if not len(rows):
            return rows, rows
        near = Window.around(np.column_stack([x, y]), period).touches(self.boxes)
        for zone in np.flatnonzero(near):
            west, south, east, north = self.boxes[zone]
            shape = shapely.from_wkb(self.shapes[zone])
            shapely.prepare(shape)
            inside = []
            for turn in (-period, 0, period) if period else (0,):
                some = np.arange(*np.searchsorted(x, [west + turn, east + turn]))
                some = some[(y[some] >= south) & (y[some] <= north)]
                inside.append(some[shapely.intersects_xy(shape, x[some] - turn, y[some])])
            found.append(rows[np.unique(np.concatenate(inside))])
            zones.append(np.full(len(found[-1]), zone))
        return np.concatenate(found), np.concatenate(zones)

    def part_boxes(self) -> Floats:
        """The bounds of each single polygon."""
        shapely = import_shapely()
        return shapely.bounds(polygon_parts(shapely.from_wkb(self.shapes)))

    def vertices(self) -> tuple[Floats, Ints]:
        """The vertices of every outline, and the zone of each."""
        coords, zones = import_shapely().get_coordinates(
            import_shapely().from_wkb(self.shapes), return_index=True
        )
        return coords, zones


@dataclass(frozen=True, eq=False)
class _NumberFinder(Finder):
    raster: Raster
    numbers: Floats
    crs: str | None

    def members(self, coords: Floats) -> tuple[Ints, Ints]:
        values = cell_values(self.raster, coords)
        rows = np.flatnonzero(np.isfinite(values))
        return rows, np.searchsorted(self.numbers, values[rows])


def read_zones(input: Any) -> Zones:
    """Read zones from a file, an xarray object, a GeoDataFrame, a GeoSeries or a shapely geometry."""
    if hasattr(input, "geom_type"):
        return _of_frame(input)
    opened = open_layer(input, opt("zones"))
    if isinstance(opened, Raster):
        return _of_raster(opened)
    if isinstance(opened, Cloud):
        raise InputError(
            f"A raster for {opt('zones')} must be a regular grid. Resample it, or give polygons."
        )
    if opened.geometry is None:
        raise InputError(
            f"{opt('zones')} takes polygons or a raster of zone numbers, and {opened.label} has neither."
        )
    return _of_table(opened, opened.geometry)


def _of_raster(raster: Raster) -> Zones:
    numbers = np.empty(0)
    for block in blocks_of(raster):
        numbers = np.union1d(numbers, block[np.isfinite(block)])
        if len(odd := numbers[(numbers != np.rint(numbers)) | (np.abs(numbers) > 2**53)]):
            raise InputError(
                f"A raster for {opt('zones')} holds whole numbers, one for each zone, "
                f"but this one has {odd[0]:g}."
            )
    if not len(numbers):
        raise InputError(f"The raster for {opt('zones')} has no zone: every cell is nodata.")
    finder = _NumberFinder(raster, numbers, raster.reference.crs)
    return Zones(finder, pa.table({ZONE: numbers.astype(np.int64)}), grid_bounds(raster.grid))


def _of_frame(frame: Any) -> Zones:
    shapes, columns = np.array(getattr(frame, "geometry", [frame]), object), {}
    for name in getattr(frame, "columns", ()):
        if name != frame.geometry.name:
            try:
                columns[str(name)] = pa.array(frame[name], from_pandas=True)
            except pa.ArrowException:  # mixed types, or more geometries
                columns[str(name)] = pa.array([None if cell is None else str(cell) for cell in frame[name]])
    index = frame.index.to_numpy() if hasattr(frame, "index") and frame.index.nlevels == 1 else None
    return _of_polygons(shapes, pa.table(columns), getattr(frame, "crs", None), index)


def _of_table(table: Table, geometry: str) -> Zones:
    shapely, pieces = import_shapely(), range(table.pieces.count)
    parts = [batch.columns for piece in pieces for batch in table.pieces.read(piece, table.names)]
    if not parts:
        raise InputError(f"{opt('zones')} holds no polygon: {table.label} has no rows.")
    rows = pa.concat_tables(parts, promote_options="permissive").select(table.names)
    cells = np.array([cell or None for cell in rows[geometry].to_pylist()], object)
    if any(isinstance(cell, dict) for cell in cells):
        raise InputError(f"{opt('zones')} takes polygons, and {table.label} holds points.")
    shapes = parse_shapes(cells)
    for row in np.flatnonzero(shapely.is_missing(shapes) & cells.astype(bool)):
        raise InputError(
            f"Zone {row + 1:,} of {opt('zones')} is an invalid polygon: "
            "its outline is not closed, or cannot be read. Repair it first, as with ogr2ogr -makevalid."
        )
    return _of_polygons(shapes, rows.drop_columns([geometry]).replace_schema_metadata(), table.crs)


def _of_polygons(shapes: Any, attributes: pa.Table, crs: Any, index: Any = None) -> Zones:
    shapely = import_shapely()
    present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if not present.any():
        raise InputError(f"{opt('zones')} holds no polygon.")
    for row in np.flatnonzero(present & (shapely.get_dimensions(shapes) != 2)):
        raise InputError(f"{opt('zones')} takes polygons, but zone {row + 1:,} is a {shapes[row].geom_type}.")
    crs = polygon_crs(shapely.bounds(shapes[present]), crs)
    valid, warnings = mended(shapes, crs, opt("zones"))
    if not len(parts := polygon_parts(valid)):
        raise InputError(f"{opt('zones')} holds no polygon that encloses any area.")
    west, south, east, north = bounds = bounds_of(shapely.bounds(parts), crs)
    finder = PolygonFinder(shapely.to_wkb(valid), shapely.bounds(valid), crs, max(east - west, north - south))
    if not attributes.num_columns:
        attributes = pa.table({ZONE: np.arange(len(shapes)) if index is None else index})
    return Zones(finder, attributes, bounds, shapely.to_wkb(shapes), index, tuple(warnings))
