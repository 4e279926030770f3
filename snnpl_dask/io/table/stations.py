"""A table of values joined to the table of its stations, by an identifier that they share."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from snnpl_dask.errors import InputError
from snnpl_dask.io.source.categories import in_order
from snnpl_dask.io.table.columns import named_column
from snnpl_dask.io.table.labels import encode, label_of
from snnpl_dask.io.table.names import is_row_label, loose_role, plain
from snnpl_dask.io.table.table import Batch, Derived, Pieces, Table, first_cells, free_name
from snnpl_dask.io.table.wide import melted
from snnpl_dask.numerics.arrays import Ints
from snnpl_dask.runtime import run
from snnpl_dask.wording import opt

_IDENTIFIER = re.compile(r".*(id|code|no|nr|num|number|key)|.*(station|stn|site|well|gauge|sensor|name).*")
_SHOWN = 5

Labels = list[str | None]


def with_stations(
    table: Table, stations: Table, choice: str | None, value: str | None, used: Collection[str]
) -> Table:
    """The table with the columns of each row's station.

    `choice` names the identifier, as COLUMN or STATIONS_COLUMN=INPUT_COLUMN. It is never guessed among `used`.
    """
    parts = [
        batch.columns.select(stations.names)
        for piece in range(stations.pieces.count)
        for batch in stations.pieces.read(piece, stations.names)
    ]
    if not sum(map(len, parts)):
        raise InputError(f"{stations.label} lists no station.")
    listed = pa.concat_tables(parts, promote_options="permissive").combine_chunks()
    theirs, _, ours = (choice or "").partition("=")
    ids = _labels(stations, listed, [named_column(stations, theirs)] if theirs else _candidates(stations))
    own = [named_column(table, ours)] if ours else [name for name in _candidates(table) if name not in used]
    cells = first_cells(table, own, None) if own else pa.table({})
    pair = _shared(table, stations, _labels(table, cells, own), ids, bool(ours))
    if pair is None:
        table, pair = _by_station(table, stations, ids, value, used)
    key, identifier = pair
    places = [name for name in stations.names if name == stations.geometry or loose_role(name)]
    # The stations' file has the last word on places, and the input on everything else.
    kept = [name for name in table.names if name not in places and name != table.geometry]
    added = [name for name in stations.names if name not in kept]
    rows = _rows_by_label(stations, listed.select(places or added), ids[identifier], identifier)
    step = _Join(key, rows, listed.select(added))
    return replace(
        table,
        label=f"{table.label} (joined to {stations.label})",
        names=(*kept, *added),
        headings=None,
        pieces=Derived(table.pieces, step, dict.fromkeys(added, (key,))),
        numeric=(*(name for name in table.numeric if name in kept), *(set(stations.numeric) & set(added))),
        geometry=stations.geometry,
        crs=stations.crs,
        textual=table.textual and stations.textual,
        decimal_marks=_of(table.decimal_marks, kept) | _of(stations.decimal_marks, added),
        doubts=_of(table.doubts, kept) | _of(stations.doubts, added),
        units=_of(table.units, kept) | _of(stations.units, added),
        warnings=(*table.warnings, *stations.warnings, *_unlisted(table, stations, key, rows)),
        by_number=False,
        aside=table.aside
        | {key, *added}
        | {name for name in kept if name in stations.names and name in ids and _is_named_so(name)},
        understood=(
            *table.understood,
            f"the places are in {stations.label}, whose {identifier!r} matches {key!r}",
        ),
    )


def _of(facts: Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    return {name: facts[name] for name in names if name in facts}


def _is_named_so(name: str) -> bool:
    return _IDENTIFIER.fullmatch(plain(name)) is not None


def _candidates(table: Table) -> list[str]:
    return [name for name in table.names if name != table.geometry and not loose_role(name)]


def _labels(table: Table, cells: pa.Table, names: Sequence[str]) -> dict[str, Labels]:
    """Each row's label in every column that could be an identifier, which one of fractions or lists cannot."""
    found = {}
    for name in names:
        if not pa.types.is_nested(cells[name].type) and "binary" not in str(cells[name].type):
            labels, codes = encode(cells[name], name)
            measured = name in table.numeric and any(re.search(r"[.,]", each or "") for each in labels[:100])
            if not measured or _is_named_so(name) or len(names) == 1:
                found[name] = np.array(labels, object)[codes].tolist()
    return found


