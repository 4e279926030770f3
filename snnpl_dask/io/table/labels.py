"""Columns whose cells are labels: categories, and those by which rows are selected."""

import datetime
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snnpl_dask.errors import InputError
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.categories import in_order
from snnpl_dask.io.table.numbers import is_missing
from snnpl_dask.io.table.table import Batch, Table
from snnpl_dask.numerics.arrays import Ints
from snnpl_dask.runtime import run
from snnpl_dask.wording import opt

_WHOLE = re.compile(r"([+-]?\d{1,18})([.,]0?)?")
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d)?(.*))?")
_DATED = re.compile(r"(\w{1,9}[ ./-]\w{1,9},?[ ./-]\d{1,4})( \d\d:\d\d.*)?")
_SHOWN = 24


def label_of(cell: Any) -> str | None:
    """One spelling for a label, whichever format held it: 3, 03 and 3.0 are one class. None if it is missing."""
    text = "" if cell is None else unicodedata.normalize("NFC", " ".join(str(cell).split()))
    if whole := _WHOLE.fullmatch(text):
        return str(int(whole[1]))
    if text.lower() in ("true", "false"):
        return text.lower()
    absent = text.lower() == "nan" or (is_missing(text) and text.lower() not in ("none", "nil"))
    return None if absent else text


def encode(column: Any, name: str) -> tuple[list[str | None], Ints]:
    """The distinct labels of an Arrow column, and the position of each cell among them."""
    try:
        coded = pc.dictionary_encode(column.cast(pa.large_string()).combine_chunks(), "encode")
    except pa.ArrowException:
        raise InputError(f"The column {name!r} holds {column.type}, not names or numbers.") from None
    return list(map(label_of, coded.dictionary.to_pylist())), coded.indices.to_numpy()


def _as_iso(label: str) -> str:
    """A date whose order is beyond doubt, in the ISO spelling. 01/07/2020 is not one."""
    if dated := _DATED.fullmatch(label):
        for form in ("%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"):
            with suppress(ValueError):
                return f"{datetime.datetime.strptime(dated[1], form).date()}{dated[2] or ''}"
    return label


def _matches(wanted: str, label: str | None) -> bool:
    """The same text or number, or the beginning of a date and time: 2020-07 is all of July."""
    if label is None or label == wanted:
        return label is not None
    if moment := _MOMENT.fullmatch(_as_iso(label)):
        full = f"{moment[1]} {moment[2] or '00:00'}{moment[3] or ':00'}{moment[4] or ''}"
        return re.match(rf"{re.escape(wanted.replace('T', ' '))}(?!\d)", full) is not None
    try:
        return float(label.replace(",", ".")) == float(wanted)
    except ValueError:
        return False


@dataclass(frozen=True, eq=False)
class Selected:
    """The rows of a table that have these labels in these columns."""

    table: Table
    labels: Mapping[str, Any]

    def batches(self, piece: int, columns: list[str]) -> Iterator[Batch]:
        for batch in self.table.pieces.read(piece, list(dict.fromkeys([*columns, *self.labels]))):
            for name, wanted in self.labels.items():
                labels, codes = encode(batch.columns[name], name)
                # Whole numbers, such as a point cloud's classes, have no decimal comma, and may be listed.
                listed = str(wanted).split(",") if pa.types.is_integer(batch.columns[name].type) else [wanted]
                texts = [label_of(each) or str(each) for each in listed]
                kept = np.array([any(_matches(text, label) for text in texts) for label in labels], bool)[
                    codes
                ]
                batch = Batch(batch.columns.filter(kept), batch.rows[kept], batch.place)
            if len(batch.rows) or not self.labels:
                yield batch

    def check(self) -> None:
        """Refuse a choice that leaves no row, and list those that would."""
        pieces = range(self.table.pieces.count)
        if not self.labels or any(True for piece in pieces for _ in self.batches(piece, [])):
            return
        *earlier, (name, wanted) = self.labels.items()
        rest = Selected(self.table, dict(earlier))
        rest.check()
        found = in_order(rest.distinct(name))
        shown = ", ".join(label[:40] for label in found[:_SHOWN]) + ", ..." * (len(found) > _SHOWN)
        among = " among those selected" * bool(earlier)
        raise InputError(
            f"{opt('select', {name: wanted})} matches no row of {self.table.label}{among}. The column has: "
            f"{shown or 'nothing'}."
        )

    def distinct(self, name: str) -> set[str]:
        """The labels in a column: all, unless there are more than a category may have."""
        work, count = partial(self._distinct, name), self.table.pieces.count
        return work(0) if count == 1 else set().union(*run.map_each(work, range(count), "Finding labels"))

    def _distinct(self, name: str, piece: int) -> set[str]:
        found: set[str] = set()
        for batch in self.batches(piece, [name]):
            found.update(label for label in encode(batch.columns[name], name)[0] if label is not None)
            if len(found) > limits.MAX_LEVELS + 1:  # one may be the fill
                break
        return found
