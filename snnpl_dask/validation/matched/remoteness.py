"""How far some places are from the observations, in space and in time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.neighbours.found import Found
from snnpl_dask.numerics.arrays import Floats, Ints

# What is known at a place beside its neighbours: nothing; its value in another step, or that of the second
# variable; or not even its neighbours, as its step has no data.
NEW_PLACE, KNOWN_PLACE, NEW_STEP = range(3)

_STEPS = np.array([-8, -5, -3, -2, -1, 1, 2, 3, 5, 8])  # the other steps that are searched
_AT_THE_PLACE = 0.1  # of the distance to the nearest observation


@dataclass(frozen=True, eq=False)
class Remoteness:
    """Three distances from each place to the data: in its own slice, in other slices, and in time."""

    own: Floats  # to the nearest observation of its own step
    other: Floats  # to the nearest of another step or of the second variable; 0 if one is at the place
    lag: Floats  # in time, to the nearest step; 0 if its own has data

    @classmethod
    def of(cls, data: Data, metric: Metric, places: Points) -> tuple[Self, Points]:
        """Measure how far some places are from the data. Also returns the nearest observation to each."""
        found = Found(metric)
        index, lags = found.search(data, places.identity, 1)
        pool, rows = found.pool()
        nearest, own = pool.take(rows[index[:, 0]]), lags[:, 0]
        other, lag = own, np.zeros(len(own))
        if data.source.secondary is not None:
            other = Found(metric).search(data.source.secondary, places.coords, 1)[1][:, 0]
        elif data.source.clock is not None:
            other, lag = (
                np.minimum(own, _to_other_steps(data, metric, places)),
                _to_step(data, places, nearest),
            )
        return cls(own, np.where(other <= _AT_THE_PLACE * own, 0.0, other), lag), nearest

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def take(self, rows: Any) -> "Remoteness":
        return Remoteness(self.own[rows], self.other[rows], self.lag[rows])

    @property
    def kinds(self) -> Ints:
        known = (self.other == 0) & (self.own > 0)
        return np.where(self.lag > 0, NEW_STEP, np.where(known, KNOWN_PLACE, NEW_PLACE))


def _to_other_steps(data: Data, metric: Metric, places: Points) -> Floats:
    slices = data.slices
    numbers = slices.numbers(places.keys)[:, None] + _STEPS
    rows, columns = np.nonzero((numbers >= 0) & (numbers < len(slices)))
    identity = np.column_stack([places.coords[rows], slices.keys[numbers[rows, columns]]])
    lags = np.full(numbers.shape, np.inf)
    lags[rows, columns] = Found(metric).search(data, identity, 1)[1][:, 0]
    return lags.min(axis=1)


def _to_step(data: Data, places: Points, nearest: Points) -> Floats:
    """The lag to the nearest step, where that is more than the spread of the times within one."""
    keys = data.slices.keys[data.slices.numbers(places.keys)]
    lags, spread = np.abs(places.keys - keys), np.abs(nearest.keys - keys).max()
    return np.where(lags > max(2 * spread, 0.1 * data.slices.spacing), lags, 0.0)
