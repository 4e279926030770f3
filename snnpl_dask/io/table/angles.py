"""Longitudes and latitudes that are written as 45.2N, or in degrees, minutes and seconds."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snnpl_dask.errors import InputError
from snnpl_dask.io.table.numbers import is_number, is_text, without_missing
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.wording import opt

_PART = r"\d{1,2}(?:[.,]\d*)?"
# Arrow and Python read this alike.
_ANGLE = (
    r"^(?P<before>[NSEWnsew])? ?(?P<sign>[-+−])?(?P<degrees>\d{1,3}(?:[.,]\d*)?)"
    rf"(?:(?: ?(?:[°º˚:-]|deg|d) ?| +)(?P<minutes>{_PART})"
    rf"(?:(?: ?['′’´:m-] ?| +)(?P<seconds>{_PART}) ?(?:[\"″”s]|''|′′|’’|´´)?| ?['′’´m])?| ?(?:[°º˚]|deg|d))?"
    r" ?(?P<after>[NSEWnsew])?$"
)
_PATTERN = re.compile(_ANGLE)
_MARK = re.compile("[NSEW°º˚]")
_CODE = re.compile(r"[NSEW]-?\d+")  # of a site or a column, as in S12
_AXES = {"E": 0, "W": 0, "N": 1, "S": 1}


def is_angle(cell: str) -> bool:
    """Whether a cell shows by a degree sign or a capital letter that it is an angle, and not a time or a date."""
    text = cell.strip()
    if not _MARK.search(text) or _CODE.fullmatch(text):
        return False
    return _PATTERN.match(text) is not None and not is_number(text)


def angles_in(column: Any) -> list[str]:
    """The cells of an Arrow column that `is_angle`."""
    return list(filter(is_angle, column.drop_null().to_pylist())) if is_text(column.type) else []


def axis_of(cells: list[str]) -> int | None:
    """0 for longitudes and 1 for latitudes, if the letters of some angles say so."""
    axes = {_AXES[character] for cell in cells for character in cell if character in _AXES}
    return min(axes) if len(axes) == 1 else None


def to_degrees(column: Any, name: str, axis: int, name_row: Callable[[int], str]) -> tuple[Floats, Mask]:
    """Degrees east or north, and which cells are blank."""
    cells = without_missing(column.cast(pa.large_string())).combine_chunks()
    parts = pc.extract_regex(cells, _ANGLE)
    blank = cells.is_null().to_numpy(zero_copy_only=False)

    def part(key: str) -> Any:
        return pc.struct_field(parts, key).fill_null("")

    def number(key: str) -> Floats:
        text = pc.replace_substring(part(key), ",", ".")
        return pc.if_else(pc.equal(text, ""), None, text).cast(pa.float64()).to_numpy(zero_copy_only=False)

    def refuse(bad: Mask, problem: str) -> None:
        if bad.any():
            at = int(np.argmax(bad))
            raise InputError(
                f"The column {name!r} has the text {cells[at].as_py()[:60]!r} in {name_row(at)}, {problem}"
            )

    degrees, minutes, seconds = map(number, ("degrees", "minutes", "seconds"))
    before, after, sign = (
        pc.utf8_upper(part(key)).to_numpy(zero_copy_only=False).astype("U1")
        for key in ("before", "after", "sign")
    )
    letter, negative = np.where(before == "", after, before), np.isin(sign, ["-", "−"])
    unread = (
        (~blank & np.isnan(degrees)) | ((before != "") & (after != "")) | (minutes >= 60) | (seconds > 60)
    )
    unread |= ((degrees % 1 > 0) & (minutes >= 0)) | ((minutes % 1 > 0) & (seconds >= 0))
    refuse(unread, "where a number or an angle belongs. Write it as 45.21, 45.21N or 45°12'36\"N.")
    refuse(
        np.isin(letter, list("EW" if axis else "NS")),
        f"which is not a {'latitude' if axis else 'longitude'}. The columns may be swapped: "
        f"name the longitude with {opt('x')} and the latitude with {opt('y')}.",
    )
    backwards = np.isin(letter, ["W", "S"])
    refuse(negative & (letter != ""), "with both a sign and a letter. Keep one of the two.")
    size = degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    return np.where(negative | backwards, -size, size), blank
