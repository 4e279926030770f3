"""The times of results, in the form that each format has for them."""

from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from snnpl_dask.data.slices import Clock
from snnpl_dask.io.output.cf import variable_names
from snnpl_dask.io.raster.raster import Axis, TimeAxis
from snnpl_dask.io.source.dates import STANDARD, texts_of
from snnpl_dask.numerics.arrays import Floats


def time_column(times: Floats, clock: Clock, kind: str) -> pa.Array:
    """Times as a table's column: timestamps or numbers, but text in CSV and for a calendar that timestamps lack."""
    if kind == "csv" or clock.calendar not in (None, STANDARD):
        return pa.array(texts_of(times, clock), pa.string())
    return pa.array(TimeAxis.of(clock, times).axis.values, clock.calendar and pa.timestamp("ms"))


def time_coordinates(axis: Axis, dimension: str | None = None) -> xr.Dataset:
    """An axis and any bounds, as numbers in CF's encoding. By default it is its own dimension."""
    (name,), attrs = variable_names([axis.name]), dict(axis.attrs)
    coords: dict[str, Any] = {}
    if axis.bounds is not None:
        attrs["bounds"] = axis.bounds.name
        coords[axis.bounds.name] = (dimension or name, "bnds"), np.asarray(axis.bounds.values)
    if " since " in attrs.get("units", ""):
        attrs.setdefault("standard_name", "time")
    return xr.Dataset(coords={name: (dimension or name, axis.values, attrs), **coords})


def decoded(times: xr.Dataset) -> xr.Dataset:
    """Decode CF times to dates, where the unit allows."""
    try:
        return xr.decode_cf(times, decode_timedelta=False).load()
    except (ValueError, OverflowError):  # such as "months since"
        return times
