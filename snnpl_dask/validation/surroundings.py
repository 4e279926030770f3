"""What the nearest training values alone say of a target: a baseline prediction, and how rough they are."""

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats

_NEIGHBOURS = 12


def surroundings(data: Data, metric: Metric, coords: Floats, apart: bool = False) -> tuple[Floats, Floats]:
    """Inverse distance weighting with the power 2, and the standard deviation of the same neighbours."""
    weighted, roughness = np.empty((2, len(coords)))
    for batch in nearest(data, metric, coords, min(_NEIGHBOURS, data.n), apart=apart):
        present, values = batch.index >= 0, np.append(batch.pool.values, data.summary.mean[0])[batch.index]
        present[:, 0] = True  # a step with no other value has the mean
        closest = np.maximum(batch.lags[:, :1], 1e-150)
        weights = present * (closest / np.maximum(batch.lags, closest)) ** 2
        weighted[batch.rows] = (weights * values).sum(axis=1) / weights.sum(axis=1)
        roughness[batch.rows] = np.std(values, axis=1, where=present)
    return weighted, roughness
