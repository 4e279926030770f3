"""How a text table is written, found from its first lines: encoding, delimiter and header."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest

from snnpl_dask.errors import InputError
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.dates import read_date
from snnpl_dask.io.table.angles import is_angle
from snnpl_dask.io.table.names import coordinate_pairs, plain
from snnpl_dask.io.table.numbers import is_missing, is_number, is_point
from snnpl_dask.wording import opt

SAMPLE_BYTES = 2 * limits.MAX_LINE_BYTES + 4
END_MARK = "\x1a"  # of a DOS file
_SAMPLE_ROWS = 1000
_MOST_UNIT_ROWS = 6
_SAMPLE_CELLS = 20_000
_DELIMITERS = "\t;,| "  # among equals, the first
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# The first letter that is not UTF-8 may come after any number of lines.
codecs.register_error("snnpl-windows", _as_windows)


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    headings: tuple[str, ...]
    skip: int  # rows above the data
    headless: bool = False
    aligned: bool = False  # runs of spaces and tabs part the cells
    units: tuple[str, ...] = ()  # from the rows of them that stand under the header
    listed: bool = False  # the headings stand one to a line

    @property
    def errors(self) -> str:
        return decoding_errors(self.encoding)


def decoding_errors(encoding: str) -> str:
    return "snnpl-windows" if encoding.startswith("utf-8") else "replace"


def find_encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_BYTES))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter == " ")


def is_filler(row: Sequence[str]) -> bool:
    """Whether a row is blank or a comment: a line that starts with # and has no second cell with a number."""
    if not "".join(row).strip(" \t\x1a\0\u00a0"):
        return True
    return row[0].startswith("#") and (row[0] == "#" or not any(map(is_number, row[1:])))


def sniff(
    head: bytes, label: str, wanted: Sequence[str], placed: bool = True
) -> tuple[Dialect, list[list[str]]]:
    """The dialect and the first rows of data.

    `wanted` are names that the header should hold. A table that is not `placed` need have no coordinates.
    """
    encoding = find_encoding(head)
    text = head.decode(encoding, decoding_errors(encoding)).replace(END_MARK, "")
    start = text[:4096].rstrip("\0")
    if not start or sum(character < "\t" for character in start) > max(2, len(start) / 50):
        raise InputError(f"{label} is not in a format that can be read, or it is damaged.")
    lines = list(islice(io.StringIO(text, newline=""), _SAMPLE_ROWS + 1))
    if max(map(len, lines)) > limits.MAX_LINE_BYTES:
        raise InputError(f"{label} has a line longer than the limit of {limits.MAX_LINE_BYTES:,} characters.")
    if len(lines) > 1 and (len(head) >= SAMPLE_BYTES or len(lines) > _SAMPLE_ROWS):
        lines.pop()
    if listed := _geo_eas(encoding, lines):
        return listed
    readings = {delimiter: _sample(lines, delimiter) for delimiter in _DELIMITERS}
    headers = {delimiter: _named_header(rows, wanted) for delimiter, rows in readings.items()}
    delimiter = _best_delimiter(readings, headers)
    rows = readings[delimiter]
    limits.check_columns(label, max(map(len, rows), default=0))
    header = headers[delimiter]
    if header is None and not placed:
        header = _header_of_values(rows, wanted)
    return _layout(encoding, delimiter, rows, lines, header, label)


def _geo_eas(encoding: str, lines: list[str]) -> tuple[Dialect, list[list[str]]] | None:
    """Recognise a Geo-EAS file, and give its dialect and its first rows.

    Geo-EAS and GSLIB write a title, the number of columns, a line for each one's name, then the rows.
    """
    second = lines[1].split() if len(lines) > 2 else []
    count = int(second[0]) if second and second[0].isdecimal() and len(second[0]) < 6 else 0
    names, body = [line.strip() for line in lines[2 : 2 + count]], lines[2 + count :]
    words = [re.split(r"[\s,;]+", name) for name in names]
    rows = (each for each in words if _count_numbers(each if len(each) >= count else each[:2]) > 1)
    if count < 2 or not all(names) or any(rows):
        return None
    for delimiter in " ,":
        data = [row for row in _sample(body, delimiter) if not is_filler(row)]
        if data and len(data[0]) == count and _count_numbers(data[0]) > 1:
            # A unit or a description may follow the name.
            short = [re.split(r"\s\s|\t|:", name)[0].strip() for name in names]
            headings = tuple(short if len(set(short)) == count else names)
            return Dialect(
                encoding, delimiter, headings, 2 + count, aligned=delimiter == " ", listed=True
            ), data
    return None


def _mixes_tabs_and_spaces(readings: dict[str, list[list[str]]], header: int | None) -> bool:
    """Whether any white space parts the cells: that gives rows of one width, where tabs leave numbers unparted."""
    spaced, tabbed = readings[" "], readings["\t"]
    first = next((at for at, row in enumerate(spaced) if _count_numbers(row) > 2), len(spaced))
    rows = [row for row in spaced[first if header is None else header :] if not is_filler(row)]
    if len({len(row) for row in rows}) != 1:
        return False
    body = [row for row in tabbed[first:] if not is_filler(row)]
    cells = (cell for row in body for cell in row if len(cell.split()) > 1 and not is_number(cell))
    return any(all(map(is_number, cell.split())) for cell in cells)


