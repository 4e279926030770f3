"""Sums over all the pairs of some points, by lag and direction."""

import math
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel

_MOST_STRIPS = 2**20
_EDGE_SLACK = 1 + 1e-9  # grid lags fall on bin edges, where rounding noise must not choose the side


@dataclass(frozen=True, eq=False)
class Bins:
    """The bins of a variogram, by lag, direction and time lag.

    Bin k holds the lags in (upper[k - 1], upper[k]], from zero. A pair takes its nearest azimuth.
    In time, `later` holds the upper ends of the classes of time lag, of which the first is within a step.
    """

    upper: Floats
    azimuths: tuple[float, ...] = (0.0,)
    later: tuple[float, ...] = ()

    @property
    def kinds(self) -> int:
        """The number of kinds of pair: every azimuth, for each class of time lag in turn."""
        return len(self.azimuths) * max(len(self.later), 1)

    @property
    def lower(self) -> Floats:
        return np.concatenate([[0.0], self.upper[:-1]])

    @property
    def reach(self) -> float:
        return float(self.upper[-1]) * _EDGE_SLACK

    def first(self, count: int) -> "Bins":
        return replace(self, upper=self.upper[:count])


def pair_sums(
    bins: Bins, positions: Floats, values: Floats, groups: Ints, owned: int, times: Floats | None = None
) -> Floats:
    """(kinds, bins, 4) sums of 1, the lag, half the squared difference and the time lag, over pairs within a group.

    Each end that is among the first `owned` points counts for half of its pair, so that tiles add up.
    """
    angles = np.radians(bins.azimuths)
    compass = np.column_stack([np.sin(angles), np.cos(angles)])
    if not len(values):
        return np.zeros((bins.kinds, len(bins.upper), 4))
    spans = np.ptp(positions, axis=0)
    across, along = np.argsort(spans)[1:]
    width = max(bins.reach * _EDGE_SLACK, spans[across] / _MOST_STRIPS)
    strips = ((positions[:, across] - positions[:, across].min()) / width).astype(np.int64)
    strips += groups * (2 * _MOST_STRIPS)
    order = np.lexsort((positions[:, along], strips))
    keys = np.zeros(len(order)) if times is None else times[order]
    table = np.column_stack([positions[order], values[order], 0.5 * (order < owned), keys])
    later = np.array(bins.later or [0.0])
    return _sweep(table, strips[order], int(along), bins.upper * _EDGE_SLACK, compass, later)


@kernel
def _sweep(table: Floats, strips: Ints, along: int, upper: Floats, compass: Floats, later: Floats) -> Floats:
    """Sum over the pairs of points that are sorted into strips.

    Strips are as wide as the longest lag, so a point's partners are in its own strip or the next.
    """
    sums = np.zeros((len(compass) * len(later), len(upper), 4))
    n, reach, near, start, stop = len(strips), upper[-1], 0, 0, 0
    for i in range(n):
        strip, low, high = strips[i], table[i, along] - reach, table[i, along] + reach
        near = _skip(table, strips, along, near, strip, high)
        start = _skip(table, strips, along, start, strip + 1, low)
        stop = _skip(table, strips, along, stop, strip + 1, high)
        for first, last in ((i + 1, near), (start, stop)):  # with one call, the code is a tenth faster
            _add(sums, table, i, first, last, upper, compass, later)
    return sums


@kernel
def _skip(table: Floats, strips: Ints, along: int, at: int, strip: int, limit: float) -> int:
    while at < len(strips) and (strips[at] < strip or (strips[at] == strip and table[at, along] <= limit)):
        at += 1
    return at


@kernel
def _add(
    sums: Floats, table: Floats, i: int, start: int, stop: int, upper: Floats, compass: Floats, later: Floats
) -> None:
    for j in range(start, stop):
        east, north, up = table[j, 0] - table[i, 0], table[j, 1] - table[i, 1], table[j, 2] - table[i, 2]
        lag, weight = math.sqrt(east * east + north * north + up * up), table[i, 4] + table[j, 4]
        time_lag = abs(table[j, 5] - table[i, 5])
        if lag > upper[-1] or time_lag > later[-1]:
            continue
        at = 0
        for k in range(len(upper)):  # no branch to mispredict, unlike a binary search
            at += lag > upper[k]
        direction, best = 0, 0.0
        for k in range(len(compass)):
            closeness = abs(east * compass[k, 0] + north * compass[k, 1])
            if closeness > best:
                direction, best = k, closeness
        for k in range(len(later) - 1):
            direction += len(compass) * (time_lag > later[k])
        sums[direction, at, 3] += weight * time_lag
        sums[direction, at, 0] += weight
        sums[direction, at, 1] += weight * lag
        sums[direction, at, 2] += weight * 0.5 * (table[j, 3] - table[i, 3]) ** 2
