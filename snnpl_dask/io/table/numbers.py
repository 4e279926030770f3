"""Numbers as people write them: decimal commas, grouped digits and the many spellings of "missing"."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snnpl_dask.errors import InputError
from snnpl_dask.numerics.arrays import Floats, Mask

_WORDS = r"na n/a n.a. <na> nat null none nil missing nodata \N - -- – — . ?"
_SPREADSHEET_ERRORS = "#n/a #na #nv #div/0! #value! #num! #null!"
MISSING = frozenset(["", "no data", *_WORDS.lower().split(), *_SPREADSHEET_ERRORS.split()])
_SPACES = " \0\t\r\n\u00a0\u202f\u2009\u200b\ufeff"
_GAP = "[ '’\u00a0\u202f\u2009]"
_DIGITS = rf"\d+(({_GAP}|[.,])\d{{3}})*([.,]\d*)?|[.,]\d+"
_BELOW = r"(?:[Nn]\.?[Dd]\.?\s*)?(?:<=?|≤)\s*"
_ABOVE = r"(?:>=?|≥)\s*"
_NUMBER = re.compile(rf"({_BELOW}|{_ABOVE})?[+\-−]?(({_DIGITS})([ed][+-]?\d+)?°?|nan|inf)", re.IGNORECASE)
# What laboratories write for a result that has no number.
_UNQUANTIFIED = re.compile(r"[<>≤≥].{1,20}|n\.?d\.?|b\.?d\.?l\.?|b?lo[dq]|trace", re.IGNORECASE)
_FLAGGED = re.compile(r"[+-]?\d{4,6},[0-9A-Z]")
_WKT_POINT = re.compile(r"point ?(z|m|zm)? ?\(", re.IGNORECASE)
_EITHER = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a little over one, or over a thousand


class NotNumbers(InputError):
    """A column has text where a number belongs."""


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip(_SPACES)) is not None


def is_point(cell: str) -> bool:
    """Whether a cell is a point in WKT, and so holds two numbers."""
    return _WKT_POINT.match(cell) is not None


def is_either(cell: str) -> bool:
    return _EITHER.fullmatch(cell.strip(_SPACES + "<=≤>≥")) is not None


def flagged_example(cells: Iterable[str]) -> str | None:
    """One of the cells, if all are a padded number, a comma and a flag, as in +0086,1."""
    filled = [cell.strip(_SPACES) for cell in cells if not is_missing(cell)]
    if len(set(map(len, filled))) != 1 or not all(map(_FLAGGED.fullmatch, filled)):
        return None
    return next((cell for cell in filled if cell.lstrip("-").startswith(("+", "0", "99999"))), None)


def is_missing(cell: str) -> bool:
    return cell.strip(_SPACES).lower() in MISSING


def mostly_numbers(cells: Iterable[str]) -> bool:
    """Whether most cells are numbers. Results such as <LOD count too, if there is a number among them."""
    filled = [cell.strip(_SPACES) for cell in cells if not is_missing(cell)]
    numbers = sum(map(is_number, filled))
    if not numbers or 2 * numbers >= len(filled):
        return numbers > 0
    return 2 * sum(is_number(cell) or bool(_UNQUANTIFIED.fullmatch(cell)) for cell in filled) >= len(filled)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the cells prove, if any does."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        marks = [character for character in cell if character in votes]
        if marks and is_number(cell) and not is_either(cell):
            grouping = marks.count(marks[-1]) > 1
            if not grouping:
                votes[marks[-1]] += 1
            elif re.fullmatch(r"\D?\d{1,3}([.,]\d{3})+", cell.strip(_SPACES)):
                votes["." if marks[-1] == "," else ","] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def is_numeric(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def to_floats(
    column: Any, name: str, mark: str | None, name_row: Callable[[int], str]
) -> tuple[Floats, Mask | None]:
    """The numbers of an Arrow column, NaN where there is none; and which cells are blank, if any is."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if is_text(column.type):
        column = _parse(column.cast(pa.large_string()), name, mark, name_row)
    elif not (is_numeric(column.type) or pa.types.is_boolean(column.type) or pa.types.is_null(column.type)):
        raise InputError(f"The column {name!r} holds {column.type}, not numbers. Choose another column.")
    blank = column.is_null().to_numpy(zero_copy_only=False) if column.null_count else None
    numbers = column.cast(pa.float64(), safe=False)
    if blank is not None:
        return numbers.to_numpy(zero_copy_only=False), blank
    # to_numpy imports pandas, which takes longer than reading a small table.
    chunks = [np.from_dlpack(chunk) for chunk in getattr(numbers, "chunks", [numbers]) if len(chunk)]
    return np.concatenate([np.empty(0), *chunks]), None