def _best_delimiter(readings: dict[str, list[list[str]]], headers: dict[str, int | None]) -> str:
    """The delimiter that gives the most numbers, preferring those whose header names the coordinates."""
    shared = min(map(len, readings.values())) or _SAMPLE_ROWS
    shapes = {delimiter: _shape(rows[:shared]) for delimiter, rows in readings.items()}
    choices = [delimiter for delimiter in _DELIMITERS if headers[delimiter] is not None] or list(_DELIMITERS)
    if shapes["\t"][0] and not any(shapes[other][0] for other in ";|"):
        header = headers[" "] if headers["\t"] is None else headers["\t"]
        if _mixes_tabs_and_spaces(readings, header):
            return " "
    # Spaces also part the words of a cell, such as 31 Jan 2024.
    if any(shapes[other][0] and shapes[other][1] > 2 for other in choices if other in "\t;|"):
        choices = [delimiter for delimiter in choices if delimiter != " "]
    return max(choices, key=lambda delimiter: shapes[delimiter][0])


def _sample(lines: list[str], delimiter: str) -> list[list[str]]:
    rows, cells = [], 0
    try:
        for row in split_rows(lines, delimiter):
            rows.append(row)
            cells += len(row)
            if cells > _SAMPLE_CELLS and len(rows) > 20:
                break
    except csv.Error:
        pass  # an open quote under the wrong delimiter: the rows so far decide
    return rows


def _count_numbers(row: Sequence[str]) -> int:
    return sum(is_number(cell) or is_angle(cell) for cell in row) + 2 * sum(map(is_point, row))


def _shape(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """How many numbers stand in rows of the best width, and that width."""
    numbers: Counter[int] = Counter()
    for row in rows[:100]:
        if len(row) > 1:
            numbers[len(row)] += _count_numbers(row)
    return max(((count, width) for width, count in numbers.items()), default=(0, 0))


def _named_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> int | None:
    """The last row above the data that names the coordinates."""
    found, names = None, {plain(name) for name in wanted if not name.isdigit()}
    width = _shape(rows[-100:])[1]
    for number, row in enumerate(rows):
        if len(row) < 2:
            continue
        numbers = _count_numbers(row)
        if len(row) - numbers > 1 and (
            (len(names) > 1 and names <= set(map(plain, row))) or coordinate_pairs(row)
        ):
            fits = abs(len(row) - width) <= 1
            if found is None or (not numbers and (fits or abs(len(rows[found]) - width) > 1)):
                found = number
        elif found is not None and numbers > 1 and len(row) == width:
            break
    return found


def _header_of_values(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> int | None:
    """The first of the full rows that hold the most wanted names. Its headings may be numbers or dates."""
    width, names = _shape(rows[-100:])[1], set(map(plain, wanted)) - {""}
    full = [
        number
        for number, row in enumerate(rows[:100])
        if width - 1 <= len(row) <= width + 1
        and sum(bool(cell.strip()) for cell in row) >= max(2, min(width - 1, width // 2 + 1))
        and not (row[0].startswith("#") and names.isdisjoint(map(plain, row)))
    ]
    return max(full, key=lambda number: len(names.intersection(map(plain, rows[number]))), default=None)


def _unnamed_header(rows: Sequence[Sequence[str]], label: str) -> tuple[int | None, int]:
    """The row of words above the first row of numbers, if there is one; and that first row."""
    count, width = _shape(rows[-100:])
    data = [n for n, row in enumerate(rows) if len(row) == width and _count_numbers(row) > 1]
    if not count or not data:
        raise InputError(
            f"{label} has no rows of numbers in columns. "
            "A table needs two coordinates and a value, parted by commas, semicolons, tabs or spaces. "
            f"If its places are in another file, give {opt('stations')}."
        )
    above = [(sum(bool(cell.strip()) for cell in row), n) for n, row in enumerate(rows[: data[0]])]
    full = [(filled, n) for filled, n in above if filled >= max(2, width - 1) and not _count_numbers(rows[n])]
    return (max(full)[1] if full else None), data[0]


def _layout(
    encoding: str, delimiter: str, rows: list[list[str]], lines: list[str], header: int | None, label: str
) -> tuple[Dialect, list[list[str]]]:
    first = 0
    if header is None:
        header, first = _unnamed_header(rows, label)
    start = first if header is None else header + 1
    filled = [n for n in range(start, len(rows)) if not is_filler(rows[n])]
    units: tuple[str, ...] = ()
    if header is not None and (count := _count_unit_rows([rows[n] for n in filled[: _MOST_UNIT_ROWS + 1]])):
        notes = zip_longest(*(rows[n] for n in filled[:count]), fillvalue="")
        units, start, filled = tuple(map(" ".join, notes)), filled[count - 1] + 1, filled[count:]
    data = [rows[n] for n in filled]
    if header is None:
        headings = [str(number + 1) for number in range(len(data[0]))]
    else:
        headings = _headings(rows[header], data, delimiter)
    aligned = delimiter == " " and any(
        " ".join(line.split()) != line.rstrip("\r\n") for line in lines[start:]
    )
    return Dialect(encoding, delimiter, tuple(headings), start, header is None, aligned, units), data


def _count_unit_rows(rows: Sequence[Sequence[str]]) -> int:
    """How many of the rows under the header hold units, a datum or a method, and no number."""
    count = next((at for at, row in enumerate(rows) if _count_numbers(row)), 0)
    words = [cell for cell in rows[0] if not is_missing(cell)] if count else []
    return count if len(words) > 1 and all(read_date(word) is None for word in words) else 0


def _headings(row: list[str], data: list[list[str]], delimiter: str) -> list[str]:
    if row[0].startswith("#") and row[0] != "#":
        row = [row[0].lstrip("# "), *row[1:]]
    elif row[0] == "#" and delimiter == " " and not (data and len(data[0]) == len(row)):
        row = row[1:]
    # R's write.table gives its column of row names no heading.
    longer = bool(data) and all(len(cells) == len(row) + 1 for cells in data)
    if longer and any(cells[-1].strip() for cells in data) and len({cells[0] for cells in data}) == len(data):
        return ["", *row]
    return row
