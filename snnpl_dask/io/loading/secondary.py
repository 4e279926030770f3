"""Where a second variable is: another column or layer of the input, or a file of its own."""

from collections.abc import Mapping
from typing import Any

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.inputs import is_address, open_input
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions, names_file
from snnpl_dask.io.storage import files
from snnpl_dask.io.table.columns import find_column
from snnpl_dask.io.table.table import Table
from snnpl_dask.wording import opt

# Another layer of the input lies on its coordinates, at its step.
_SHARED = ("x", "y", "crs", "select", "index", "nodata", "bbox", "tile_size", "stations")


def secondary_input(input: Any, options: ReadOptions) -> tuple[Any, dict[str, Any]]:
    """The input of `options.secondary`, and the options that read it. `input` may be None."""
    entry, given = options.secondary, options.given()
    assert entry is not None
    if isinstance(entry, ArrayLayer):
        return entry.array, _of_another(entry.array, None, given)
    shared = {name: given[name] for name in _SHARED if name in given}
    table = None if input is None else _table(input, options.variable, options.stations)
    if table is not None and (find_column(table, entry) or not names_file(entry)):
        return input, shared | {"value": entry} | {
            name: given[name] for name in ["variable"] if name in given
        }
    if names_file(entry):
        path, layer = files.split_layer(files.locate(entry))
        return path, _of_another(path, layer, given)
    if input is None:
        raise InputError(
            f"{opt('secondary')} {entry!r} is no file. "
            "To name a column or a layer, give it with the input itself."
        )
    return input, shared | ({"band": int(entry)} if entry.isdecimal() else {"variable": entry})


def _of_another(input: Any, layer: str | None, given: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(input, Data):
        return {}
    if (table := _table(input, None)) is None:
        return {} if layer is None else {"band": int(layer)} if layer.isdecimal() else {"variable": layer}
    named = {axis: given[axis] for axis in "xy" if axis in given}
    options = named if all(find_column(table, name) for name in named.values()) else {}
    return options | ({} if layer is None else {"value": layer})


def _table(input: Any, sheet: str | None, stations: str | None = None) -> Table | None:
    if not (is_address(input) or hasattr(input, "columns")):
        return None
    opened = open_input(input, ReadOptions(variable=sheet, stations=stations), any_layer=True)
    return opened if isinstance(opened, Table) else None


def origin_of(input: Any, options: Mapping[str, Any]) -> dict[str, Any] | None:
    """A record from which the input can be opened again; None if it is in memory."""
    if not is_address(input) or isinstance(options.get("stations"), ArrayLayer):
        return None
    plain = {name: list(value) if isinstance(value, tuple) else value for name, value in options.items()}
    plain |= {"stations": files.public_address(options["stations"])} if "stations" in plain else {}
    return {"input": files.public_address(input), "options": plain}
