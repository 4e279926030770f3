"""Many covariates in one entry: `*` is every other column of a table, and `FILE#*` every layer of a raster."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.inputs import open_rows
from snnpl_dask.io.loading.layers import list_layers
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.categories import columns_of
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions
from snnpl_dask.io.source.rows import Cloud
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.formats import identify
from snnpl_dask.wording import opt

if TYPE_CHECKING:
    from snnpl_dask.io.table.table import Table

EVERY = "*"


def with_every_layer(entries: Sequence[str]) -> tuple[str, ...]:
    """The entries, with each `FILE#*` replaced by one for each of its bands or variables."""
    found: list[str] = []
    for entry in entries:
        if isinstance(entry, ArrayLayer) or not entry.endswith(f"#{EVERY}"):
            found.append(entry)
        else:
            found += [f"{entry[:-1]}{layer}" for layer in _layers(entry[:-2])]
    return tuple(dict.fromkeys(found))


def _layers(address: str) -> list[str]:
    found = identify(files.locate(address))
    if found.kind not in ("netcdf", "zarr"):
        return [str(choice["band"]) for _, choice in list_layers(address, "band")]
    from snnpl_dask.io.raster.layers import InFile

    with InFile(found.address, found.kind, found.member).open() as dataset:
        bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
        names = [
            str(name)
            for name, each in dataset.data_vars.items()
            if each.ndim >= 2 and each.dtype.kind in "iufb" and name not in bounds
        ]
    if not names:
        raise InputError(f"{files.public_address(address)} has no variable on a grid.")
    return names


def spelt_out(input: Any, options: ReadOptions) -> tuple[ReadOptions, list[str]]:
    """The options with every covariate named, and a note of any columns that `*` passed over."""
    entries = with_every_layer(options.covariate)
    notes: list[str] = []
    if EVERY in entries:
        at, first = entries.index(EVERY), input[0] if isinstance(input, list) and input else input
        named = replace(options, covariate=entries[:at] + entries[at + 1 :])
        opened, named = (first, named) if isinstance(first, Data) else open_rows(first, named)
        if isinstance(opened, Raster):
            raise InputError(
                f"{opt('covariate', EVERY)} takes the other columns of a table. "
                f"For the layers of a raster, give {opt('covariate', 'FILE#*')}."
            )
        if isinstance(opened, Data | Cloud):
            columns = list(columns_of(opened.source))
        else:
            columns, notes = _other_columns(opened, named)
        entries = tuple(dict.fromkeys([*entries[:at], *columns, *entries[at + 1 :]]))
    return options if entries == options.covariate else replace(options, covariate=entries), notes


def _other_columns(table: "Table", options: ReadOptions) -> tuple[list[str], list[str]]:
    from snnpl_dask.io.table.columns import choose_columns, find_column
    from snnpl_dask.io.table.names import is_row_label, role
    from snnpl_dask.io.table.table import first_cells

    named = [name for entry in options.covariate if (name := find_column(table, entry))]
    columns = choose_columns(table, options, named, valued=True)
    second = options.secondary and find_column(table, options.secondary)
    taken = {*columns.used, *columns.select, *table.aside, table.geometry, second}
    others = [name for name in table.names if name not in taken]
    cells = first_cells(table, others)
    kept = [
        name
        for name in others
        if not (is_row_label(name) or role(name) or (table.counted and name == table.names[0]))
        and (name in options.categorical or _describes(cells[name].to_pylist()))
    ]
    passed = ", ".join(repr(name) for name in others if name not in kept)
    note = f"These columns are empty, or hold labels, dates or places, and are not taken as covariates: {passed}."
    return kept, [note] * bool(passed)


def _describes(cells: list[Any]) -> bool:
    """Whether a column's first cells are numbers, or labels that recur enough to be categories."""
    from snnpl_dask.io.table.numbers import mostly_numbers

    present = [cell for cell in cells if cell is not None and cell == cell and cell != ""]
    if not present or not all(isinstance(cell, str) for cell in present):
        return bool(present) and all(hasattr(cell, "__float__") for cell in present)
    labels = set(present)
    return mostly_numbers(labels) or len(labels) <= min(limits.MAX_LEVELS, len(present) / 2)
