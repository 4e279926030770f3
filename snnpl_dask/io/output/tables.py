"""A stream of Arrow tables as CSV or Parquet."""

import csv
import gzip
import io
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from snnpl_dask.io.storage.workspace import Build
from snnpl_dask.io.table.numbers import is_numeric, is_text

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_HARMLESS = r"(?i)^\s*([+-]?([\d.,][\d.,' ]*([ed][+-]?\d+)?°?|inf|nan)|-+)\s*$"


def write_table(build: Build, tables: Iterator[pa.Table], kind: str) -> None:
    first = next(tables)
    with build.file() as path:
        if kind == "parquet":
            with pq.ParquetWriter(path, first.schema, compression="zstd") as writer:
                for table in chain([first], tables):
                    writer.write_table(table.cast(first.schema))
            return
        packed = build.output.lower().endswith(".gz")
        file: Any
        with gzip.open(path, "wb", compresslevel=3) if packed else open(path, "wb") as file:
            file.write(_header(first.column_names))
            for table in chain([first], tables):
                _write_rows(file, table)


def _as_text(column: Any) -> Any:
    """A column as CSV cells. An apostrophe goes before text that a spreadsheet would run as a formula."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if is_numeric(column.type):
        return column
    if not is_text(column.type):
        column = pa.array([None if cell is None else str(cell) for cell in column.to_pylist()], pa.string())
    column = column.cast(pa.string())
    suspect = pc.match_substring_regex(column, _FORMULA)
    if not pc.any(suspect).as_py():
        return column
    formula = pc.and_not(suspect, pc.match_substring_regex(column, _HARMLESS))
    return pc.if_else(formula, pc.binary_join_element_wise("'", column, ""), column)


def _write_rows(file: IO[bytes], table: pa.Table) -> None:
    columns = [_as_text(column) for column in table.columns]
    # A spreadsheet may split at these too, and start a formula in the middle of an unquoted cell.
    texts = (column for column in columns if is_text(column.type))
    quoted = any(pc.any(pc.match_substring_regex(column, '[",;\t\r\n]')).as_py() for column in texts)
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="needed" if quoted else "none")
    pyarrow.csv.write_csv(pa.table(columns, names=list(map(str, range(len(columns))))), file, options)


def _header(names: list[str]) -> bytes:
    cells, text = _as_text(pa.array(names)).to_pylist(), io.StringIO()
    quoting: Any = csv.QUOTE_ALL if set(";\t\r") & set("".join(cells)) else csv.QUOTE_MINIMAL
    csv.writer(text, lineterminator="\n", quoting=quoting).writerow(cells)
    return text.getvalue().encode()