def _shared(
    table: Table, stations: Table, own: Mapping[str, Labels], ids: Mapping[str, Labels], chosen: bool
) -> tuple[str, str] | None:
    """The identifier's column in the table and among the stations. None if no column holds their identifiers."""
    matches: dict[tuple[str, str], Ints] = {}
    repeating: dict[tuple[str, str], Ints] = {}
    indexes = {
        name: {label: row for row, label in enumerate(labels) if label} for name, labels in ids.items()
    }
    for key, labels in own.items():
        distinct = set(labels) - {None}
        for identifier, index in indexes.items():
            named = chosen or (
                plain(key) == plain(identifier) and (plain(key) == "id" or not is_row_label(key))
            )
            # Small whole numbers match by chance.
            long = min(map(len, filter(None, distinct)), default=0) > 2
            likely = key not in table.numeric or long or (_is_named_so(key) and not _counts_rows(key, labels))
            common = len(distinct & index.keys())
            if (named and (common or _is_named_so(key))) or (likely and 2 * common > len(distinct)):
                rows = np.array([index.get(label or "", -1) for label in labels])
                unique = 10 * len(index) > 9 * sum(map(bool, ids[identifier]))
                (matches if unique else repeating)[key, identifier] = rows
    # A network or a country is shared too, but tells few stations apart.
    matches = matches or {pair: rows for pair, rows in repeating.items() if chosen or _is_named_so(pair[0])}
    if not matches:
        return None
    found = {pair: int((rows >= 0).sum()) for pair, rows in matches.items()}
    best = max(found, key=lambda pair: found[pair])
    rivals = [
        pair
        for pair, rows in matches.items()
        if 2 * found[pair] > found[best]
        and ((rows != matches[best]) & (rows >= 0) & (matches[best] >= 0)).any()
    ]
    if rivals:
        choices = "; ".join(
            f"{opt('stations')} '{stations.label}#{theirs}={ours}'" for ours, theirs in [best, *rivals]
        )
        raise InputError(
            f"Several columns could identify the stations, and they disagree. Choose one: {choices}."
        )
    return best


def _counts_rows(name: str, labels: Labels) -> bool:
    return is_row_label(name) and plain(name) != "id" and len(set(labels)) == len(labels)


def _by_station(
    table: Table, stations: Table, ids: Mapping[str, Labels], value: str | None, used: Collection[str]
) -> tuple[Table, tuple[str, str]]:
    """A table whose headings are identifiers, as a row for each value."""
    free, found = [name for name in table.names if name not in used], {}
    for identifier, labels in ids.items():
        known = {label: label for label in labels if label}
        # R puts an X before a heading that is a number, and dots in place of spaces.
        loose = {plain(label): label for label in known}
        spelt = {name: known.get(label_of(name) or "") or loose.get(plain(name)) for name in free}
        spelt = {
            name: label or known.get(label_of(name.removeprefix("X")) or "") for name, label in spelt.items()
        }
        found[identifier] = {name: label for name, label in spelt.items() if label}
    identifier = max(found, key=lambda name: len(found[name]), default="")
    if table.headless or not found.get(identifier):
        raise InputError(
            f"Cannot tell which station of {stations.label} each value of {table.label} belongs to: neither "
            f"a column nor the headings hold its identifiers. Name the two columns, as in {opt('stations')} "
            f"'{stations.label}#STATIONS_COLUMN=INPUT_COLUMN'. The stations have "
            f"{', '.join(stations.names[:20])}; the input has {', '.join(table.names[:20])}."
        )
    kept = [name for name in table.names if name not in found[identifier]]
    strays = [name for name in kept if name in table.numeric and name not in used and not is_row_label(name)]
    note = f"These columns are not stations of {stations.label}, and were left out: {_some(strays)}."
    table = replace(table, warnings=table.warnings + (note,) * bool(strays))
    key = free_name(table, identifier)
    return melted(table, found[identifier], kept, key, value, "stations"), (key, identifier)


def _rows_by_label(stations: Table, places: pa.Table, labels: Labels, identifier: str) -> dict[str, int]:
    rows: dict[str, int] = {}
    for row, label in enumerate(labels):
        first = row if label is None else rows.setdefault(label, row)
        if first != row and places.slice(first, 1).to_pylist() != places.slice(row, 1).to_pylist():
            raise InputError(
                f"{stations.label} gives two places for the station whose {identifier!r} is {label}. "
                "Keep one of its rows, or give each its own identifier."
            )
    return rows


def _unlisted(table: Table, stations: Table, key: str, rows: Mapping[str, int]) -> list[str]:
    found: set[str] = set().union(
        *run.map_each(partial(_named, table.pieces, key), range(table.pieces.count))
    )
    unlisted = in_order(found - rows.keys())
    if unlisted and len(unlisted) == len(found):
        raise InputError(
            f"No {key!r} of {table.label} is a station of {stations.label}. "
            f"The input has {_some(unlisted)}, and the stations are {_some(list(rows))}. "
            f"To name other columns, give {opt('stations')} '{stations.label}#STATIONS_COLUMN=INPUT_COLUMN'."
        )
    note = f"{stations.label} lacks {len(unlisted):,} of the stations, whose values were dropped: {_some(unlisted)}."
    return [note] * bool(unlisted)


def _named(pieces: Pieces, key: str, piece: int) -> set[str]:
    return {
        label for batch in pieces.read(piece, [key]) for label in encode(batch.columns[key], key)[0] if label
    }


def _some(labels: Sequence[str]) -> str:
    return ", ".join(label[:40] for label in labels[:_SHOWN]) + ", ..." * (len(labels) > _SHOWN)


@dataclass(frozen=True, eq=False)
class _Join:
    """Adds the stations' columns, which are empty for a station that is not listed."""

    key: str
    rows: Mapping[str, int]
    stations: pa.Table

    def __call__(self, batch: Batch, wanted: Sequence[str]) -> Batch:
        cells = dict(zip(batch.columns.column_names, batch.columns.columns, strict=True))
        if added := [name for name in wanted if name in self.stations.column_names]:
            labels, codes = encode(cells[self.key], self.key)
            rows = pa.array([self.rows.get(label or "") for label in labels], pa.int64()).take(codes)
            cells |= {name: self.stations[name].take(rows) for name in added}
        return replace(batch, columns=pa.table(cells))
