"""A bounded part of a raster with patches like its own gaps held out, for choosing a model that fills them."""

import math

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError
from snnpl_dask.neighbours.levels import in_memory
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.validation.patches import even_places
from snnpl_dask.validation.splits import own_gaps

_SIDE = 300  # cells
_PLACES = 6
_TARGETS = 1500
_WIDE = 1.5  # the mean distance to an observation, in cells, from which a gap needs more than its rim


def gap_trial(data: Data, metric: Metric, seed: int) -> tuple[Data, Points] | None:
    """Training data and held-out points. None unless the raster has gaps, and they are wide."""
    grid = data.grid
    if grid is None or data.n > 0.99 * math.prod(grid.shape):
        return None
    a, b, _, d, e, _ = np.abs(grid.transform)
    half = _SIDE / 2 * np.array([a + b, d + e])
    whole = math.prod(grid.shape) <= 1.5 * _SIDE**2
    places, corners = even_places(data, _PLACES, seed), np.array([[-1], [1]]) * half * (1e6 if whole else 1)
    for place in places[: 1 if whole else None]:
        points = data.gather(Window.around(place + corners, metric.period))
        try:
            training, test = (
                own_gaps(data, seed, in_memory(data, points)) if len(points) > 500 else (None, None)
            )
        except InputError:  # no gap moves onto this part
            continue
        if training is None or test is None or test.n < 100:
            continue
        held = concatenate([test.read(tile) for tile in test.tiles])
        held = held.take(
            np.sort(np.argsort(data.frame.sort_keys(held.identity, seed, "gap targets"))[:_TARGETS])
        )
        cell = math.sqrt(
            abs(np.linalg.det(np.reshape(grid.transform, (2, 3))[:, :2])) * math.prod(metric.axis_lengths)
        )
        if _distances(training, metric, held).mean() > _WIDE * cell:
            return training, held
    return None


def _distances(data: Data, metric: Metric, points: Points) -> Floats:
    return np.concatenate([batch.lags[:, 0] for batch in nearest(data, metric, points.coords, 1)])
