"""A table's column of times: dates, or plain numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError
from snnpl_dask.io.source import dates
from snnpl_dask.io.table.labels import Selected, encode
from snnpl_dask.io.table.numbers import is_number, to_floats
from snnpl_dask.io.table.table import Batch, Table, first_cells
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True)
class TimeColumn:
    name: str
    clock: Clock

    @classmethod
    def of(cls, selected: Selected, name: str, order: str | None, known: Clock | None) -> Self:
        """Work out how a column writes its times. `known` is the clock of a model, whose times these must be like."""
        table = selected.table
        cells = first_cells(table, [name])[name]
        labels = [] if _is_typed(cells) else [label for label in encode(cells, name)[0] if label]
        if known is not None:
            clock = replace(known, name=name)
        elif labels and all(map(is_number, labels)) and not _are_compact_dates(labels):
            clock = Clock(name, None, "year" if name.lower() in ("year", "yr") else "unit")
        else:
            clock = Clock(name, dates.STANDARD)
        if order is not None:
            return cls(name, replace(clock, day_first=order == "day-first"))
        if clock.calendar is None or not labels:
            return cls(name, clock)
        day_first, doubtful = dates.order_of(_labels(selected, name))
        if doubtful is not None and clock.day_first is None:
            raise dates.ambiguous(doubtful, f"the column {name!r} of {table.label}")
        return cls(name, clock if day_first is None else replace(clock, day_first=day_first))

    def read(self, table: Table, batch: Batch) -> Floats:
        """The times of a batch as numbers, with NaN for a blank."""
        cells, clock = batch.columns[self.name], self.clock
        if clock.calendar is None:
            if _is_typed(cells):
                raise InputError(
                    f"The column {self.name!r} holds dates, but the model's times are plain numbers."
                )
            return to_floats(
                cells, self.name, table.decimal_marks.get(self.name), partial(table.name_row, batch)
            )[0]
        if _is_typed(cells) and clock.calendar == dates.STANDARD:
            return dates.days_of(cells.cast(pa.timestamp("us"), safe=False).to_numpy())[0]
        labels, codes = encode(cells, self.name)
        days = [
            np.nan if label is None else dates.read_date(label, clock.calendar, clock.day_first)
            for label in labels
        ]
        if None in days:
            code, calendar = (
                days.index(None),
                "" if clock.calendar == dates.STANDARD else f" of the {clock.calendar} calendar",
            )
            raise InputError(
                f"Cannot read {str(labels[code])[:60]!r} as a date{calendar}, in the column {self.name!r} at "
                f"{table.name_row(batch, int(np.argmax(codes == code)))}. Write it as in 2020-07-31 14:30."
            )
        return np.array(days, np.float64)[codes]


def _is_typed(cells: Any) -> bool:
    return bool(pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type))


def _are_compact_dates(labels: list[str]) -> bool:
    """Whether labels are dates such as 20200731. One that is mistyped must not turn them all into numbers."""
    if len({len(label) for label in labels}) > 1 or len(labels[0]) not in (6, 7, 8, 10, 12, 14):
        return False
    dated = sum(
        label.isdecimal() and "1800" <= label[:4] <= "2300" and dates.read_date(label) is not None
        for label in labels
    )
    return dated >= 0.9 * len(labels) if len(labels[0]) != 8 else 2 * dated >= len(labels)


def _labels(selected: Selected, name: str) -> Iterator[str]:
    """The labels in a column that begin with a day or a month."""
    for piece in range(selected.table.pieces.count):
        for batch in selected.batches(piece, [name]):
            cells = pc.unique(batch.columns[name].cast(pa.large_string()))
            yield from cells.filter(pc.match_substring_regex(cells, r"^\D*\d\d?[-/.]\d")).to_pylist()
