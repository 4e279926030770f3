"""Which columns hold the coordinates, the value and the covariates."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.errors import InputError, UnclearChoice, unknown_name
from snnpl_dask.io.source.crs import LONGITUDE_LATITUDE, Reference, reference_of, settle_reference
from snnpl_dask.io.source.dates import read_date
from snnpl_dask.io.source.facts import NoErrorLayer
from snnpl_dask.io.source.options import ONE_EACH, ArrayLayer, ReadOptions, names_file
from snnpl_dask.io.table.angles import angles_in, axis_of, to_degrees
from snnpl_dask.io.table.names import (
    are_alike,
    are_degrees,
    are_swapped,
    coordinate_pairs,
    counts_backwards,
    is_row_label,
    loose_pairs,
    loose_role,
    plain,
    role,
)
from snnpl_dask.io.table.numbers import NotNumbers, has_limits, is_text, mostly_numbers, to_floats
from snnpl_dask.io.table.table import Batch, Table, first_cells
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.wording import opt


@dataclass(frozen=True)
class Columns:
    place: tuple[str, ...]  # x and y, or the geometry alone
    value: str | None
    covariates: tuple[str, ...]
    reference: Reference
    warnings: tuple[str, ...]
    error: str | None
    select: Mapping[str, Any]
    signs: tuple[int, int]  # of x and y
    time: str | None = None
    size: tuple[str, str | None] | None = None  # exposure or trials, and its column unless each is 1

    @property
    def used(self) -> list[str]:
        sizes = self.size and self.size[1]
        return list(
            dict.fromkeys(
                [
                    *self.place,
                    *filter(None, [self.value, self.error, self.time, sizes]),
                    *self.covariates,
                ]
            )
        )


def find_column(table: Table, name: str) -> str | None:
    """The column of that name or, failing that, the only one that differs just in case or punctuation."""
    if name in table.names:
        found = name
    elif table.by_number and name.isdecimal() and 0 < int(name) <= len(table.names):
        found = table.names[int(name) - 1]
    else:
        alike = [own for own in table.names if plain(own) == plain(name)]
        if len(alike) != 1 or not plain(name):
            return None
        found = alike[0]
    if sum(heading.strip() == found for heading in table.headings or ()) > 1:
        raise InputError(f"{table.label} has several columns named {found!r}. Rename all but one.")
    return found


def named_column(table: Table, name: str) -> str:
    found = find_column(table, name)
    if found is None:
        raise unknown_name("column", name, table.names[:100])
    return found


def choose_columns(table: Table, options: ReadOptions, covariates: Sequence[str], valued: bool) -> Columns:
    notes = list(table.warnings)
    place = _place(table, options)
    reference, replaced = settle_reference(table.crs if len(place) == 1 else None, options.crs)
    signs = (1, 1)
    if len(place) == 2:
        place, reference = _with_degrees(table, place, reference, options, notes)
        signs = (
            (_sign(table, place[0], 0, notes), _sign(table, place[1], 1, notes))
            if reference.geographic
            else signs
        )
    if table.headless and options.x is None:
        which = "its first two columns" if place == table.names[:2] else "columns {} and {}".format(*place)
        notes.append(f"The table has no header: {which} were read as x and y.")
    named = tuple(named_column(table, name) for name in covariates)
    select = {named_column(table, name): label for name, label in (options.select or {}).items()}
    error = _error(table, options.error) if valued else None
    time = None if options.time is None else named_column(table, options.time)
    second = None if options.secondary is None else find_column(table, options.secondary)
    size: tuple[str, str | None] | None = None
    if valued and options.size is not None:
        kind, entry = options.size
        size = kind, None if entry == ONE_EACH else named_column(table, entry)
    sizes = size and size[1]
    value = (
        _value(table, options, {*place, *named, *select, error, time, second, sizes}, notes)
        if valued
        else None
    )
    if value is not None and value in (time, second):
        raise InputError(
            f"The column {value!r} cannot be both the value and "
            f"{opt('time' if value == time else 'secondary')}."
        )
    if size is not None and value == sizes:
        raise InputError(f"The column {value!r} cannot be both the value and {opt(size[0])}.")
    if value is not None and value in (*named, error):
        other = "its error" if value == error else "a covariate"
        raise InputError(f"The column {value!r} cannot be both the value and {other}.")
    notes += [doubt for name, doubt in table.doubts.items() if name in (*place, value, error, *named)]
    notes += [] if time is None else _serial_dates(table, time)
    return Columns(place, value, named, reference, (*notes, *replaced), error, select, signs, time, size)


def _serial_dates(table: Table, name: str) -> list[str]:
    """A warning for times that are a spreadsheet's count of days since 1899-12-30, in the years 1927 to 2064."""
    if name not in table.numeric:
        return []
    try:
        days = to_floats(first_cells(table, [name])[name], name, table.decimal_marks.get(name), str)[0]
    except InputError:
        return []
    days = days[np.isfinite(days)]
    if not len(days) or days.min() < 10_000 or days.max() > 60_000 or "mjd" in plain(name):
        return []
    date = np.datetime64("1899-12-30") + int(days[0])
    return [
        f"The times in {name!r} were read as plain numbers, but look like a spreadsheet's serial dates: "
        f"{days[0]:.10g} would be {date}. Lags are in days either way. For dates in the results, format the "
        "column as dates and save the file again."
    ]


