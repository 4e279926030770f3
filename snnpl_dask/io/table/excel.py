"""A sheet of a workbook. It becomes text, so that its header is found as a CSV file's is."""

import csv
import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from snnpl_dask.errors import InputError, unknown_name
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.storage import files
from snnpl_dask.io.table.table import Table
from snnpl_dask.io.table.text import TextFile, read_text
from snnpl_dask.wording import opt

_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"


def read_excel(address: str, sheet: str | None, wanted: Sequence[str], placed: bool = True) -> Table:
    label = files.public_address(address)
    sheets = _sheets(address, label)
    if sheet is not None and sheet not in sheets:
        raise unknown_name("sheet", sheet, sheets)
    failures = []
    for name in sheets if sheet is None else [sheet]:
        try:
            table = read_text(TextFile(label, _as_text(sheets[name], label)), wanted, placed)
        except InputError as error:
            failures.append(error)
            continue
        note = (
            f"The workbook has {len(sheets)} sheets and {name!r} was read. "
            f"Choose another with {opt('variable')}."
        )
        return replace(table, warnings=table.warnings + (note,) * (sheet is None and len(sheets) > 1))
    raise failures[0]


def _sheets(address: str, label: str) -> dict[str, Iterable[Sequence[Any]]]:
    content = files.read_bytes(address)
    if not content.startswith(b"PK"):
        xlrd = require("xlrd", "excel", "Reading an .xls workbook")
        try:
            book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
        except Exception as error:  # xlrd checks little, and fails wherever the damage takes it
            raise InputError(f"{label} is damaged or has a password ({error}).") from None
        return {sheet.name: _xls_rows(xlrd, sheet, book.datemode) for sheet in book.sheets()}
    openpyxl = require("openpyxl", "excel", "Reading an Excel workbook")
    try:
        book = openpyxl.load_workbook(_transitional(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, OSError) as error:
        raise InputError(f"{label} is truncated or damaged ({error}).") from None
    if not book.worksheets:
        raise InputError(f"{label} has no sheet of cells that can be read. Save it again as .xlsx or CSV.")
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in book.worksheets}


def _transitional(content: bytes) -> io.BytesIO:
    """Convert a Strict Open XML workbook to the usual form.

    Strict Open XML has the same cells under other namespaces, which openpyxl does not know.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as strict:
        if _STRICT.search(strict.read("xl/workbook.xml")) is None:
            return io.BytesIO(content)
        result = io.BytesIO()
        with zipfile.ZipFile(result, "w") as usual:
            for name in filter(lambda name: name.endswith((".xml", ".rels")), strict.namelist()):
                usual.writestr(name, _STRICT.sub(_USUAL, strict.read(name)))
    return result


def _xls_rows(xlrd: Any, sheet: Any, datemode: int) -> Iterator[list[Any]]:
    """The rows of an .xls sheet, with each cell decoded.

    The old format stores errors, truth values and dates as numbers: #N/A is 42.
    """

    def meaning(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError, ValueError):  # a number too large for the date format that it has
                moment = xlrd.xldate_as_datetime(cell.value, datemode)
                return moment.time() if 0 <= cell.value < 1 else moment
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return (list(map(meaning, row)) for row in sheet.get_rows())


def _as_text(rows: Iterable[Sequence[Any]], label: str) -> bytes:
    text = io.StringIO()
    try:
        cells = [[_cell(value) for value in row] for row in rows]
    except (zipfile.BadZipFile, zlib.error, SyntaxError) as error:
        raise InputError(f"{label} is truncated or damaged ({error}).") from None
    width = max(map(len, cells), default=0)
    csv.writer(text, delimiter="\t").writerows(row + [""] * (width - len(row)) for row in cells)
    return text.getvalue().encode()


def _cell(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal keeps 1.234 from passing for a thousand beside text with decimal commas.
        return f"{text}0" if text[-4:-3] == "." and "e" not in text and abs(value) < 1000 else text
    return "" if value is None else str(value)
