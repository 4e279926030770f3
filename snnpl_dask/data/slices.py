"""The observations of one time step, or of one variable, are a slice. Neighbours are found a slice at a time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import pages

_MOST_KEYS = 2**16
_FEWEST = 4  # observations in a slice, on average
_SCATTERED = 100  # observations in a slice, where each has a time of its own


@dataclass(frozen=True)
class Clock:
    """What the times of a data set mean. Dates are days since 1970-01-01 in their calendar."""

    name: str  # of the dimension or the column
    calendar: str | None  # None for plain numbers
    unit: str = "day"
    day_first: bool | None = None  # in dates such as 01/07/2020, where the data had any


@dataclass(frozen=True, eq=False)
class KeyCounts:
    """How many observations have each key. They add, and very many keys are rounded down to a power of two."""

    keys: Floats
    counts: Ints
    step: float = 0.0

    @classmethod
    def of(cls, keys: Floats, counts: Ints | None = None, step: float = 0.0) -> Self:
        distinct, rows = np.unique(np.floor(keys / step) * step if step else keys, return_inverse=True)
        counts = np.bincount(rows, counts).astype(np.int64)
        if len(distinct) > _MOST_KEYS:
            return cls.of(distinct, counts, 2 * step or 2.0**-30)
        return cls(distinct, counts, step)

    def __add__(self, other: "KeyCounts") -> "KeyCounts":
        keys, counts = np.append(self.keys, other.keys), np.append(self.counts, other.counts)
        return KeyCounts.of(keys, counts, max(self.step, other.step))


@dataclass(frozen=True, eq=False)
class Slices:
    """A point belongs to the slice whose key is nearest to its own, so a time with no data borrows the nearest step."""

    keys: Floats  # rising
    counts: Ints
    spans: Floats  # by tile: the least and the greatest key; NaN when it is empty

    @classmethod
    def of(cls, found: KeyCounts, spans: Floats) -> Self:
        keys, counts = found.keys, found.counts
        if counts.sum() < _FEWEST * len(keys):
            size = min(_SCATTERED, max(1, int(counts.sum()) // 2))
            starts = np.flatnonzero(np.diff((np.cumsum(counts) - counts) // size, prepend=-1))
            keys = keys[(starts + np.append(starts[1:], len(keys))) // 2]
            counts = np.add.reduceat(counts, starts)
        return cls(keys, counts, spans)

    def __len__(self) -> int:
        return len(self.keys)

    def numbers(self, keys: Floats) -> Ints:
        return np.searchsorted((self.keys[1:] + self.keys[:-1]) / 2, keys)

    @property
    def spacing(self) -> float:
        """The usual lag from one slice to the next."""
        return float(np.median(np.diff(self.keys))) if len(self) > 1 else 1.0

    def __getstate__(self) -> dict[str, Any]:
        return pages.state(self, "spans")


def span_of(points: Points) -> Floats:
    return np.array([points.keys.min(), points.keys.max()] if len(points) else [np.nan, np.nan])