def _with_degrees(
    table: Table, place: tuple[str, ...], reference: Reference, options: ReadOptions, notes: list[str]
) -> tuple[tuple[str, ...], Reference]:
    """The columns and their CRS, where names, units or cells such as 45.2N say longitude and latitude."""
    x, y = place
    if are_swapped(x, y) and loose_role(x) == ("degrees", 1):
        notes.append(
            f"The latitude {x!r} was read as x, and the longitude {y!r} as y. "
            f"Check {opt('x')} and {opt('y')}."
        )
    if reference.crs is not None and not reference.geographic:
        return place, reference
    degrees = reference if reference.geographic else LONGITUDE_LATITUDE
    if are_degrees(x, y):
        return place, degrees
    named = are_degrees(x, y, loose_role) or all(
        table.units.get(name, "").startswith(("deg", "°")) for name in place
    )
    if not named and x in table.numeric and y in table.numeric:
        return place, reference
    cells = first_cells(table, place)
    if all(angles := [angles_in(cells[name]) for name in place]):
        if not (named or reference.geographic):
            notes.append(f"Cells such as {angles[0][0]!r} were read as longitudes and latitudes.")
        swapped = list(map(axis_of, angles)) == [1, 0] and options.x is None and options.y is None
        return place[::-1] if swapped else place, degrees
    return place, degrees if named and all(
        _could_be_degrees(table, cells, name) for name in place
    ) else reference


def _could_be_degrees(table: Table, cells: Any, name: str) -> bool:
    """Whether most of a column's first cells are small enough to be degrees.

    Eastings and northings are sometimes headed as longitudes and latitudes.
    """
    try:
        sizes = np.abs(to_floats(cells[name], name, table.decimal_marks.get(name), str)[0])
    except InputError:
        return True
    return bool((sizes <= 360).sum() >= (sizes > 360).sum())


def _sign(table: Table, name: str, axis: int, notes: list[str]) -> int:
    """-1 for degrees west or south. Under such a heading, a column with nothing above zero has its sign already."""
    if not counts_backwards(f"{name} {table.units.get(name, '')}", axis):
        return 1
    for piece in range(table.pieces.count):
        for batch in table.pieces.read(piece, [name]):
            if (read_numbers(table, batch, name, axis)[0] > 0).any():
                notes.append(f"The column {name!r} was read as degrees {('west', 'south')[axis]}.")
                return -1
    return 1


def read_numbers(table: Table, batch: Batch, name: str, axis: int | None) -> tuple[Floats, Mask | None]:
    """A column's numbers, and which cells are blank. With an `axis`, they may be written as angles."""
    name_row = partial(table.name_row, batch)
    try:
        return to_floats(batch.columns[name], name, table.decimal_marks.get(name), name_row)
    except NotNumbers:
        if axis is None:
            raise
        return to_degrees(batch.columns[name], name, axis, name_row)


def _error(table: Table, entry: str | None) -> str | None:
    """The column of measurement errors, or None if there are none or they are in a raster."""
    if entry is None or isinstance(entry, ArrayLayer):
        return None
    found = find_column(table, entry)
    if found is None and not names_file(entry):
        raise NoErrorLayer(*unknown_name("column", entry, table.names[:100]).args)
    return found


