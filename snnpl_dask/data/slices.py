"""The observations of one time step, or of one variable, are a slice. Neighbours are found a slice at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import pages

_MOST_KEYS = 2**18  # thirty years of hours
_FEWEST = 4  # observations in a slice, on average
_SCATTERED = 100  # observations in a slice, where few share a time
_APART = 4  # a gap is short if it is under this part of the usual pause between rounds of readings


@dataclass(frozen=True)
class Clock:
    """What the times of a data set mean. Dates are days since 1970-01-01 in their calendar."""

    name: str  # of the dimension or the column
    calendar: str | None  # None for plain numbers
    unit: str = "day"
    day_first: bool | None = None  # in dates such as 01/07/2020, where the data had any


@dataclass(frozen=True, eq=False)
class KeyCounts:
    """How many observations have each key. Counts can be added, and very many keys are rounded to fewer."""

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

    @property
    def sparse(self) -> bool:
        return bool(self.counts.sum() < _FEWEST * len(self.keys))

    def nearest(self, keys: Floats) -> "KeyCounts":
        """The counts when each observation goes to the nearest of some other keys."""
        return KeyCounts.of(keys[_nearest(keys, self.keys)], self.counts)


@dataclass(frozen=True, eq=False)
class Slices:
    """The slices of a data set, each with its key and its count.

    A point belongs to the slice whose key is nearest to its own, so a time with no data borrows the nearest step.
    """

    keys: Floats  # rising
    counts: Ints
    spans: Floats  # by tile: the least and the greatest key; NaN when it is empty
    own_steps: Floats | None = None  # where the steps are not the keys, because a slice holds several
    pooled: bool = False  # the steps stand for runs of times, which were too many to list
    times: int = 0  # how many different times were found

    @classmethod
    def of(cls, found: KeyCounts, spans: Floats, count_places: Callable[[], Ints] | None = None) -> Self:
        """Sort times into steps, and steps into slices. Observations always keep their own times.

        `count_places` gives the number of observations at each place. Without it, every time is a slice.
        """
        steps, rounded = found, found.step > 0
        whole = bool((found.keys % 1 == 0).all())
        uneven = not whole and len(found.keys) > 2 and _are_uneven(np.diff(found.keys))
        if count_places is None or not (uneven or found.sparse):
            return cls(found.keys, found.counts, spans, None, rounded, len(found.keys))
        at_places = count_places().astype(np.float64)
        # As many equally busy places would repeat as often as these do.
        places = at_places.sum() ** 2 / (at_places @ at_places)
        if uneven:
            steps = _rounds(found, places, len(at_places))
        # A slice that held one place many times would hide that place's nearest time from a search in space.
        size = min(_SCATTERED, int(places / 2))
        if not steps.sparse or size < _FEWEST:
            return cls(steps.keys, steps.counts, spans, None, rounded, len(found.keys))
        starts = np.flatnonzero(np.diff((np.cumsum(steps.counts) - steps.counts) // size, prepend=-1))
        runs = found.nearest(_middles(steps.keys, starts))
        listed = not rounded and (whole or 2 * steps.counts[steps.counts > 1].sum() > steps.counts.sum())
        return cls(runs.keys, runs.counts, spans, steps.keys if listed else None, not listed, len(found.keys))

    @property
    def steps(self) -> Floats:
        """The data's time steps, at which a new grid is predicted."""
        return self.keys if self.own_steps is None else self.own_steps

    def __len__(self) -> int:
        return len(self.keys)

    def numbers(self, keys: Floats) -> Ints:
        return _nearest(self.keys, keys)

    @property
    def spacing(self) -> float:
        """The usual lag from one slice to the next."""
        return float(np.median(np.diff(self.keys))) if len(self) > 1 else 1.0

    def __getstate__(self) -> dict[str, Any]:
        return pages.state(self, "spans")


def _nearest(rising: Floats, keys: Floats) -> Ints:
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, keys)


def _middles(keys: Floats, starts: Ints) -> Floats:
    return keys[(starts + np.append(starts[1:], len(keys))) // 2]


def _are_uneven(gaps: Floats) -> bool:
    return bool(_APART * gaps.min() < gaps.max())


def _rounds(found: KeyCounts, busy_places: float, places: int) -> KeyCounts:
    """One key for each round of readings, where stations report together but their clocks differ a little."""
    keys, gaps = found.keys, np.diff(found.keys)
    pauses = round(found.counts.sum() / busy_places) - 1
    if pauses < 1:
        return found
    pause = np.median(np.sort(gaps)[-pauses:])
    starts = np.flatnonzero(np.append(True, _APART * gaps >= pause))
    widths = np.maximum.reduceat(keys, starts) - keys[starts]
    # A round is brief, and has one reading from a station.
    brief = (widths <= pause) & (np.add.reduceat(found.counts, starts) <= places)
    alone = ~np.repeat(brief, np.diff(starts, append=len(keys)))
    starts = np.union1d(starts, np.flatnonzero(alone))
    if 4 * len(starts) > 3 * len(keys):  # chance, and not the rule
        return found
    middles = _middles(keys, starts)
    for per_day in (1, 24, 24 * 12, 24 * 60):
        on_the_dot = np.rint(middles * per_day) / per_day
        near = np.abs(on_the_dot - middles) <= widths[brief].max()
        if 2 * near.sum() > len(near):
            return found.nearest(np.unique(np.where(near, on_the_dot, middles)))
    return found.nearest(middles)


def span_of(points: Points) -> Floats:
    return np.array([points.keys.min(), points.keys.max()] if len(points) else [np.nan, np.nan])
