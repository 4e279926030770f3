"""Tables with a column for each date or station, read as one row for each value."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snnpl_dask.errors import InputError, UnclearChoice
from snnpl_dask.io.source import dates
from snnpl_dask.io.table.columns import find_column
from snnpl_dask.io.table.date_parts import part_of, time_names, usual_time
from snnpl_dask.io.table.labels import encode
from snnpl_dask.io.table.names import is_row_label, plain
from snnpl_dask.io.table.numbers import NotNumbers, to_floats, without_missing
from snnpl_dask.io.table.table import BATCH_ROWS, Batch, Derived, Table, first_cells, free_name
from snnpl_dask.wording import opt

_PREFIXED = re.compile(r"(.*?)[\s_.]*(?<!\d)(\d[\d\s:./_TZ+-]*)")


def by_date(table: Table, time: str | None, value: str | None) -> Table:
    """Reshape a table with a column for each date into one row for each value.

    It applies if --time names a column that the table lacks, and the headings are dates, months or days.
    """
    names = time_names(table, time)
    absent = [name for name in names if find_column(table, name) is None]
    if len(absent) != 1:
        return table
    if len(names) == 1 and _has_unnamed_dates(table):
        step = partial(_copied, table.names[0], absent[0])
        pieces = Derived(table.pieces, step, {absent[0]: table.names[:1]})
        return replace(table, names=(absent[0], *table.names[1:]), headings=None, pieces=pieces)
    if len(names) == 1 and usual_time(table):  # so the name is a slip, and headings such as 2001 are no years
        return table
    part = part_of(absent[0]) if len(names) > 1 else "date"
    groups: dict[str, dict[str, str]] = {}
    for name in table.names:
        if found := _heading(name, part):
            groups.setdefault(found[0], {})[name] = found[1]
    groups = {prefix: labels for prefix, labels in groups.items() if len(labels) > 1}
    chosen = [prefix for prefix in groups if plain(prefix) == plain(value or "?value")] or list(groups)
    if not chosen:
        return table
    if len(chosen) > 1:
        raise UnclearChoice(
            f"{table.label} has a column for each {part} of several variables. "
            f"Choose one with {opt('value')}: {', '.join(prefix or 'value' for prefix in chosen)}."
        )
    (prefix,) = chosen
    kept = tuple(name for name in table.names if not any(name in labels for labels in groups.values()))
    if strays := [name for name in kept if (match := _PREFIXED.fullmatch(name)) and match[1] == prefix]:
        note = f"The heading {strays[0]!r} is no {part}, or a repeat. Such columns were left out: {len(strays):,}."
        table = replace(table, warnings=(*table.warnings, note))
    return melted(
        table, groups[prefix], kept, absent[0], value or (prefix if len(prefix) > 1 else None), f"{part}s"
    )


def _has_unnamed_dates(table: Table) -> bool:
    """Whether the first column holds dates under no heading, as pandas and R write an index."""
    first = table.names[0]
    if not is_row_label(first) or first in table.numeric or plain(first) == "id":
        return False
    labels = [label for label in encode(first_cells(table, [first])[first], first)[0] if label]
    return bool(labels) and dates.read_date(labels[0]) is not None


def _copied(old: str, new: str, batch: Batch, wanted: Sequence[str]) -> Batch:
    return (
        replace(batch, columns=batch.columns.append_column(new, batch.columns[old]))
        if new in wanted
        else batch
    )


def _heading(name: str, part: str | None) -> tuple[str, str] | None:
    """A heading's prefix, such as tmax or R's X, and the date or the part of one that follows it."""
    if part == "date" and re.search(r"\d", name) and dates.read_date(name) is not None:
        return "", name
    if part == "month" and (named := re.fullmatch(r"(?:(.*)[\s_.])?([^\W\d_]{3,9})\.?", name)):
        return (named[1] or "", named[2]) if dates.month_number(named[2]) else None
    if (match := _PREFIXED.fullmatch(name)) is None:
        return None
    prefix, label = match.groups()
    if part == "date":
        is_year = re.fullmatch(r"1[7-9]\d\d|2[0-2]\d\d", label)
        is_date = any(dates.read_date(label, day_first=first) is not None for first in (True, False))
        return (prefix, label) if is_year or is_date else None
    return (prefix, label) if part in ("month", "day", "hour") and re.fullmatch(r"\d\d?", label) else None


def melted(
    table: Table, labels: Mapping[str, str], kept: Sequence[str], key: str, value: str | None, plural: str
) -> Table:
    """Reshape a wide table into a long one.

    Each filled cell of the columns in `labels` becomes a row, with that label in `key` and the `kept` columns.
    """
    if value is not None and value in (*kept, key):
        raise InputError(
            f"{table.label} was read as a column for each of {len(labels):,} {plural}, "
            f"so its column {value!r} cannot be the value. Leave out {opt('value')}."
        )
    value = value or free_name(replace(table, names=(*kept, key)), "value")
    doubts = [table.doubts[name] for name in labels if name in table.doubts]
    first, *_, last = [*labels] * 2
    return replace(
        table,
        names=(*kept, key, value),
        headings=None,
        pieces=_Melted(table, dict(labels), key, value),
        numeric=(*(name for name in table.numeric if name in kept), value),
        decimal_marks={**table.decimal_marks, value: "."},
        warnings=(*table.warnings, *doubts[:1]),
        by_number=False,
        aside=table.aside | {*kept, key},
        understood=(
            *table.understood,
            f"a column for each of {len(labels):,} {plural}, {first!r} to {last!r}",
        ),
    )


@dataclass(frozen=True, eq=False)
class _Melted:
    table: Table
    labels: Mapping[str, str]
    key: str
    value: str

    @property
    def count(self) -> int:
        return self.table.pieces.count

    def read(self, piece: int, columns: Sequence[str]) -> Iterator[Batch]:
        kept = [name for name in columns if name not in (self.key, self.value)]
        step, keys = max(1, BATCH_ROWS // len(self.labels)), pa.array(list(self.labels.values()))
        for whole in self.table.pieces.read(piece, [*kept, *self.labels]):
            for start in range(0, len(whole.rows), step):
                batch = Batch(whole.columns.slice(start, step), whole.rows[start : start + step], whole.place)
                values = [self._values(batch, name) for name in self.labels]
                if len({each.type for each in values}) > 1:
                    values = [each.cast(pa.large_string()) for each in values]
                stacked = pa.concat_arrays(values)
                filled = stacked.is_valid().to_numpy(zero_copy_only=False).reshape(len(values), -1)
                rows, which = np.nonzero(filled.T)
                own = {self.key: keys.take(which), self.value: stacked.take(which * len(batch.rows) + rows)}
                cells = {name: batch.columns[name].take(rows) for name in kept}
                if len(rows):
                    yield Batch(pa.table(cells | own), batch.rows[rows], batch.place)

    def _values(self, batch: Batch, name: str) -> Any:
        """A column's numbers or, if it has text such as <0.5, its cells with decimal points. Gaps are null."""
        cells, mark = batch.columns[name], self.table.decimal_marks.get(name)
        try:
            numbers = to_floats(cells, name, mark, partial(self.table.name_row, batch))[0]
            return pa.array(numbers, mask=np.isnan(numbers))
        except NotNumbers:
            text = without_missing(cells.cast(pa.large_string()))
            if mark == ",":
                text = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
            return text.combine_chunks()
