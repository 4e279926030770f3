"""From stored numbers to physical values: mask first, then scale."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.wording import Bare, opt

_HUGE = 1e30
_NINES = [-float("9" * digits + end) for digits in range(2, 8) for end in ("", ".9", ".99", ".999")]
_USUAL_FILLS = (
    *_NINES,
    -999.25,
    -8888,
    -7777,
    -32768,
    -32767,
    999.9,
    9999,
    9999.9,
    99999,
    99999.9,
    999999,
    9.999e20,
)
_INTEGER_ENDS = (-(2**31), 1 - 2**31, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1)


@dataclass(frozen=True)
class Packing:
    """How values are packed in a file.

    value = stored * scale + offset, unless the stored number is a fill or outside the valid range.
    """

    fills: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] = (-math.inf, math.inf)
    unsigned: bool = False

    def float_type(self, stored: Any) -> np.dtype[Any]:
        """The narrowest type that holds every value exactly."""
        narrow = np.can_cast(stored, np.float32) and (self.scale, self.offset) == (1, 0)
        return np.dtype(np.float32 if narrow else np.float64)

    def unpack(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Convert stored numbers to a new array of values, with NaN where there is none."""
        absent = [is_fill(stored, fill) for fill in self.fills if not math.isnan(fill)]
        if self.unsigned and stored.dtype.kind == "i":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
            absent += [stored == fill for fill in self.fills]
        if self.valid != (-math.inf, math.inf):
            absent.append((stored < self.valid[0]) | (stored > self.valid[1]))
        values = stored.astype(self.float_type(stored.dtype), order="C")
        for mask in absent:
            if mask.any():
                np.copyto(values, np.nan, where=mask)
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        return values


def is_fill(stored: NDArray[Any], fill: float) -> NDArray[np.bool_]:
    """Where `stored` holds the fill.

    Nobody writes all the digits of -3.4e38, so a huge one need only be near.
    """
    if stored.dtype.kind in "iu" and abs(fill) < 2**53 and fill == int(fill):
        return stored == int(fill)  # quicker than as floats
    if abs(fill) < _HUGE or math.isinf(fill):
        return stored == fill
    edge = np.float64(fill * 0.99)
    return stored <= edge if fill < 0 else stored >= edge


def likely_fills(least: float, greatest: float, scale: float = 1.0, offset: float = 0.0) -> list[str]:
    """Each extreme of the data that is a customary fill value, as it would be stored."""
    fills = []
    for extreme in sorted({least, greatest}):
        stored = (extreme - offset) / scale
        usual = [fill for fill in _USUAL_FILLS + _INTEGER_ENDS if math.isclose(stored, fill, rel_tol=1e-7)]
        if usual:
            fills.append(f"{min(usual, key=lambda fill: abs(fill - stored)):.12g}")
        elif abs(stored) >= _HUGE:
            fills.append(f"{stored:.8g}")
        elif abs(stored) > 9e14 and math.isclose(abs(stored), float(f"{abs(stored):.0e}"), rel_tol=1e-7):
            fills += [f"{stored:.0e}"] * f"{abs(stored):.0e}".startswith("1")
    return fills


def undeclared_fill(fill: str) -> str:
    return f"The value {fill} looks like a fill that the input does not declare, and was read as data."


def fill_warnings(least: float, greatest: float, scale: float = 1.0, offset: float = 0.0) -> list[str]:
    return [
        f"{undeclared_fill(fill)} If it means no data, give {opt('nodata', Bare(fill))}."
        for fill in likely_fills(least, greatest, scale, offset)
    ]
