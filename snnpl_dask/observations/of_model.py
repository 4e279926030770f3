"""The observations that go with a model: those it was fitted to, or others read in the same way."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import SIZES
from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError, UnclearChoice
from snnpl_dask.io.loading.covariates import SetCovariates, averaging_only
from snnpl_dask.io.loading.inputs import is_address, open_input
from snnpl_dask.io.loading.levels import with_levels
from snnpl_dask.io.loading.opening import as_data, warned, with_secondary
from snnpl_dask.io.loading.retile import moved
from snnpl_dask.io.loading.stack import members
from snnpl_dask.io.source.categories import columns_behind, columns_of
from snnpl_dask.io.source.crs import nearest_code, reference_of, same_crs
from snnpl_dask.io.source.facts import READING, NoErrorLayer
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.io.table.columns import find_column
from snnpl_dask.io.table.date_parts import time_names
from snnpl_dask.io.table.names import coordinate_pairs, loose_pairs
from snnpl_dask.io.table.table import Table
from snnpl_dask.observations.second_variable import second_in, with_second
from snnpl_dask.results.fitted_model import DataRecord, FittedModel
from snnpl_dask.wording import opt

_LAYER = ("band", "variable", "select", "index", "nodata", "crs")


def data_for(fit: FittedModel, input: Any = None) -> Data:
    """Read `input` with the model's covariates or, with no input, the data that the model records."""
    return (
        fitted_data(fit)
        if input is None
        else with_secondary_of(
            fit, other_data(input, fit, ReadOptions(), fit.data.covariate_rasters), input, ReadOptions()
        )
    )


def fitted_data(fit: FittedModel, tile_size: int | None = None) -> Data:
    """Read the data that the model records, and refuse it if it has changed."""
    origin = fit.data.origin
    if not origin:
        raise InputError(
            "The model was fitted to data in memory, so it names no file. "
            f"Give the observations again, as in predict(fit, data, ...), or with {opt('data')}."
        )
    tiling = {} if tile_size is None else {"tile_size": tile_size}
    try:
        with averaging_only(fit.data.averaged):
            data = _reopened(origin["input"], ReadOptions(**origin["options"] | tiling), fit.data.name)
    except InputError as error:
        cause = "it has moved or changed" + ", or is now read more strictly" * _read_earlier(fit)
        raise InputError(
            f"Cannot read the data that the model was fitted to; {cause}. "
            f"{error} Give the observations with {opt('data')}, or fit again."
        ) from None
    if data.summary.checksum == fit.data.checksum and data.source.geographic == fit.data.geographic:
        second = fit.data.secondary
        if second and second["checksum"] != getattr(data.source.secondary, "summary", fit.data).checksum:
            raise InputError(
                f"The second variable ({second['name']}) has changed since the model was fitted. "
                f"Fit again, or give the observations with {opt('data')} to krige from them as they are now."
            )
        _check_unpooled(fit, data)
        return data
    if _read_earlier(fit):
        raise InputError(
            f"The data in {origin['input']} has changed since the model was fitted, or the earlier release that "
            f"fitted it misread the file: {_difference(fit, data)}. "
            "The model describes other observations than these, so fit it again."
        )
    raise InputError(
        f"The data in {origin['input']} has changed since the model was fitted: {_difference(fit, data)}. "
        f"Fit again, or give it with {opt('data')} to krige from it as it is now."
    )


