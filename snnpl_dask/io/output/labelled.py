"""Results that are not on a regular grid, as Zarr or NetCDF."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.targets import Targets
from snnpl_dask.io.output.dataset import as_dataset, labelled, with_crs
from snnpl_dask.io.output.labels import Labels
from snnpl_dask.io.output.netcdf import zarr_to_netcdf
from snnpl_dask.io.raster.georeference import coordinate_attrs
from snnpl_dask.io.storage.workspace import Build
from snnpl_dask.io.store.points import FOLDER
from snnpl_dask.io.table.numbers import is_numeric
from snnpl_dask.io.table.table import BATCH_ROWS, distinct_names
from snnpl_dask.numerics.arrays import Floats


@contextmanager
def building_store(build: Build, kind: str) -> Iterator[str]:
    store = build.workspace.at(FOLDER)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|The data type")
        yield store
    if kind == "zarr":
        build.publish_folder(FOLDER)
    else:
        zarr_to_netcdf(build, store)


def write_mesh(
    build: Build, targets: Targets, columns: Mapping[str, Floats], kind: str, labels: Labels
) -> None:
    with building_store(build, kind) as store:
        as_dataset(targets, columns, labels).assign_attrs(labels.file_attrs).to_zarr(
            store, mode="w", zarr_format=3
        )


def write_rows(build: Build, targets: Targets, tables: Iterator[pa.Table], kind: str, labels: Labels) -> None:
    with building_store(build, kind) as store:
        first = _as_dataset(next(tables), targets, labels)
        encoding = {
            name: {"chunks": (*[1] * (variable.ndim - 1), min(targets.n, BATCH_ROWS))}
            for name, variable in first.variables.items()
            if "point" in variable.dims
        }
        first.to_zarr(store, mode="w", zarr_format=3, encoding=encoding)
        for table in tables:
            dataset = _as_dataset(table, targets, labels)
            for name, variable in dataset.data_vars.items():
                if variable.dtype != first[name].dtype:
                    if first[name].dtype.kind != "f":
                        raise InputError(
                            f"The integers of the column {name!r} have gaps. Write .parquet or .csv."
                        )
                    dataset[name] = variable.astype(np.float64)
            dataset.to_zarr(store, append_dim="point")


def _as_dataset(table: pa.Table, targets: Targets, labels: Labels) -> xr.Dataset:
    safe = [name.replace("/", "_").strip(". ") or "row_name" for name in table.column_names]
    names = distinct_names(["point", *safe])[1:]
    dataset = xr.Dataset(
        {name: ("point", column_values(column)) for name, column in zip(names, table.columns, strict=True)}
    )
    place = getattr(getattr(targets.rows, "columns", None), "place", names[:2])
    for name, attrs in zip(place if len(place) == 2 else "xy", coordinate_attrs(targets.crs), strict=True):
        if name in dataset:
            dataset = dataset.assign_coords({name: dataset[name].assign_attrs(attrs)})
    return with_crs(labelled(dataset, labels), targets.crs).assign_attrs(labels.file_attrs)


def column_values(column: Any) -> Any:
    if is_numeric(column.type):
        whole = pa.types.is_integer(column.type) and not column.null_count
        return (column if whole else column.cast(pa.float64(), safe=False)).to_numpy()
    return np.array(["" if cell is None else str(cell) for cell in column.to_pylist()], dtype=object)
