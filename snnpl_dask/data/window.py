"""Rectangles in the input's coordinates. With a period, x is a longitude and wraps."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.numerics.jit import kernel


@dataclass(frozen=True)
class Window:
    """A closed rectangle. `east` is never less than `west`: across the antimeridian it exceeds 180."""

    west: float
    south: float
    east: float
    north: float
    period: float = 0.0

    @classmethod
    def around(cls, boxes: Floats, period: float = 0.0) -> Self:
        """The bounds of (n, 2) coordinates or (n, 4) boxes."""
        west, south, east, north = _bounds(np.ascontiguousarray(boxes))
        return cls(west, south, east, north, period)

    @property
    def box(self) -> Floats:
        return np.array([self.west, self.south, self.east, self.north])

    def contains(self, boxes: Floats) -> Mask:
        """Which of (n, 2) coordinates or (n, 4) boxes lie wholly inside."""
        return _test(np.ascontiguousarray(boxes), self.box, float(self.period), True)

    def touches(self, boxes: Floats) -> Mask:
        """Which of (n, 4) boxes share a point with the window. A box of NaN touches nothing."""
        return _test(np.ascontiguousarray(boxes), self.box, float(self.period), False)


@kernel
def _bounds(boxes: Floats) -> tuple[float, float, float, float]:
    west = south = np.inf
    east = north = -np.inf
    far = boxes.shape[1] - 2
    for i in range(len(boxes)):
        west, east = min(west, boxes[i, 0]), max(east, boxes[i, far])
        south, north = min(south, boxes[i, 1]), max(north, boxes[i, far + 1])
    return west, south, east, north


@kernel
def _test(boxes: Floats, window: Floats, period: float, whole: bool) -> Mask:
    west, south, east, north = window[0], window[1], window[2], window[3]
    result = np.empty(len(boxes), np.bool_)
    far = boxes.shape[1] - 2
    for i in range(len(boxes)):
        left, bottom, right, top = boxes[i, 0], boxes[i, 1], boxes[i, far], boxes[i, far + 1]
        if not whole:
            left, bottom, right, top = right, top, left, bottom
        along = (left >= west) & (right <= east)
        if period > 0 and not along:
            if east - west >= period or left - right >= period:
                along = True
            else:
                along = right - period * np.floor((left - west) / period) <= east
        result[i] = along & (bottom >= south) & (top <= north)
    return result
