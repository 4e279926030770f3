"""The predictions that a model must beat: the plain mean, and inverse distance weighting."""

from typing import NamedTuple

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats

_NEIGHBOURS = 12


class Baselines(NamedTuple):
    """The baseline predictions of some held-out values, with the roughness and distance of their neighbours."""

    idw: Floats  # the nearest twelve, weighted by the inverse square of their distance
    errors: Floats  # rows: of the plain mean, and of `idw`
    roughness: Floats  # the standard deviation of the same twelve
    distances: Floats  # to the nearest

    @classmethod
    def of(cls, data: Data, metric: Metric, points: Points, left_out: bool = False) -> "Baselines":
        """Predict some points from the data. With `left_out` they are among the data, and it is leave-one-out."""
        (idw, roughness, distances), mean = np.empty((3, len(points))), data.summary.mean[0]
        for batch in nearest(data, metric, points.identity, min(_NEIGHBOURS, data.n), leave_out=left_out):
            present, values = batch.index >= 0, np.append(batch.pool.values, mean)[batch.index]
            present[:, 0] = True  # a step with no other value has the mean
            closest = np.maximum(batch.lags[:, :1], 1e-150)
            weights = present * (closest / np.maximum(batch.lags, closest)) ** 2
            idw[batch.rows] = (weights * values).sum(axis=1) / weights.sum(axis=1)
            roughness[batch.rows], distances[batch.rows] = (
                np.std(values, axis=1, where=present),
                closest[:, 0],
            )
        from_mean = (points.values - mean) * (data.n / (data.n - 1) if left_out else 1)
        return cls(idw, np.array([from_mean, points.values - idw]), roughness, distances)
