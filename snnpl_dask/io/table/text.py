"""Delimited text, streamed. Arrow reads it while it is regular, and Python's csv from where it is not."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from snnpl_dask.errors import InputError
from snnpl_dask.io.source import limits
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.archives import open_unpacked
from snnpl_dask.io.table.dialect import END_MARK, SAMPLE_BYTES, Dialect, is_filler, sniff, split_rows
from snnpl_dask.io.table.names import coordinate_pairs
from snnpl_dask.io.table.numbers import (
    decimal_mark,
    flagged_example,
    is_either,
    is_number,
    is_point,
    mostly_numbers,
)
from snnpl_dask.io.table.table import Batch, Table, distinct_names

_BLOCK_CHARACTERS = 2**22


@dataclass(frozen=True, eq=False)
class TextFile:
    label: str
    content: str | bytes  # an address, or the text itself
    member: str | None = None
    stamp: str | None = None

    def open(self) -> AbstractContextManager[IO[bytes]]:
        if isinstance(self.content, bytes):
            return io.BytesIO(self.content)
        files.check_unchanged(self.content, self.stamp)
        return open_unpacked(self.content, self.member)


def read_text(file: TextFile, wanted: Sequence[str], placed: bool = True) -> Table:
    """Open a file of delimited text as a table.

    `wanted` are names that the header may hold. A table that is not `placed` need have no coordinates.
    """
    with file.open() as stream:
        head = stream.read(SAMPLE_BYTES)
    if not head.strip(b" \t\r\n\xef\xbb\xbf\xff\xfe"):
        raise InputError(f"{file.label} is empty.")
    dialect, sample = sniff(head, file.label, wanted, placed)
    if not sample and len(head) < SAMPLE_BYTES and head.count(b"\n") < 1000:
        raise InputError(f"{file.label} has a header but no rows of data.")
    names = distinct_names(dialect.headings)
    columns = {name: [row[at] for row in sample if at < len(row)] for at, name in enumerate(names)}
    numeric = {name: cells for name, cells in columns.items() if mostly_numbers(cells) or not sample}
    marks = _decimal_marks(numeric, dialect.delimiter)
    return Table(
        file.label,
        names,
        _TextPieces(file, dialect, names),
        tuple(numeric),
        geometry=None if coordinate_pairs(names) else _point_column(columns),
        textual=True,
        headless=dialect.headless,
        decimal_marks=marks,
        doubts=_doubts(numeric, marks, dialect.delimiter),
        headings=dialect.headings,
        warnings=("The row under the header was taken for units and skipped.",) * bool(dialect.units),
        units={name: unit.strip().lower() for name, unit in zip(names, dialect.units, strict=False)},
        by_number=dialect.listed,
        counted=dialect.headless and _is_counted(list(columns.values())),
    )


def _is_counted(columns: list[list[str]]) -> bool:
    """Whether the first column numbers the rows, and leaves enough for two coordinates that vary and a value."""
    if len(columns) < 4 or len(columns[0]) < 5 or min(len(set(cells)) for cells in columns[1:3]) < 2:
        return False
    first = 0 if columns[0][0].strip() == "0" else 1
    return all(cell.strip() == str(number) for number, cell in enumerate(columns[0], first))


def _doubts(columns: dict[str, list[str]], marks: dict[str, str], delimiter: str) -> dict[str, str]:
    """A warning for each column in which a mark could have been read the other way."""
    doubts = {}
    for name, cells in columns.items():
        if flagged := flagged_example(cells):
            doubts[name] = (
                f"The column {name!r} has cells such as {flagged}, which were read with a decimal comma. In NOAA's "
                "Integrated Surface Database they are tenths and then a quality flag. If so, these values are "
                "wrong: split the column at the comma, drop the 9999s and divide by ten."
            )
            continue
        cell = next(filter(is_either, cells), "").strip()
        if not cell or decimal_mark(cells):
            continue
        grouping = marks.get(name, ".") not in cell
        if grouping or (delimiter == ";" and name not in marks):
            doubts[name] = (
                f"In the column {name!r}, the mark in {cell} was taken to part "
                f"{'thousands' if grouping else 'decimals'}. "
                "If that is wrong, save the file with decimal points and no grouping of digits."
            )
    return doubts


def _past_the_end() -> Iterator[str]:
    """Raise if the CSV reader asks for a line past the end, as it does only inside a quoted cell."""
    raise csv.Error
    yield


def _point_column(columns: dict[str, list[str]]) -> str | None:
    """A column of WKT points, as GIS programs write."""
    points = (name for name, cells in columns.items() if any(map(is_point, cells[:20])))
    return next(points, None)


def _decimal_marks(columns: dict[str, list[str]], delimiter: str) -> dict[str, str]:
    """Decide each column's decimal mark.

    A column's own cells decide; else the others, where they agree; else a semicolon implies commas.
    """
    own = {name: decimal_mark(cells) for name, cells in columns.items()}
    proven = {mark for mark in own.values() if mark}
    marks = {}
    for name, cells in columns.items():
        commas = delimiter == ";" and any("," in cell for cell in cells if is_number(cell))
        mark = own[name] or (next(iter(proven)) if len(proven) == 1 else "," if commas else None)
        if mark:
            marks[name] = mark
    return marks


@dataclass(frozen=True, eq=False)
class _TextPieces:
    file: TextFile
    dialect: Dialect
    names: tuple[str, ...]
    count: int = 1

    def read(self, piece: int, columns: Sequence[str]) -> Iterator[Batch]:
        with self.file.open() as binary:
            text = io.TextIOWrapper(binary, self.dialect.encoding, self.dialect.errors, newline="")
            lines = iter(self._line_reader(text), "")
            row = 1 + sum(1 for _ in islice(split_rows(lines, self.dialect.delimiter), self.dialect.skip))
            while block := text.read(_BLOCK_CHARACTERS):
                block = (block + next(lines, "")).replace(END_MARK, "")
                if not block:
                    continue
                batch, count = self._regular(block, row) or self._irregular(block, lines, row)
                row += count
                if len(batch.rows):
                    yield batch

    def _line_reader(self, text: io.TextIOWrapper) -> Any:
        def read_line() -> str:
            line = text.readline(limits.MAX_LINE_BYTES + 1)
            if len(line) > limits.MAX_LINE_BYTES:
                raise InputError(
                    f"{self.file.label} has a line longer than the limit of {limits.MAX_LINE_BYTES:,} "
                    "characters."
                )
            return line

        return read_line

    def _regular(self, block: str, row: int) -> tuple[Batch, int] | None:
        """Parse a block with Arrow, if every row has all its cells and none is a comment."""
        data = block.encode()
        if self.dialect.aligned or (b'"' in data and data.count(b'"') % 2):
            return None
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data),
                pyarrow.csv.ReadOptions(column_names=self.names, block_size=2 * limits.MAX_LINE_BYTES),
                pyarrow.csv.ParseOptions(
                    delimiter=self.dialect.delimiter,
                    newlines_in_values=b'"' in data,
                    ignore_empty_lines=False,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(self.names, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        rows = np.arange(row, row + len(table))
        if b"#" in data and pc.any(pc.starts_with(table.column(0), "#")).as_py():
            return None
        blank = None
        for column in table.columns:
            empty = pc.invert(pc.cast(pc.binary_length(pc.ascii_trim_whitespace(column)), pa.bool_()))
            blank = empty if blank is None else pc.and_(blank, empty)
            if not pc.any(blank).as_py():
                return Batch(table, rows), len(table)
        kept = pc.invert(blank)
        return Batch(table.filter(kept), rows[kept.to_numpy()]), len(table)

    def _irregular(self, block: str, rest: Iterator[str], row: int) -> tuple[Batch, int]:
        """Parse a block cell by cell, reading on into `rest` to the end of a quoted cell."""
        own = list(io.StringIO(block, newline=""))
        reader: Any = split_rows(chain(own, rest, _past_the_end()), self.dialect.delimiter)
        cells, rows, count, width = [], [], 0, len(self.names)
        try:
            while reader.line_num < len(own):
                record = next(reader)
                if not is_filler(record):
                    cut = reader.line_num == len(own) and not block.endswith(("\n", "\r"))
                    cells.append(record if len(record) == width else self._fitted(record, row + count, cut))
                    rows.append(row + count)
                count += 1
        except csv.Error:
            raise self._open_quote(row + count) from None
        columns = [pa.array(column, pa.string()) for column in zip(*cells, strict=True)] or [[]] * width
        return Batch(pa.table(columns, names=self.names), np.array(rows, np.int64)), count

    def _fitted(self, record: list[str], row: int, cut: bool) -> list[str]:
        width, where = len(self.names), f"Row {row:,} of {self.file.label}"
        if len(record) > width and not "".join(record[width:]).strip():
            return record[:width]
        parted = " ".join(record).split()
        if (
            len(record) < width == len(parted)
            and self.dialect.delimiter == "\t"
            and all(map(is_number, parted))
        ):
            return parted
        if len(record) < width and cut and any(map(is_number, record)):
            raise InputError(f"{where} stops after {len(record)} of {width} cells: the file is truncated.")
        if len(record) > width or self.dialect.delimiter == " ":
            raise InputError(
                f"{where} has {len(record)} cells where the header has {width}. "
                f"Put quotes round text that holds a {self.dialect.delimiter!r}, "
                "and write NA for a missing value."
            )
        return record + [""] * (width - len(record))

    def _open_quote(self, row: int) -> InputError:
        return InputError(
            f"A quotation mark in row {row:,} of {self.file.label} is never closed. Correct it."
        )