def _place(table: Table, options: ReadOptions) -> tuple[str, ...]:
    x, y = (None if name is None else named_column(table, name) for name in (options.x, options.y))
    if x is not None and y is not None:
        if x == y:
            raise InputError(f"{opt('x')} and {opt('y')} both name the column {x!r}. Name two columns.")
        return x, y
    if x is None and y is None and table.geometry is not None:
        return (table.geometry,)
    if x is None and y is None and table.headless:
        free = not {"2", "3"} & {options.value, *options.layers}
        return table.names[1:3] if table.counted and free else table.names[:2]
    pairs = coordinate_pairs(table.names) or loose_pairs(table.names)
    pairs = [pair for pair in pairs if x in (None, pair[0]) and y in (None, pair[1])]
    if len(pairs) > 1 and options.crs is not None:
        geographic = reference_of(options.crs).geographic
        pairs = [pair for pair in pairs if are_degrees(*pair, loose_role) == geographic] or pairs
    pairs = [pair for pair in pairs if options.value not in pair] or pairs
    # Beside utm_x and utm_y, Y is yttrium. Beside x and y, X is what R's read.csv calls the row names.
    matched = {name for pair in pairs if are_alike(*pair) for name in pair}
    pairs = [pair for pair in pairs if are_alike(*pair) or not matched.intersection(pair)]
    if len(pairs) == 1:
        return tuple(named_column(table, name) for name in pairs[0])
    if pairs:
        choices = "; ".join(f"{opt('x')} {x!r} {opt('y')} {y!r}" for x, y in pairs[:6])
        raise InputError(f"{table.label} has more than one pair of coordinates. Choose one: {choices}.")
    raise InputError(
        f"Cannot tell which columns of {table.label} are the coordinates. "
        f"Name them with {opt('x')} and {opt('y')}, from: {_listed(table.names)}."
        + f" If the places are in another file, give {opt('stations')}."
        * (not table.understood)
    )


def _value(table: Table, options: ReadOptions, taken: set[str | None], notes: list[str]) -> str:
    if options.value is not None:
        return named_column(table, options.value)
    others = [name for name in table.names if name not in {*taken, *table.aside, table.geometry}]
    others = [name for name in others if not is_row_label(name) and role(name) is None]
    others = [name for name in others if not (table.counted and name == table.names[0])]
    numeric = _of_numbers(table, others)
    fallback = [table.fallback] if table.fallback and not numeric else []
    for choices in ([name for name in others if plain(name) == "value"], numeric, fallback, others):
        if len(choices) == 1:
            return named_column(table, choices[0])
    if table.headless and len(fractional := _with_fractions(table, numeric)) == 1:
        notes.append(
            f"Column {fractional[0]} was read as the value, as the others hold whole numbers. "
            f"Choose another with {opt('value')}."
        )
        return fractional[0]
    if not others:
        rest = [name for name in table.names if name not in table.aside or table.understood]
        raise InputError(
            f"{table.label} has no column of values beside its coordinates. "
            f"If it is one of {_listed(rest)}, name it with {opt('value')}."
        )
    raise UnclearChoice(
        f"{table.label} has several columns that could be the value. Choose one with {opt('value')}: "
        f"{_listed(numeric or others)}."
        + f" To read a column for each date, give {opt('time', 'date')}."
        * any(read_date(name) is not None for name in numeric)
    )


def _with_fractions(table: Table, names: Sequence[str]) -> list[str]:
    cells = first_cells(table, names)
    return [
        name for name in names if any(re.search(r"[.,]\d*[1-9]", cell) for cell in cells[name].to_pylist())
    ]


def _of_numbers(table: Table, names: Sequence[str]) -> list[str]:
    """The text columns of a typed table that hold mostly numbers.

    In a typed format, a column with a cell such as <0.5 is text, and could still be the value.
    """
    rest = [name for name in names if name not in table.numeric and not table.textual]
    cells: Any = first_cells(table, rest) if rest else None
    numeric = [name for name in names if name in table.numeric or (name in rest and has_limits(cells[name]))]
    # KML holds every attribute as text.
    texts = [name for name in rest if is_text(cells[name].type)]
    return numeric or [name for name in texts if mostly_numbers(cells[name].drop_null().to_pylist())]


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:60])[1:-1] for name in names[:40] if name)
    return shown + (f" and {len(names) - 40:,} more" if len(names) > 40 else "")
