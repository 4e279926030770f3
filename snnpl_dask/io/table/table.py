"""The interface that every kind of table offers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from snnpl_dask.io.table.names import plain
from snnpl_dask.numerics.arrays import Ints

BATCH_ROWS = 2**18


@dataclass(frozen=True, eq=False)
class Batch:
    columns: pa.Table
    rows: Ints  # as a person would count them in the input
    place: str = ""  # the piece, where rows are counted within it


class Pieces(Protocol):
    @property
    def count(self) -> int: ...

    def read(self, piece: int, columns: Sequence[str]) -> Iterator[Batch]:
        """Read one piece in batches, in order of rows, with at least these columns."""


@dataclass(frozen=True, eq=False)
class Derived:
    """Pieces with more columns, which `step` makes for each batch, given the names that are wanted."""

    pieces: Pieces
    step: Callable[[Batch, Sequence[str]], Batch]
    sources: Mapping[str, tuple[str, ...]]  # the columns that each new one is made from

    @property
    def count(self) -> int:
        return self.pieces.count

    def read(self, piece: int, columns: Sequence[str]) -> Iterator[Batch]:
        needed = dict.fromkeys(each for name in columns for each in self.sources.get(name, (name,)))
        return (self.step(batch, columns) for batch in self.pieces.read(piece, list(needed)))


@dataclass(frozen=True, eq=False)
class Table:
    label: str
    names: tuple[str, ...]  # distinct
    pieces: Pieces
    numeric: tuple[str, ...]  # the columns that seem to hold numbers
    geometry: str | None = None  # a column of points, as WKB, WKT or a struct of x and y
    crs: Any = None
    in_files: bool = True
    textual: bool = False  # every cell is text, as it was written
    headless: bool = False
    decimal_marks: Mapping[str, str] = field(default_factory=dict)
    doubts: Mapping[str, str] = field(default_factory=dict)  # warnings, by the column that they concern
    headings: tuple[str, ...] | None = None  # as the input has them, where that differs from `names`
    warnings: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)  # from a row of them, by column
    by_number: bool = False  # a column may also be chosen by its number, from 1
    counted: bool = False  # the first column counts the rows
    aside: frozenset[str] = frozenset()  # columns that are the value only if they are named
    fallback: str | None = None  # the value, if no other column could be
    understood: tuple[str, ...] = ()  # how the input became one row for each observation

    def name_row(self, batch: Batch, at: int) -> str:
        return f"row {batch.rows[at]:,} of {batch.place or self.label}"


def first_cells(table: Table, names: Sequence[str], most: int | None = 1000) -> pa.Table:
    """Some columns of the first rows. With no `most`, of the first batch."""
    for piece in range(table.pieces.count):
        for batch in table.pieces.read(piece, names):
            if len(batch.rows):
                return batch.columns.select(names).slice(0, most)
    return pa.table({name: pa.nulls(0) for name in names})


def free_name(table: Table, *names: str) -> str:
    """The first of these that no column has, in any spelling; or else the last, with a number."""
    taken = set(map(plain, table.names))
    more = (f"{names[-1]}_{number}" for number in range(2, len(taken) + 3))
    return next(name for name in (*names, *more) if plain(name) not in taken)


def distinct_names(headings: Sequence[str]) -> tuple[str, ...]:
    """Headings without their padding. A repeat of "a" becomes "a.1"."""
    names: dict[str, None] = {}
    repeats: dict[str, int] = {}
    for heading in headings:
        name = base = heading.strip()
        while name in names:
            repeats[base] = repeats.get(base, 0) + 1
            name = f"{base}.{repeats[base]}"
        names[name] = None
    return tuple(names)


def numbered(parts: Iterator[Any], first: int = 1, place: str = "") -> Iterator[Batch]:
    """Arrow tables or record batches, with their rows counted on from `first`."""
    for part in parts:
        columns = part if isinstance(part, pa.Table) else pa.Table.from_batches([part])
        yield Batch(columns, np.arange(first, first + len(part)), place)
        first += len(part)
