"""Open, describe and ingest data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import GridLayout
from snnpl_dask.data.layout import Source
from snnpl_dask.errors import InputError, announce
from snnpl_dask.io.loading import opening
from snnpl_dask.io.loading.inputs import is_address
from snnpl_dask.io.loading.opening import as_data
from snnpl_dask.io.loading.retile import tile_cloud
from snnpl_dask.io.source.arrays import as_coordinates, read_arrays
from snnpl_dask.io.source.dates import text_of
from snnpl_dask.io.source.facts import Repeats
from snnpl_dask.io.source.options import ReadOptions, is_data_array
from snnpl_dask.io.source.rows import Cloud
from snnpl_dask.io.storage import files
from snnpl_dask.io.table.names import are_swapped
from snnpl_dask.options import split_options
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.settings import jobs


def open(input: Any, **options: Any) -> Data:
    read, cluster = split_options(options, *jobs.READ)
    with connected(cluster):
        return _announced(as_data(input, read))


def _announced(data: Data) -> Data:
    return replace(data, source=replace(data.source, warnings=tuple(announce(data.warnings))))


def from_arrays(coords: Any, values: Any, covariates: Mapping[str, Any] | None, **options: Any) -> Data:
    error: Any = options.get("error")
    is_raster = is_address(error) or (is_data_array(error) and np.ndim(error) > 1)
    errors = None if is_raster else options.pop("error", None)
    times, second = (
        options.pop(name) if np.ndim(options.get(name, 0)) == 1 else None for name in ("time", "secondary")
    )
    read, cluster = split_options(options, *jobs.READ)
    coords, notes = _in_axis_order(coords, read)
    cloud = read_arrays(coords, values, {} if covariates is None else covariates, errors, read)
    cloud = replace(cloud, source=replace(cloud.source, warnings=notes))
    if times is not None:
        cloud = _with_times(cloud, times, read.date_order)
    if second is not None:
        other = read_arrays(coords, second, {}, None, read)
        read = replace(read, secondary=Data.scan(tile_cloud(other, read.tile_size)))
    own = cloud.source.covariate_names
    read = replace(read, covariate=(*own, *(name for name in read.covariate if name not in own)))
    with connected(cluster):
        return _announced(opening.scan(tile_cloud(cloud, read.tile_size), read))


def _with_times(cloud: Cloud, times: Any, order: str | None) -> Cloud:
    import xarray as xr

    from snnpl_dask.io.raster.times import time_axis

    rows: Any = cloud.rows
    if len(times) != len(rows.points):
        raise InputError(
            f"The times must have shape ({len(rows.points)},), one for each location, not {np.shape(times)}."
        )
    axis = time_axis(xr.Dataset({"time": ("row", np.asarray(times))}), "row", "time", order)
    points = replace(rows.points, attributes={**rows.points.attributes, "time": axis.times})
    source = replace(cloud.source, clock=axis.clock, attribute_names=tuple(sorted(points.attributes)))
    return Cloud(replace(rows, points=points), source)


def _in_axis_order(coords: Any, options: ReadOptions) -> tuple[Any, tuple[str, ...]]:
    """Handle a frame whose columns are named as y and then x. Returns the coordinates and any warning.

    With a CRS their order matters, and their names decide. With none they are left as they are.
    """
    names = [str(name) for name in getattr(coords, "columns", ())]
    if len(names) != 2 or not are_swapped(*names):
        return coords, ()
    first, second = names
    if options.crs is None:
        return coords, (
            f"The first column, {first!r}, was taken as x, and {second!r} as y. Check their order.",
        )
    note = f"The coordinates came as {first!r} and {second!r}, and were read by name: {second!r} is x."
    return as_coordinates(coords)[:, ::-1], (note,)


def info(input: Any, **options: Any) -> dict[str, Any]:
    """Describe what `open` would read. `n_read` and `mean_read` are from before repeated locations were merged."""
    read, cluster = split_options(options, *jobs.READ)
    with connected(cluster):
        try:
            data = as_data(input, read)
        except opening.NoObservations as error:
            absent = dict.fromkeys(["mean", "sd", "min", "max", "bounds", "mean_read"])
            facts = {"n": 0, "n_read": 0, **absent, **_describe(error.source)}
            facts["warnings"].append(str(error))
        else:
            facts = {**_statistics(data), **_describe(data.source)}
    return facts | {"warnings": announce(facts["warnings"])}


def _statistics(data: Data) -> dict[str, Any]:
    summary, repeats = data.summary, getattr(data.source, "repeats", Repeats())
    mean = float(summary.mean[0])
    return {
        "n": data.n,
        "mean": mean,
        "sd": float(summary.sd[0]),
        "min": float(summary.least[0]),
        "max": float(summary.greatest[0]),
        "bounds": list(data.bounds),
        "n_read": data.n + repeats.count,
        "mean_read": float(mean + (repeats.total - repeats.count * mean) / (data.n + repeats.count)),
    } | _more(data)


def _more(data: Data) -> dict[str, Any]:
    clock, second = data.source.clock, data.source.secondary
    if clock is None:
        return {} if second is None else {"secondary": {"name": second.source.name, "n": second.n}}
    spans = data.slices.spans
    first, last = (text_of(float(each), clock) for each in (np.nanmin(spans), np.nanmax(spans)))
    return {
        "time": {
            "name": clock.name,
            "steps": len(data.slices.steps),
            "first": first,
            "last": last,
            "calendar": clock.calendar,
        }
    }


def _describe(source: Source) -> dict[str, Any]:
    layout = source.layout
    return {
        "name": source.name,
        "value_unit": source.value_unit,
        "crs": source.crs,
        "distance_unit": "km" if source.geographic else source.coordinate_unit,
        "shape": list(layout.shape) if isinstance(layout, GridLayout | CubeLayout) else None,
        "tiles": layout.tile_count,
        "covariates": list(source.covariate_names),
        **({"table": "; ".join(understood)} if (understood := getattr(source, "understood", ())) else {}),
        "warnings": list(source.warnings),
    }


def ingest(inputs: Any, output: files.Address, **options: Any) -> dict[str, Any]:
    from snnpl_dask.io.loading.ingest import write_store

    read, cluster = split_options(options, *jobs.READ)
    with connected(cluster):
        facts = write_store(list(inputs) if isinstance(inputs, list | tuple) else [inputs], output, read)
    return facts | {"warnings": announce(facts["warnings"])}
