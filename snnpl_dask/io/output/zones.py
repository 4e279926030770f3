"""A row of results for each zone, beside the zone's own attributes."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.zones import ZONE, Zones
from snnpl_dask.io.output.labels import Labels
from snnpl_dask.io.output.points import names_apart
from snnpl_dask.io.output.results import output_format
from snnpl_dask.io.output.tables import write_table
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.workspace import building, check_replaceable
from snnpl_dask.io.table.table import distinct_names
from snnpl_dask.wording import opt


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


def zone_dataset(zones: Zones, columns: Mapping[str, Any], labels: Labels) -> Any:
    """Results as a dataset along `zone`, which is the attribute of that name, a frame's index, or the row."""
    from snnpl_dask.io.output.dataset import labelled
    from snnpl_dask.io.output.labelled import table_dataset

    table = _table(zones, columns, "netcdf")
    dataset, _ = table_dataset(table, ZONE, ())
    if ZONE not in dataset.variables:
        dataset[ZONE] = np.arange(len(table)) if zones.index is None else zones.index
    return labelled(dataset, labels)


def write_zones(
    zones: Zones, columns: Mapping[str, Any], labels: Labels, output: files.Address, crs: str | None
) -> None:
    kind = check_zone_output(zones, output)
    table = _table(zones, columns, kind)
    shapes = None if zones.shapes is None else pa.array(zones.shapes, pa.binary())
    with building(output, None) as build:
        if kind in ("csv", "parquet"):
            shaped = kind == "parquet" and shapes is not None
            write_table(build, iter([_as_geoparquet(table, shapes, crs) if shaped else table]), kind)
        elif kind == "geopackage":
            from snnpl_dask.io.output.geopackage import write_geopackage

            write_geopackage(build, iter([(table, shapes)]), crs, labels, "Unknown")
        else:
            from snnpl_dask.io.output.cf import finished
            from snnpl_dask.io.output.labelled import building_store

            with building_store(build, kind) as store:
                dataset = finished(zone_dataset(zones, columns, labels), labels)
                dataset.to_zarr(store, mode="w", zarr_format=3)


def _table(zones: Zones, columns: Mapping[str, Any], kind: str) -> pa.Table:
    table = zones.attributes.rename_columns(names_apart(zones.attributes.column_names, list(columns), kind))
    for name, column in columns.items():
        table = table.append_column(name, pa.array(column, from_pandas=True))
    return table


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
