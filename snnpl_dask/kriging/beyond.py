"""Widen predictive variances far outside the data, where the field may vary more than the data's lags show.

Clear cells in one corner of a raster can look like a field that has levelled off, while the rest is quite different.
So outside the data, the semivariance is taken to go on growing at the lags that they are too small to measure.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import concatenate
from snnpl_dask.model.field import Field
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats

_MEASURED = 0.15  # of the radius: the data hold only some dozens of independent lags this long
_POWER = 1.5  # of the lag: midway between a random walk and a steady slope
_MOST = 20.0  # times the model's own variance


@dataclass(frozen=True, eq=False)
class Beyond:
    """A function of targets that gives a factor on each one's variance, which is 1 among the data."""

    field: Field
    metric: Metric
    data: Data
    centre: Floats
    radius: float  # the root mean square distance of the observations from their centre

    @classmethod
    def of(cls, field: Field, metric: Metric, data: Data, sample: Data) -> Self | None:
        """Measure the data's centre and spread from `sample`, a small random share of it. None if it has no spread."""
        positions = metric.embed(concatenate([sample.read(tile) for tile in sample.tiles]).coords)
        radius = float(np.sqrt(positions.var(axis=0).sum()))
        return cls(field, metric, data, positions.mean(axis=0), radius) if radius else None

    def __call__(self, coords: Floats) -> Floats:
        measured, factors = _MEASURED * self.radius, np.ones(len(coords))
        outside = np.linalg.norm(self.metric.embed(coords) - self.centre, axis=1) - self.radius
        rows = np.flatnonzero(outside > measured)
        for batch in nearest(self.data, self.metric, coords[rows], 1):
            outside[rows[batch.rows]] = np.minimum(outside[rows[batch.rows]], batch.lags[:, 0])
        if len(rows := np.flatnonzero(outside > measured)):
            lags = np.append(outside[rows], measured)
            rates = self.field.table(measured / 2, 2 * lags.max())(lags**2) / lags**_POWER
            factors[rows] = np.clip(rates[-1] / rates[:-1], 1, _MOST)
        return factors
