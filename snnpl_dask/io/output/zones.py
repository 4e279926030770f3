"""A row of results for each zone and time step, beside the zone's own attributes."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.zones import ZONE, Zones
from snnpl_dask.io.output.labels import Labels
from snnpl_dask.io.output.points import names_apart
from snnpl_dask.io.output.results import output_format
from snnpl_dask.io.output.tables import write_table
from snnpl_dask.io.raster.raster import TimeAxis
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.workspace import building, check_replaceable
from snnpl_dask.io.table.table import distinct_names
from snnpl_dask.wording import opt

_ROWS_AT_ONCE = 1024


def check_zone_output(zones: Zones, output: files.Address) -> str:
    """Refuse an output that cannot be written, before any work. Gives its format."""
    kind = "geopackage" if files.suffix(output) == ".geojson" else output_format(output)
    if kind == "geotiff" or (kind == "geopackage" and zones.shapes is None):
        shaped = "" if zones.shapes is None else ".gpkg, .geojson, "
        raise InputError(
            f"These {opt('zones')} give a table, with a row for each. "
            f"Write {shaped}.csv, .parquet, .nc or .zarr."
        )
    if kind == "netcdf":
        require("netCDF4", "netcdf", "Writing NetCDF")
    if kind == "geopackage":
        require("pyogrio", "vector", "Writing polygons")
    check_replaceable(output)
    return kind


def zone_dataset(zones: Zones, axis: TimeAxis | None, columns: Mapping[str, Any], labels: Labels) -> Any:
    """Results as a dataset along `zone` and any times. A column has all the steps of one zone, then the next.

    `zone` is the attribute of that name, a frame's index, or the row.
    """
    from snnpl_dask.io.output.dataset import labelled
    from snnpl_dask.io.output.times import decoded

    dataset = _encoded(zones, axis, columns)
    times = [name for name in dataset.coords if name != ZONE]
    return labelled(dataset.assign_coords(decoded(dataset[times]).variables), labels)


def _encoded(zones: Zones, axis: TimeAxis | None, columns: Mapping[str, Any]) -> Any:
    """The dataset with its times as numbers, in CF's encoding."""
    import xarray as xr

    from snnpl_dask.io.output.labelled import table_dataset
    from snnpl_dask.io.output.times import time_coordinates

    times = xr.Dataset()
    if axis is not None:
        times = time_coordinates(replace(axis.axis, name=_time_name(axis.axis.name, columns)))
    taken = [*columns, *map(str, [*times.variables, *times.dims])]
    dataset, _ = table_dataset(_attributes(zones, taken, "netcdf"), ZONE, ())
    count = len(zones.attributes)
    if ZONE not in dataset.variables:
        dataset[ZONE] = np.arange(count) if zones.index is None else zones.index
    sizes = {ZONE: count} | {name: size for name, size in times.sizes.items() if name in times.variables}
    results = {name: (tuple(sizes), column.reshape(*sizes.values())) for name, column in columns.items()}
    return dataset.assign(results).assign_coords(times.variables)


def write_zones(
    zones: Zones,
    axis: TimeAxis | None,
    columns: Mapping[str, Any],
    labels: Labels,
    output: files.Address,
    crs: str | None,
) -> None:
    kind = check_zone_output(zones, output)
    parts = _parts(zones, axis, columns, kind)
    with building(output, None) as build:
        if kind in ("csv", "parquet"):
            tables = (part if own is None else _as_geoparquet(part, own, crs) for part, own in parts)
            write_table(build, tables, kind)
        elif kind == "geopackage":
            from snnpl_dask.io.output.geopackage import write_geopackage

            write_geopackage(build, parts, crs, labels, "Unknown")
        else:
            from snnpl_dask.io.output.cf import finished
            from snnpl_dask.io.output.dataset import labelled
            from snnpl_dask.io.output.labelled import building_store

            with building_store(build, kind) as store:
                dataset = finished(labelled(_encoded(zones, axis, columns), labels), labels)
                dataset.to_zarr(store, mode="w", zarr_format=3)


def _time_name(name: str, results: Iterable[str]) -> str:
    return names_apart([name], [ZONE, *results], "geopackage")[0]


def _attributes(zones: Zones, taken: Sequence[str], kind: str) -> pa.Table:
    return zones.attributes.rename_columns(names_apart(zones.attributes.column_names, taken, kind))


def _parts(
    zones: Zones, axis: TimeAxis | None, columns: Mapping[str, Any], kind: str
) -> Iterator[tuple[pa.Table, Any]]:
    """The rows, a few at a time because an outline repeats in each step; with any outlines that the format keeps."""
    arrays, steps = {name: pa.array(column, from_pandas=True) for name, column in columns.items()}, 1
    if axis is not None:
        from snnpl_dask.io.output.times import time_column

        times, steps = np.tile(axis.times, len(zones.attributes)), len(axis.times)
        arrays = {_time_name(axis.clock.name, columns): time_column(times, axis.clock, kind)} | arrays
    attributes, shapes = _attributes(zones, list(arrays), kind), None if kind == "csv" else zones.shapes
    count, size = len(attributes) * steps, max(len(attributes), _ROWS_AT_ONCE)
    for start in range(0, count, size):
        own = np.arange(start, min(start + size, count)) // steps
        table = attributes.take(own)
        for name, column in arrays.items():
            table = table.append_column(name, column[start : start + size])
        yield table, None if shapes is None else pa.array(shapes[own], pa.binary())


def _as_geoparquet(table: pa.Table, shapes: Any, crs: str | None) -> pa.Table:
    import pyproj

    name = distinct_names([*table.column_names, "geometry"])[-1]
    column: dict[str, Any] = {
        "encoding": "WKB",
        "geometry_types": [],
        "crs": crs and pyproj.CRS(crs).to_json_dict(),
    }
    geo = {"version": "1.1.0", "primary_column": name, "columns": {name: column}}
    return table.append_column(name, shapes).replace_schema_metadata({"geo": json.dumps(geo)})
