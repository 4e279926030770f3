"""A stream of Arrow tables as a GeoPackage."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from snnpl_dask.errors import InputError, log
from snnpl_dask.io.output.labels import Labels
from snnpl_dask.io.source.crs import LONGITUDE_LATITUDE, reprojector
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.workspace import Build
from snnpl_dask.numerics.arrays import Floats

_POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("coords", "<f8", 2)])  # as WKB


def write_geopackage(
    build: Build,
    parts: Iterator[tuple[pa.Table, Any]],
    crs: str | None,
    labels: Labels,
    geometry_type: str = "Point",
) -> None:
    """Write a stream of rows with geometries.

    Each part is some rows, and their (n, 2) locations or an Arrow array of WKB. A .geojson output is GeoJSON.
    """
    pyogrio, first = require("pyogrio", "vector", "Writing a GeoPackage"), next(parts)
    *names, geometry, key = _distinct_names([*first[0].column_names, "geom", "fid"])
    schema = _features(*first, [*names, geometry]).schema
    package = files.suffix(build.output) != ".geojson"
    failures: list[BaseException] = []

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            for part in chain([first], parts):
                yield from _features(*part, schema.names).cast(schema).to_batches()
        except (Exception, KeyboardInterrupt) as error:  # GDAL would keep only its text
            failures.append(error)

    with build.file() as path, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            pyogrio.write_arrow(
                pa.RecordBatchReader.from_batches(schema, batches()),
                str(path),
                layer=files.base_name(build.output).rpartition(".")[0].replace("gpkg", "_gpkg") or "points",
                driver="GPKG" if package else "GeoJSON",
                geometry_name=geometry,
                geometry_type=geometry_type,
                crs=crs,
                layer_metadata=labels.file_attrs if package else None,
                layer_options={"GEOMETRY_NAME": geometry, "FID": key} if package else _geojson_options(crs),
            )
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise OSError(f"{error} The disk may be full, or a quota reached.") from None
        if failures:
            raise failures[0]


def _geojson_options(crs: str | None) -> dict[str, Any]:
    """GDAL's options for GeoJSON, which is always in WGS 84: GDAL reprojects under RFC 7946."""
    if crs is not None:
        with suppress(InputError):  # a local system, or another planet
            reprojector(crs, LONGITUDE_LATITUDE.crs)
            return {"RFC7946": "YES", "COORDINATE_PRECISION": 12}
    log.warning(
        "%s",
        "These shapes have no CRS on the Earth, but readers take GeoJSON for longitude and latitude. "
        "Write .gpkg instead.",
    )
    return {}


def _distinct_names(names: Sequence[str]) -> list[str]:
    """Make column names non-empty and distinct whatever their case, as SQLite needs."""
    chosen: dict[str, str] = {}
    for name in (name or "row_name" for name in names):
        while name.lower() in chosen:
            name += "_2"
        chosen[name.lower()] = name
    return list(chosen.values())


def _features(table: pa.Table, places: Any, names: Sequence[str]) -> pa.Table:
    shapes = _points(places) if isinstance(places, np.ndarray) else places
    return pa.table([*map(_plain, table.columns), shapes.cast(pa.binary())], names=list(names))


def _points(coords: Floats) -> pa.Array:
    points = np.ones(len(coords), _POINT)
    points["coords"] = coords
    buffers = [None, pa.py_buffer(points.tobytes())]
    return pa.FixedSizeBinaryArray.from_buffers(pa.binary(_POINT.itemsize), len(points), buffers)


def _plain(column: Any) -> Any:
    """Convert a column to a type that a GeoPackage has, or else to text."""
    if pa.types.is_dictionary(column.type):
        return column.cast(column.type.value_type)
    if pa.types.is_nested(column.type) or pa.types.is_null(column.type) or pa.types.is_duration(column.type):
        return pa.array([None if cell is None else str(cell) for cell in column.to_pylist()], pa.string())
    return column