def has_limits(column: Any) -> bool:
    cells = column.drop_null().to_pylist() if is_text(column.type) else []
    return mostly_numbers(cells) and any(map(_UNQUANTIFIED.fullmatch, cells))


def without_limits(column: Any) -> tuple[Any, Floats | None]:
    """Cells such as <0.5 and >20 as their limits; and if there are any, -1 for each below and 1 for each above."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if not is_text(column.type):
        return column, None
    column = column.cast(pa.large_string())
    sides = np.zeros(len(column))
    for side, sign in ((-1, _BELOW), (1, _ABOVE)):
        pattern = rf"^[\s\x{{a0}}]*{sign}\x{{a0}}?([+\-−]?[.,]?\d)"
        sides[pc.match_substring_regex(column, pattern).fill_null(False).to_numpy(zero_copy_only=False)] = (
            side
        )
        column = pc.replace_substring_regex(column, pattern, r"\1")
    return column, sides if sides.any() else None


def without_missing(cells: Any) -> Any:
    """The text, trimmed, and null where it says that there is no value."""
    text = pc.utf8_trim(cells, _SPACES)
    missing = pc.is_in(pc.utf8_lower(text), pa.array(sorted(MISSING), text.type))
    return pc.if_else(missing, pa.scalar(None, text.type), text)


def _parse(cells: Any, name: str, mark: str | None, name_row: Callable[[int], str]) -> Any:
    if mark != "," and (numbers := _cast(cells)) is not None:
        return numbers
    text = without_missing(cells)
    if mark != "," and (numbers := _cast(text)) is not None:
        return numbers
    text = _respelt(text, mark)
    if (numbers := _cast(text)) is not None:
        return numbers
    row = _first_failure(text)
    cell = cells[row].as_py()
    if mark is None and _EITHER.fullmatch(cell.strip(_SPACES)):
        raise InputError(
            f"The comma of {cell!r} in column {name!r}, {name_row(row)}, may mark decimals or thousands. "
            "Save the file with decimal points and no grouping of digits."
        )
    remedy = "Correct it, or write NA for a missing value."
    if _UNQUANTIFIED.fullmatch(cell.strip(_SPACES)) and not is_number(cell) and cell[0] not in ">≥":
        remedy = "Write a value below a detection limit with that limit, as in <0.5."
    elif flagged_example([cell]):
        remedy = (
            "In NOAA's Integrated Surface Database that is tenths and a quality flag: split it at the comma."
        )
    raise NotNumbers(
        f"The column {name!r} has the text {cell[:60]!r} in {name_row(row)}, where a number belongs. {remedy}"
    )


def _respelt(text: Any, mark: str | None) -> Any:
    """The cells in the spelling that Arrow reads, as far as that is certain."""
    text = pc.utf8_rtrim(pc.replace_substring(text, "−", "-"), "°")
    separator = {".": ",", ",": r"\.", None: _GAP}[mark]
    decimals = rf"({re.escape(mark or '.')}\d*)?"
    grouped = pc.match_substring_regex(
        text, rf"^[+-]?[1-9]\d{{0,2}}(({separator}|{_GAP})\d{{3}})+{decimals}$"
    )
    if pc.any(grouped).as_py():
        text = pc.if_else(grouped, pc.replace_substring_regex(text, f"{separator}|{_GAP}", ""), text)
    if mark == ",":
        text = pc.replace_substring(text, ",", ".")
    elif mark is None:  # a comma that cannot be a thousands separator
        either = pc.match_substring_regex(text, f"^{_EITHER.pattern}$")
        text = pc.if_else(either, text, pc.replace_substring(text, ",", "."))
    if _cast(text) is None:  # Fortran's exponent
        text = pc.replace_substring_regex(text, r"(\d)[dD]([+-]?\d+)$", r"\1e\2")
    return text


def _cast(text: Any) -> Any:
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _first_failure(text: Any) -> int:
    low, high = 0, len(text)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if _cast(text[low:middle]) is None else (middle, high)
    return low


def either_blank(first: Mask | None, second: Mask | None) -> Mask | None:
    return first if second is None else second if first is None else np.logical_or(first, second)