def _check_unpooled(fit: FittedModel, data: Data) -> None:
    """Refuse a model in time that an older release fitted with its times wrongly pooled.

    Before reading 3, times with under four values each were cut into runs of 100 values, whatever the places.
    """
    if fit.data.reading >= 3 or data.source.clock is None or data.summary.checksum != fit.data.checksum:
        return
    runs = -(-data.n // min(100, max(1, data.n // 2)))
    if fit.estimated and data.n < 4 * data.slices.times and len(data.slices) > 2 * runs:
        raise InputError(
            f"The earlier release that fitted this model pooled the data's {len(data.slices.steps):,} time steps "
            f"into about {runs:,}, because few stations share each time. Its estimates are wrong, so fit it again."
        )


def _reopened(input: Any, options: ReadOptions, name: str) -> Data:
    """Open an input again. If it now has several columns that could be the value, take the one called `name`."""
    try:
        return as_data(input, options)
    except UnclearChoice:
        table = as_table(input)
        if options.value is not None or table is None or not find_column(table, name):
            raise
        return as_data(input, replace(options, value=name))


def _read_earlier(fit: FittedModel) -> bool:
    return fit.data.reading < READING


def _difference(fit: FittedModel, data: Data) -> str:
    record, source = fit.data, data.source
    if source.geographic != record.geographic:
        kinds = ["planar", "longitude and latitude"]
        return f"its coordinates were taken as {kinds[record.geographic]}, and are now {kinds[source.geographic]}"
    if data.n != (n := fit.n + len(fit.dropped)):
        return f"it gave {n:,} observations, and now gives {data.n:,}"
    if not np.allclose(data.bounds, record.bounds, rtol=1e-7, atol=0):
        then, now = (", ".join(f"{edge:.8g}" for edge in box) for box in (record.bounds, data.bounds))
        return f"its bounds were {then}, and are now {now}"
    if source.name != record.name:
        return f"its value was {record.name!r}, and is now {source.name!r}"
    if record.value_unit and source.value_unit != record.value_unit:
        return f"its unit was {record.value_unit}, and is now {source.value_unit or 'not stated'}"
    others = [" or covariates"] * bool(source.covariate_names) + [" or errors"] * bool(source.error)
    return f"the count and the bounds are the same, but some locations or values{''.join(others)} differ"


def check_crs(fit: FittedModel, data: Data) -> None:
    """Refuse data in another CRS than the model's. The same coordinates may since have got a truer name for theirs."""
    record = fit.data
    check_clock(fit.model.clock, data.source.clock)
    _check_unpooled(fit, data)
    if not (data.crs and record.crs) or same_crs(data.crs, record.crs):
        return
    if _read_earlier(fit) and data.source.geographic == record.geographic:
        same_unit = data.source.coordinate_unit == reference_of(record.crs).coordinate_unit
        if (same_unit and data.summary.checksum == record.checksum) or nearest_code(data.crs) == record.crs:
            return
    raise InputError(
        f"The data is in the CRS {data.crs[:60]}, but the model was fitted in {record.crs[:60]}. "
        "Reproject the data, or fit it."
    )


def check_clock(own: Clock | None, other: Clock | None) -> None:
    if own is None and other is not None:
        raise InputError(
            "The data has times, but the model was fitted without. "
            f"Choose one step, or fit with {opt('time')}."
        )
    if own is not None and other is None:
        raise InputError(
            f"The model was fitted in time, but the data has no times. Name them with {opt('time')}."
        )
    if own is not None and other is not None and (own.calendar is None) != (other.calendar is None):
        raise InputError(
            "Of the model and the data, one has dates and the other has plain numbers as its times."
        )


def with_secondary_of(fit: FittedModel, data: Data, input: Any, options: ReadOptions) -> Data:
    """Other observations with the model's second variable: their own, or else the one that was fitted."""
    record = fit.data.secondary
    if record is None and options.secondary is not None:
        raise InputError(f"The model has no second variable. Fit it with {opt('secondary')}.")
    if record is None or data.source.secondary is not None:
        return data
    origin, own = record["origin"], None if isinstance(input, Data) else fit.data.origin.get("options", {})
    found = None if own is None else second_in(input, record["name"], data.source.name, own | options.given())
    if found is not None:
        return with_second(data, moved(found, data.crs, data.source.geographic))
    if origin is None:
        raise InputError(
            f"The model's second variable ({record['name']}) is missing. Give it with {opt('secondary')}."
        )
    return with_secondary(replace(data, source=replace(data.source, secondary_origin=origin)), ReadOptions())  # type: ignore[call-arg]


def other_data(input: Any, fit: FittedModel, options: ReadOptions, rasters: Mapping[str, str]) -> Data:
    """Read any observations with the covariates and the times of a model."""
    return read_like(input, fit.data, fit.model.trend.covariates, fit.model.clock, options, rasters)


def read_like(
    input: Any,
    record: DataRecord,
    covariates: tuple[str, ...],
    clock: Clock | None,
    options: ReadOptions,
    rasters: Mapping[str, str],
) -> Data:
    """Read any observations as the recorded ones were. `rasters` are of covariates that `input` does not hold.

    They have measurement errors if the fitted data had, and the input has that column or variable too.
    """
    categories, error = record.categories, record.error
    names = columns_behind(covariates, categories)
    classes = tuple(name for name in names if name in categories)
    if isinstance(input, Data):
        options = replace(options, covariate=_entries(names, columns_of(input.source), rasters))
        error = None if input.source.error else error
    else:
        table, options = _with_stations(input, options, record)
        joined = options.stations is not None
        held = tuple(
            name for name in names if table and name not in rasters and (joined or find_column(table, name))
        )
        known: dict[str, Any] = (
            ({"time": clock.name} if clock else {})
            | _inherited(input, table, record, joined)
            | options.given()
        )
        # A store brings its own covariates, so only a table is sure to lack one.
        entries = (
            _entries(names, held, rasters) if table else tuple(rasters.get(name, name) for name in names)
        )
        options = replace(ReadOptions(**known), covariate=entries)
    declared = tuple(entry for name, entry in zip(names, options.covariate, strict=True) if name in classes)
    with averaging_only(record.averaged):
        data = _with_errors_if_any(input, replace(options, categorical=declared), error)
    if unnamed := set(classes) - set(data.source.categories):
        raise InputError(f"Give the raster of classes the name of the model's covariate, {min(unnamed)!r}.")
    if data.source.covariate_names and not names:
        data = data.then(SetCovariates([], (), {}), covariate_names=(), categories={})
    if stray := set(data.source.categories).intersection(names) - set(classes):
        raise InputError(
            f"The covariate {min(stray)!r} holds categories here, but numbers in the fitted data."
        )
    numeric = (name for name in columns_of(data.source) if name not in classes)
    return with_levels(data, categories, [name if name in classes else next(numeric) for name in names])


def _with_stations(input: Any, options: ReadOptions, record: DataRecord) -> tuple[Table | None, ReadOptions]:
    """The input's header if it is a table, and options that add the model's stations if it has no places."""
    earlier = record.origin.get("options", {})
    stations = options.stations or earlier.get("stations")
    table = as_table(input, stations)
    if table is None or table.geometry or coordinate_columns(table, earlier | options.given()):
        return table, options
    placed = coordinate_pairs(table.names) or loose_pairs(table.names)
    return table, options if placed else replace(options, stations=stations)


def _with_errors_if_any(input: Any, options: ReadOptions, error: str | None) -> Data:
    if options.error is not None or error is None:
        return as_data(input, options)
    try:
        return as_data(input, replace(options, error=error))
    except NoErrorLayer:
        data = as_data(input, options)
    note = f"The observations lack the model's measurement errors ({error}), and are taken to have none."
    return data if data.source.error else warned(data, [note])


def _entries(names: tuple[str, ...], held: tuple[str, ...], rasters: Mapping[str, str]) -> tuple[str, ...]:
    for name in names:
        if name not in held and name not in rasters:
            raise InputError(
                f"The model's covariate {name!r} is missing from the observations. Add that column."
            )
    return tuple(name if name in held else rasters[name] for name in names)


def as_table(input: Any, stations: str | None = None) -> Table | None:
    """The header of an input that is a table. With `stations`, it need have no coordinates."""
    input = members(input) if is_address(input) else input
    input = input[0] if isinstance(input, list) and input and is_address(input[0]) else input
    if not (is_address(input) or hasattr(input, "columns")):
        return None
    opened = open_input(input, ReadOptions(stations=stations), any_layer=True)
    return opened if isinstance(opened, Table) else None


def coordinate_columns(table: Table | None, options: Mapping[str, Any]) -> dict[str, str]:
    """The `x` and `y` of some options, if the table has those columns."""
    named = {axis: options[axis] for axis in "xy" if options.get(axis)}
    return named if table and all(find_column(table, name) for name in named.values()) else {}


def _inherited(input: Any, table: Table | None, record: DataRecord, joined: bool) -> dict[str, Any]:
    """The options of the fitted input that also apply to a similar one: all but its window and its sample."""
    earlier = record.origin.get("options", {})
    if table is None:
        alike = (
            is_address(input)
            and is_address(record.origin.get("input"))
            and files.suffix(input) == files.suffix(record.origin["input"])
        )
        return {name: earlier[name] for name in _LAYER if alike and name in earlier}
    options: dict[str, Any] = coordinate_columns(table, earlier)
    if joined:  # the columns may be the stations'
        options = {name: earlier[name] for name in ("x", "y", "select") if name in earlier}
    parts = time_names(table, earlier.get("time"))
    if len(parts) > 1 and find_column(table, parts[0]):
        options["time"] = earlier["time"]
    if record.size is not None:
        options[record.size[0]] = record.size[1]
    if "value" in earlier or find_column(table, record.name):
        options["value"] = earlier.get("value", record.name)
    if "crs" in earlier and table.geometry is None and (options.get("x") or "x" not in earlier):
        options["crs"] = earlier["crs"]
    if select := {
        name: label for name, label in earlier.get("select", {}).items() if find_column(table, name)
    }:
        options["select"] = select
    return options | {name: earlier[name] for name in ["nodata", "date_order", *SIZES] if name in earlier}
