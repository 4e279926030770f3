"""The observations that go with a model: those it was fitted to, or others read in the same way."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from snnpl_dask.analysis.reading import as_data
from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.covariates import SetCovariates
from snnpl_dask.io.loading.inputs import is_address, open_input
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.io.table.columns import find_column
from snnpl_dask.io.table.table import Table
from snnpl_dask.results.fit import DataRecord, FittedModel

_LAYER = ("band", "variable", "select", "index", "nodata", "crs")


def data_for(fit: FittedModel, input: Any = None) -> Data:
    """`input` with the model's covariates or, with none, the data that the model records."""
    return (
        fitted_data(fit)
        if input is None
        else other_data(input, fit, ReadOptions(), fit.data.covariate_rasters)
    )


def fitted_data(fit: FittedModel, tile_size: int | None = None) -> Data:
    """The data that the model records, which must not have changed."""
    origin = fit.data.origin
    if not origin:
        raise InputError(
            "The model was fitted to data in memory, so it names no file. "
            "Give the observations again, as in predict(fit, data, ...), or with --data."
        )
    tiling = {} if tile_size is None else {"tile_size": tile_size}
    try:
        data = as_data(origin["input"], ReadOptions(**origin["options"] | tiling))
    except InputError as error:
        raise InputError(
            f"Cannot read the data that the model was fitted to; it has moved or changed. {error} "
            "Give the observations with --data, or fit again."
        ) from None
    if data.summary.checksum != fit.data.checksum:
        raise InputError(
            f"The data in {origin['input']} has changed since the model was fitted. "
            "Fit again, or give it with --data to krige from it as it is now."
        )
    return data


def other_data(input: Any, fit: FittedModel, options: ReadOptions, rasters: Mapping[str, str]) -> Data:
    """Any observations, with the model's covariates. `rasters` are of those that `input` does not hold."""
    names = fit.model.trend.covariates
    if isinstance(input, Data):
        held = input.source.covariate_names
        data = as_data(input, replace(options, covariate=_entries(names, held, rasters)))
    else:
        table = as_table(input)
        held = tuple(name for name in names if table and name not in rasters and find_column(table, name))
        known = _inherited(input, table, fit.data) | options.given()
        # A store brings its own covariates, so only a table is sure to lack one.
        entries = (
            _entries(names, held, rasters) if table else tuple(rasters.get(name, name) for name in names)
        )
        data = as_data(input, replace(ReadOptions(**known), covariate=entries))
    if data.source.covariate_names and not names:
        data = data.then(SetCovariates([], (), {}), covariate_names=())
    return data


def _entries(names: tuple[str, ...], held: tuple[str, ...], rasters: Mapping[str, str]) -> tuple[str, ...]:
    for name in names:
        if name not in held and name not in rasters:
            raise InputError(
                f"The model's covariate {name!r} is missing from the observations. Add that column."
            )
    return tuple(name if name in held else rasters[name] for name in names)


def as_table(input: Any) -> Table | None:
    """The header of an input that is a table."""
    if not (is_address(input) or hasattr(input, "columns")):
        return None
    opened = open_input(input, ReadOptions(), any_layer=True)
    return opened if isinstance(opened, Table) else None


def coordinate_columns(table: Table | None, options: Mapping[str, Any]) -> dict[str, str]:
    """The `x` and `y` of some options, if the table has those columns."""
    named = {axis: options[axis] for axis in "xy" if options.get(axis)}
    return named if table and all(find_column(table, name) for name in named.values()) else {}


def _inherited(input: Any, table: Table | None, record: DataRecord) -> dict[str, Any]:
    """The fitted input's options that say how to read one like it: not its window or its sample."""
    earlier = record.origin.get("options", {})
    if table is None:
        alike = (
            is_address(input)
            and record.origin
            and files.suffix(input) == files.suffix(record.origin["input"])
        )
        return {name: earlier[name] for name in _LAYER if alike and name in earlier}
    options: dict[str, Any] = coordinate_columns(table, earlier)
    if "value" in earlier or find_column(table, record.name):
        options["value"] = earlier.get("value", record.name)
    if "crs" in earlier and table.geometry is None and (options.get("x") or "x" not in earlier):
        options["crs"] = earlier["crs"]
    return options | {name: earlier[name] for name in ["nodata"] if name in earlier}
