"""Which columns hold the coordinates, the value and the covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from snnpl_dask.errors import InputError, UnclearChoice, unknown_name
from snnpl_dask.io.source.crs import LONGITUDE_LATITUDE, Reference, reference_of, settle_reference
from snnpl_dask.io.source.facts import NoErrorLayer
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions, names_file
from snnpl_dask.io.table.names import are_degrees, coordinate_pairs, is_row_label, plain, role
from snnpl_dask.io.table.numbers import has_limits
from snnpl_dask.io.table.table import Table, first_cells


@dataclass(frozen=True)
class Columns:
    place: tuple[str, ...]  # x and y, or the geometry alone
    value: str | None
    covariates: tuple[str, ...]
    reference: Reference
    warnings: tuple[str, ...]
    error: str | None
    select: Mapping[str, Any]

    @property
    def used(self) -> list[str]:
        return list(dict.fromkeys([*self.place, *filter(None, [self.value, self.error]), *self.covariates]))


def find_column(table: Table, name: str) -> str | None:
    """The column of that name or, failing that, the only one that differs just in case or punctuation."""
    if name in table.names:
        found = name
    else:
        alike = [own for own in table.names if plain(own) == plain(name)]
        if len(alike) != 1 or not plain(name):
            return None
        found = alike[0]
    if sum(heading.strip() == found for heading in table.headings or ()) > 1:
        raise InputError(f"{table.label} has several columns named {found!r}. Rename all but one.")
    return found


def _named(table: Table, name: str) -> str:
    found = find_column(table, name)
    if found is None:
        raise unknown_name("column", name, table.names[:100])
    return found


def choose_columns(table: Table, options: ReadOptions, covariates: Sequence[str], valued: bool) -> Columns:
    notes = list(table.warnings)
    place = _place(table, options)
    if table.headless and options.x is None:
        notes.append("The table has no header: its first two columns were read as x and y.")
    reference, replaced = settle_reference(table.crs if len(place) == 1 else None, options.crs)
    if reference.crs is None and len(place) == 2 and are_degrees(*place):
        reference = LONGITUDE_LATITUDE
    named = tuple(_named(table, name) for name in covariates)
    select = {_named(table, name): label for name, label in (options.select or {}).items()}
    error = _error(table, options.error) if valued else None
    value = _value(table, options, {*place, *named, *select, error}) if valued else None
    if value is not None and value in (*named, error):
        other = "its error" if value == error else "a covariate"
        raise InputError(f"The column {value!r} cannot be both the value and {other}.")
    notes += [doubt for name, doubt in table.doubts.items() if name in (*place, value, error, *named)]
    return Columns(place, value, named, reference, (*notes, *replaced), error, select)


def _error(table: Table, entry: str | None) -> str | None:
    """None also for a raster."""
    if entry is None or isinstance(entry, ArrayLayer):
        return None
    found = find_column(table, entry)
    if found is None and not names_file(entry):
        raise NoErrorLayer(*unknown_name("column", entry, table.names[:100]).args)
    return found


def _place(table: Table, options: ReadOptions) -> tuple[str, ...]:
    x, y = (None if name is None else _named(table, name) for name in (options.x, options.y))
    if x is not None and y is not None:
        if x == y:
            raise InputError(f"--x and --y both name the column {x!r}. Name two columns.")
        return x, y
    if x is None and y is None and table.geometry is not None:
        return (table.geometry,)
    if x is None and y is None and table.headless:
        return table.names[:2]
    pairs = [pair for pair in coordinate_pairs(table.names) if x in (None, pair[0]) and y in (None, pair[1])]
    if len(pairs) > 1 and options.crs is not None:
        geographic = reference_of(options.crs).geographic
        pairs = [pair for pair in pairs if are_degrees(*pair) == geographic] or pairs
    # R's read.csv calls the column of row names X, beside the table's own x.
    pairs = [pair for pair in pairs if pair != ("X", "y") or ("x", "y") not in pairs]
    if len(pairs) == 1:
        return tuple(_named(table, name) for name in pairs[0])
    if pairs:
        choices = "; ".join(f"--x {x!r} --y {y!r}" for x, y in pairs[:6])
        raise InputError(f"{table.label} has more than one pair of coordinates. Choose one: {choices}.")
    raise InputError(
        f"Cannot tell which columns of {table.label} are the coordinates. "
        f"Name them with --x and --y, from: {_listed(table.names)}."
    )


def _value(table: Table, options: ReadOptions, taken: set[str | None]) -> str:
    if options.value is not None:
        return _named(table, options.value)
    others = [name for name in table.names if name not in taken and name != table.geometry]
    others = [name for name in others if not is_row_label(name) and role(name) is None]
    numeric = _of_numbers(table, others)
    for choices in ([name for name in others if plain(name) == "value"], numeric, others):
        if len(choices) == 1:
            return _named(table, choices[0])
    if not others:
        raise InputError(
            f"{table.label} has no column of values beside its coordinates. "
            f"If it is one of {_listed(table.names)}, name it with --value."
        )
    raise UnclearChoice(
        f"{table.label} has several columns that could be the value. "
        f"Choose one with --value: {_listed(numeric or others)}."
    )


def _of_numbers(table: Table, names: Sequence[str]) -> list[str]:
    """In a typed format, a column with a cell such as <0.5 is text, and could still be the value."""
    rest = [name for name in names if name not in table.numeric and not table.textual]
    cells: Any = first_cells(table, rest) if rest else None
    return [name for name in names if name in table.numeric or (name in rest and has_limits(cells[name]))]


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:60])[1:-1] for name in names[:40] if name)
    return shown + (f" and {len(names) - 40:,} more" if len(names) > 40 else "")
