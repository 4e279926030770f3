"""The pairs of data in time. Whole places are sampled, so that a place is always paired with itself at other times."""

import math
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data, Step
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import RandomSubset, draw_share
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.variography.pair_sums import Bins, pair_sums

_CLASSES = 6  # of time lags, beside that within a step
_PERIOD = 3  # times the longest time lag
_FEWEST_PERIODS = 8


def in_time(bins: Bins, data: Data, metric: Metric, longest: float | None = None) -> Bins:
    """Extend bins for data in time: a first bin for the same place, and time lags in whole numbers of steps."""
    spacing, record = data.slices.spacing, float(np.ptp(data.slices.keys))
    steps = max(1, round(min(_CLASSES, record / (2 * spacing)) if longest is None else longest / spacing))
    width = math.ceil(steps / _CLASSES)
    later = tuple(spacing * (min(end, steps) + 0.5) for end in range(0, steps + width, width))
    return Bins(
        np.append(min(metric.same_place(data.frame), bins.upper[0] / 2), bins.upper), bins.azimuths, later
    )


class SeriesSampler:
    """Samples the pairs of data in time.

    A long record is cut into periods, and a pair lies within one. A chance is among the pairs that it gathered.
    """

    def __init__(
        self, data: Data, step: Step | None, metric: Metric, seed: int, exact: int, most: int, longest: float
    ) -> None:
        keys, counts = data.slices.keys, data.slices.counts
        length = math.inf if data.n <= exact else _PERIOD * longest
        periods = np.unique((keys - keys[0]) // length, return_inverse=True)[1]
        every = max(1, min(data.n // most, (periods[-1] + 1) // _FEWEST_PERIODS))
        numbers = np.flatnonzero(periods % every == every // 2)
        self._of_times = counts[numbers].sum() / data.n
        self._of_places = min(1.0, most / counts[numbers].sum())
        places = draw_share(data.frame, self._of_places, seed, "variogram")
        sample = data.of_slices(numbers).thinned(partial(_at_places, places), self._of_places)
        sample = sample if step is None else sample.thinned(step, 1.0)
        points = concatenate(run.map_each(sample.read, sample.tiles, "Variogram"))
        self._positions, self._values, self._times = metric.embed(points.coords), points.values, points.keys
        self._periods = periods[data.slices.numbers(points.keys)]
        self._tickets = data.frame.hashes(points.coords, seed, "variogram groups")
        self.pairs = float(np.square(np.bincount(self._periods), dtype=np.float64).sum()) / 2

    def sums(self, bins: Bins, chance: float) -> tuple[Floats, float]:
        count = round(1 / chance)
        groups = self._periods * count + (self._tickets % np.uint64(count)).astype(np.int64)
        return pair_sums(bins, self._positions, self._values, groups, len(groups), self._times), 1 / count

    def overall(self, bins: Bins, chances: Floats) -> Floats:
        """Each bin's chance of sampling a pair, among all those within a period. The first bin is of one place."""
        return self._of_times * self._of_places * np.append(1.0, self._of_places * chances[1:])


def _at_places(places: RandomSubset, points: Points) -> Points:
    return points.take(places.contains(points.coords))
