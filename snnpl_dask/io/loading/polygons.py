"""Polygons as files hold them, made fit to test locations against: straight, valid, and whole across 180°."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from snnpl_dask.data.window import Window
from snnpl_dask.io.source.crs import reference_of
from snnpl_dask.io.source.extras import require
from snnpl_dask.numerics.arrays import Floats

Box = tuple[float, float, float, float]

_POLYGON = 3  # shapely's number for the type


def import_shapely() -> Any:
    return require("shapely", "vector", "Reading polygons")


def parse_shapes(cells: Any) -> Any:
    """Geometries from an array of WKT or WKB, with None for what cannot be read. Arcs become short lines."""
    shapely = import_shapely()
    parse = shapely.from_wkt if any(isinstance(cell, str) for cell in cells) else shapely.from_wkb
    try:
        return parse(cells, on_invalid="ignore")
    except NotImplementedError:
        return shapely.from_wkb(_straightened(cells), on_invalid="ignore")


def _straightened(cells: Any) -> Any:
    """Turn curved geometries into straight ones with GDAL, whose CSV driver takes WKT and hexadecimal WKB."""
    pyogrio = require("pyogrio", "vector", "Reading curved polygons")
    texts = (cell.hex() if isinstance(cell, bytes) else (cell or "").replace('"', "") for cell in cells)
    with tempfile.TemporaryDirectory(prefix="snnpl-") as folder:
        path = Path(folder, "shapes.csv")
        path.write_text("row,shape\n" + "".join(f'0,"{text}"\n' for text in texts), encoding="utf-8")
        return pyogrio.raw.read(path, columns=[], GEOM_POSSIBLE_NAMES="shape", MAX_LINE_SIZE=-1)[2]


def polygon_crs(boxes: Floats, crs: Any) -> str | None:
    """The polygons' CRS, or None if it is in degrees and their coordinates cannot be.

    A GeoJSON file that names no CRS is read as degrees, whatever it holds.
    """
    reference = reference_of(crs)
    mistaken = reference.geographic and (np.abs(boxes).max(axis=0) > [720, 91, 720, 91]).any()
    return None if mistaken else reference.crs


def polygon_parts(shapes: Any) -> Any:
    """The single polygons within any geometries."""
    shapely = import_shapely()
    parts = shapely.get_parts(shapes)
    while (shapely.get_type_id(parts) > _POLYGON).any():
        parts = shapely.get_parts(parts)
    return parts[(shapely.get_type_id(parts) == _POLYGON) & ~shapely.is_empty(parts)]


def mended(shapes: Any, crs: str | None, flag: str) -> tuple[Any, list[str]]:
    """Repair polygons.

    Returns valid geometries in the same order, and warnings. Past the antimeridian, longitudes exceed 180.
    """
    shapely, shapes, warnings = import_shapely(), shapes.copy(), []
    if reference_of(crs).geographic:
        boxes, doubts = shapely.bounds(shapes), list[str]()
        for row in np.flatnonzero(boxes[:, 2] - boxes[:, 0] > 180):
            parts = [_as_meant(part, doubts) for part in polygon_parts(shapes[row])]
            shapes[row] = shapely.MultiPolygon(parts)
        warnings += [f"A polygon of {flag} {doubt}" for doubt in doubts[:1]]
    invalid = np.flatnonzero(~shapely.is_valid(shapes) & ~shapely.is_missing(shapes))
    if len(invalid):
        warnings.append(
            f"{len(invalid):,} of the polygons of {flag} had to be repaired. The first is number {invalid[0] + 1:,}: "
            f"{shapely.is_valid_reason(shapes[invalid[0]])}."
        )
    for row in invalid:  # part by part, or the overlap of two parts would become a hole
        shapes[row] = shapely.union_all(polygon_parts(shapely.make_valid(polygon_parts(shapes[row]))))
    return shapes, warnings


def _as_meant(polygon: Any, doubts: list[str]) -> Any:
    """Decide whether a polygon crosses the antimeridian, and unwrap it if it does.

    An edge whose ends are over 180° apart runs either the long way, as drawn, or across the antimeridian.
    """
    corners = import_shapely().get_coordinates(polygon.exterior)
    steps = np.abs(np.diff(corners[:, 0]))
    jumps = np.flatnonzero((steps > 180) & (steps < 360 - 1e-6))  # an edge of 360° bounds a band or a cap
    if not len(jumps) and (polygon.is_valid or steps.max() <= 180):
        return polygon
    across = _across_antimeridian(polygon)
    if not len(jumps):
        return across if across.is_valid else polygon
    if polygon.is_valid != across.is_valid:
        return polygon if polygon.is_valid else across
    # Both can be drawn. The less elongated is meant, unless it is so wide that the ring's direction says more.
    (west, south, east, north), drawn = across.bounds, np.ptp(corners[:, 0])
    round_pole = east - west >= 360
    compact = (east - west) * drawn > (north - south) ** 2
    crosses = (
        len(jumps) == 1 if round_pole else compact and (east - west <= 90 or not polygon.exterior.is_ccw)
    )
    start, end = corners[jumps[0] : jumps[0] + 2, 0]
    doubts.append(
        f"has an edge from longitude {start:g} to {end:g}, which is taken to go the "
        f"{'short' if crosses else 'long'} way round the globe. For the other way, add a vertex along it."
    )
    return across if crosses else polygon


def _across_antimeridian(polygon: Any) -> Any:
    """Unwrap a polygon so that every edge goes the short way. A ring round the globe encloses the nearer pole."""
    shapely, rings = import_shapely(), list[Floats]()
    for ring in (polygon.exterior, *polygon.interiors):
        x, y = shapely.get_coordinates(ring).T
        turns = np.round((np.unwrap(x, period=360) - x) / 360)
        west = rings[0][:, 0].min() if rings else -180
        x = x + 360 * (turns - np.floor(((x + 360 * turns).min() - west) / 360))
        if turns[-1]:
            pole = np.copysign(90, y.mean())
            x, y = np.append(x, [x[-1], x[0]]), np.append(y, [pole, pole])
        rings.append(np.column_stack([x, y]))
    return shapely.Polygon(rings[0], rings[1:])


def bounds_of(boxes: Floats, crs: str | None) -> Box:
    """The bounds of (n, 4) boxes. They cross the antimeridian if that makes them a quarter of the globe narrower."""
    west, south, east, north = Window.around(boxes).box.tolist()
    if reference_of(crs).geographic and len(boxes) > 1:
        starts, ends = boxes[np.argsort(boxes[:, 0])][:, [0, 2]].T
        ends = np.maximum.accumulate(ends)
        gap = int(np.argmax(starts[1:] - ends[:-1]))
        start, end = float(starts[gap + 1]), max(float(ends[gap]) + 360, east)
        if end - start < east - west - 90:
            west, east = start, end
    return west, south, east, north
