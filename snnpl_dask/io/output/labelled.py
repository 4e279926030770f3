"""Results that are not on a regular grid, as Zarr or NetCDF."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.targets import Targets
from snnpl_dask.io.output.cf import finished, variable_names, with_crs
from snnpl_dask.io.output.dataset import as_dataset, labelled
from snnpl_dask.io.output.labels import Labels
from snnpl_dask.io.output.netcdf import zarr_to_netcdf
from snnpl_dask.io.output.times import time_coordinates
from snnpl_dask.io.raster.georeference import GRID_MAPPING
from snnpl_dask.io.raster.raster import TimeAxis
from snnpl_dask.io.storage.workspace import Build
from snnpl_dask.io.store.points import FOLDER
from snnpl_dask.io.table.numbers import is_numeric
from snnpl_dask.io.table.table import BATCH_ROWS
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
        finished(as_dataset(targets, columns, labels), labels).to_zarr(store, mode="w", zarr_format=3)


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
    """A table of results at points as a dataset.

    A column that is named after the targets' clock holds their times as numbers.
    """
    dataset, names = table_dataset(table, "point", ["point", GRID_MAPPING])
    own = getattr(getattr(targets.rows, "columns", None), "place", table.column_names[:2])
    place = [names.get(name) for name in (own if len(own) == 2 else "xy")]
    dataset = dataset.set_coords(list(filter(None, place)))
    if (clock := targets.clock) is not None:
        axis = TimeAxis.of(replace(clock, name=names[clock.name]), table[clock.name].to_numpy()).axis
        dataset = dataset.drop_vars(axis.name).assign_coords(time_coordinates(axis, "point").variables)
    return finished(with_crs(labelled(dataset, labels), targets.crs, None, place), labels)


def table_dataset(table: pa.Table, dimension: str, taken: Sequence[str]) -> tuple[xr.Dataset, dict[str, str]]:
    """A variable for each column, and their names by heading. One that was renamed has its heading as `long_name`."""
    names = dict(zip(table.column_names, variable_names(table.column_names, taken), strict=True))
    variables = {
        name: (dimension, _values(table[heading]), {} if heading in (name, "") else {"long_name": heading})
        for heading, name in names.items()
    }
    return xr.Dataset(variables), names


def _values(column: Any) -> Any:
    if is_numeric(column.type):
        whole = pa.types.is_integer(column.type) and not column.null_count
        return (column if whole else column.cast(pa.float64(), safe=False)).to_numpy()
    return np.array(["" if cell is None else str(cell) for cell in column.to_pylist()], dtype=object)
