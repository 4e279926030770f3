"""The time of a labelled array."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError, UnclearChoice, unknown_name
from snnpl_dask.io.raster.conventions import packing_of, plain_attrs
from snnpl_dask.io.raster.raster import Axis, TimeAxis
from snnpl_dask.io.source import dates
from snnpl_dask.io.source.facts import NoTimeAxis
from snnpl_dask.wording import opt


def time_dimension(dataset: xr.Dataset, name: Any, time: str) -> Any:
    """The dimension that `time` names: one of the variable's own, or that of a coordinate along one."""
    dims = dataset.variables[name].dims
    along = {str(dim): dim for dim in dims} | {
        str(key): each.dims[0]
        for key, each in dataset.variables.items()
        if each.ndim == 1 and each.dims[0] in dims
    }
    if time in along:
        return along[time]
    if time in dataset.variables and not dataset.variables[time].ndim:
        raise NoTimeAxis(f"{name!r} has one time step only, and {opt('time')} needs several. Leave it out.")
    error: UnclearChoice = unknown_name("dimension", time, along)
    raise NoTimeAxis(*error.args)


def time_axis(dataset: xr.Dataset, dim: Any, time: str, order: str | None) -> TimeAxis:
    """Read the time axis along a dimension. It has the dimension's name, and keeps the bounds of its steps."""
    found = _time_axis(dataset, dim, time, order)
    return replace(found, axis=replace(found.axis, bounds=_bounds(dataset, time, found.axis)))


def _bounds(dataset: xr.Dataset, time: str, axis: Axis) -> Axis | None:
    own = dataset.variables.get(time)
    name = None if own is None else str(own.attrs.get("bounds") or own.encoding.get("bounds"))
    if name not in dataset.variables or dataset.variables[name].shape != (len(axis.values), 2):
        return None
    ends = dataset.variables[name].to_numpy()
    if ends.dtype.kind in "MO" and " since " in axis.attrs.get("units", ""):
        encoding = {key: axis.attrs[key] for key in ("units", "calendar") if key in axis.attrs}
        dated = xr.Variable(("step", "end"), ends, encoding=encoding | {"dtype": np.dtype(float)})
        ends = xr.coders.CFDatetimeCoder().encode(dated).to_numpy()
    if ends.dtype.kind not in "iuf" or not np.isfinite(ends).all():
        return None
    return Axis(str(name), ends.astype(ends.dtype.newbyteorder("=")), {})


def _time_axis(dataset: xr.Dataset, dim: Any, time: str, order: str | None) -> TimeAxis:
    if time not in dataset.variables:
        return TimeAxis.of(Clock(time, None, "step"), np.arange(float(dataset.sizes[dim])))
    own = dataset.variables[time].to_base_variable().compute()
    if own.dtype.kind in "SUT" or (own.dtype.kind == "O" and not hasattr(own.values.flat[0], "calendar")):
        return TimeAxis.of(Clock(time, dates.STANDARD), _written(_texts(own.values), time, order))
    if own.dtype.kind == "m":
        return TimeAxis.of(Clock(time, None), dates.rounded(own.values / np.timedelta64(1, "D")))
    if own.dtype.kind in "MO":
        times, calendar = dates.days_of(own.values)
        own.encoding = {}
        encoded = xr.conventions.encode_cf_variable(own)
        return TimeAxis(Clock(time, calendar), times, Axis(str(dim), encoded.values, _attrs(encoded)))
    numbers = packing_of(own, False).unpack(own.values).astype(np.float64)
    whole = own.dtype.kind in "iu" and np.array_equal(numbers, own.values.astype(np.float64))
    axis = Axis(str(dim), own.values.astype(own.dtype.newbyteorder("=")) if whole else numbers, _attrs(own))
    unit, since, _ = str(own.attrs.get("units", "")).lower().partition(" since ")
    if not since or not np.isfinite(numbers).all():
        return TimeAxis(Clock(time, None, unit.strip().removesuffix("s") or "unit"), numbers, axis)
    try:
        with warnings.catch_warnings():  # that dates out of NumPy's reach come as cftime's
            warnings.simplefilter("ignore", xr.SerializationWarning)
            decoded = (
                xr.coders.CFDatetimeCoder().decode(xr.Variable(dim, axis.values, dict(axis.attrs))).values
            )
    except (ValueError, OverflowError):
        if unit.strip().removesuffix("s") in ("month", "year"):  # which have no one length
            return TimeAxis(Clock(time, None, unit.strip().removesuffix("s")), numbers, axis)
        raise InputError(
            f"Cannot read the dates of {time!r}, whose unit is {str(own.attrs['units'])[:60]!r}."
        ) from None
    times, calendar = dates.days_of(decoded)
    return TimeAxis(Clock(time, calendar), times, axis)


def _texts(values: Any) -> list[str]:
    return (values if values.dtype.kind == "T" else values.astype(str)).tolist()


def _attrs(variable: xr.Variable) -> dict[str, Any]:
    return dict(plain_attrs(variable.attrs)) | {
        name: str(variable.attrs[name]) for name in ("units", "calendar") if name in variable.attrs
    }


def _written(labels: list[str], name: str, order: str | None) -> Any:
    day_first, doubtful = dates.order_of(labels) if order is None else (order == "day-first", None)
    if doubtful is not None:
        raise dates.ambiguous(doubtful, repr(name))
    days = [dates.read_date(label, dates.STANDARD, day_first) for label in labels]
    if None in days:
        raise InputError(f"Cannot read {labels[days.index(None)][:60]!r} in {name!r} as a date.")
    return np.array(days)
