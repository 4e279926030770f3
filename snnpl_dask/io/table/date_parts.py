"""A date in several columns, as in --time year,month,day, made into one column."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from snnpl_dask.errors import InputError
from snnpl_dask.io.source import dates
from snnpl_dask.io.table.columns import find_column, named_column
from snnpl_dask.io.table.labels import encode
from snnpl_dask.io.table.names import plain
from snnpl_dask.io.table.table import Batch, Derived, Table, first_cells, free_name

_ORDER = ("year", "month", "day", "hour", "minute", "second")
_NAMES = {
    "year": "year|yr|yyyy|yy|jahr|ann[ée]e|a[ñn]o",
    "month": "month|mon|mo|monat|mois|mes",
    "day": "day|dy|dd|dayofmonth|tag|jour|d[ií]a",
    "ordinal": "doy|yday|jday|dayofyear|julian|julianday",
    "hour": "hour|hr|hh|hhmm|stunde|heure|hora",
    "minute": "minute|min",
    "second": "second|sec|ss",
}


def part_of(name: str) -> str | None:
    """Which part of a date a column's name suggests."""
    return next((part for part, names in _NAMES.items() if re.fullmatch(names, plain(name))), None)


def time_names(table: Table, time: str | None) -> list[str]:
    """Split --time into the names of columns. A column's own name may hold a comma."""
    if time is None:
        return []
    return (
        [time] if "," not in time or find_column(table, time) else [each.strip() for each in time.split(",")]
    )


def usual_time(table: Table) -> str | None:
    """What --time would be, by the names of the columns alone."""
    whole = [name for name in ("time", "date", "datetime") if find_column(table, name)]
    parts = [name for name in table.names if part_of(name)]
    if not whole and len(parts) > 1 and "year" in map(part_of, parts):
        return ",".join(parts)
    return whole[0] if len(whole) == 1 else None


def with_one_date(table: Table, time: str | None) -> tuple[Table, str | None]:
    """The table with its times in one column, and that column's name."""
    if len(names := time_names(table, time)) < 2:
        return table, time
    names = [named_column(table, name) for name in names]
    cells = first_cells(table, list(dict.fromkeys(names)))
    labels = {name: [label for label in encode(cells[name], name)[0] if label] for name in names}
    parts = _parts(names, labels)
    packed = "hour" in parts and any(re.fullmatch(r"\d{3,4}", each) for each in labels[parts["hour"]])
    name = free_name(table, "date", "time", "datetime")
    step = _Joined(name, parts, packed and "minute" not in parts)
    return replace(
        table,
        names=(*table.names, name),
        headings=table.headings and (*table.headings, name),
        pieces=Derived(table.pieces, step, {name: tuple(names)}),
        aside=table.aside | set(names),
        understood=(*table.understood, ", ".join(f"the {part} is in {own!r}" for part, own in parts.items())),
    ), name


def _parts(names: Sequence[str], labels: Mapping[str, list[str]]) -> dict[str, str]:
    """The column of each part: by its name where all names are known, and otherwise by its position."""
    found = [part_of(name) for name in names]
    if any(dates.read_date(label) is not None for label in labels[names[0]]):
        found = ["date", *_ORDER[3:]]
    elif None in found:
        found = [*_ORDER[:1], "ordinal", *_ORDER[3:]] if found[1] == "ordinal" else list(_ORDER)
    parts = dict(zip(found, names, strict=False))
    if "day" in parts and "month" not in parts:
        parts["ordinal"] = parts.pop("day")
    days = "date" if "date" in parts else "ordinal" if "ordinal" in parts else None
    order = {"date": ["date"], "ordinal": ["year", "ordinal"], None: list(_ORDER[:3])}[days] + list(
        _ORDER[3:]
    )
    if len(set(names)) < len(names) or set(parts) != set(order[: len(names)]) or len(parts) < len(names):
        raise InputError(
            f"The columns {', '.join(names)} do not make a date. Name them in the order year,month,day,hour,minute, "
            "or as a date and then a time of day."
        )
    return {part: parts[part] for part in order[: len(names)]}


@dataclass(frozen=True)
class _Joined:
    """Adds the dates as text, which is missing where a part is."""

    name: str
    parts: Mapping[str, str]
    packed: bool  # 930 is half past nine, and 15 a quarter past midnight

    def __call__(self, batch: Batch, wanted: Sequence[str]) -> Batch:
        if self.name not in wanted:
            return batch
        texts = []
        for part, name in self.parts.items():
            labels, codes = encode(batch.columns[name], name)
            texts.append(
                pa.array([label and self._text(part, label) for label in labels], pa.string()).take(codes)
            )
        joined: Any = pc.binary_join_element_wise(*texts, "")
        return replace(batch, columns=batch.columns.append_column(self.name, joined))

    def _text(self, part: str, label: str) -> str:
        if part == "date":
            return re.sub(r"[ T]00:00:00(\.0+)?$", "", label)
        if part == "year":
            return str(dates.full_year(label)).zfill(4) if label.isdecimal() else label
        if part == "hour":
            return " " + label.zfill(4 if self.packed else 0)
        if part == "second":
            with suppress(ValueError):
                return f":{float(label):06.3f}"
        return (
            ":" + label.zfill(2) if part in _ORDER[4:] else "-" + label.zfill(3 if part == "ordinal" else 0)
        )
