"""Compact patches of data in time: the observations around a few places, over a few successive steps."""

from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import salt
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.neighbours.found import Found
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run

_STEPS = 7
_FEWEST = 4


def patches_in_time(
    data: Data, metric: Metric, places: Floats, size: int, seed: int
) -> list[tuple[Points, Points]]:
    """Each patch, and its core, whose neighbours are all there. Together they hold a few times `size` a place."""
    size = min(size, max(200, size // 4))
    places, counts = places[: max(_FEWEST, len(places) // 2)], data.slices.counts
    start = np.random.default_rng(salt(seed, "patch times")).random()
    middles = np.searchsorted(
        np.cumsum(counts), (start + np.arange(len(places))) / len(places) * counts.sum()
    )
    # Where a step has few observations, a patch is longer.
    reach = int(np.ceil(_STEPS * max(1, size / counts.mean()) / 2 - 0.5))
    return run.map_each(
        partial(_patch, data, metric, size, reach), zip(places, middles.tolist(), strict=True)
    )


def _patch(
    data: Data, metric: Metric, size: int, reach: int, centre: tuple[Floats, int]
) -> tuple[Points, Points]:
    (place, middle), keys, nearest = centre, data.slices.keys, Found(metric)
    nearest.search(data, np.array([[*place, keys[middle]]]), 1)
    first = max(0, min(middle - reach, len(keys) - 2 * reach - 1))
    numbers, found = np.arange(first, min(first + 2 * reach + 1, len(keys))), Found(metric)
    around = np.column_stack([np.tile(nearest.identity()[:, :2], (len(numbers), 1)), keys[numbers]])
    index, lags = found.search(data, around, size)
    pool, rows = found.pool()
    # A cloudy step has its nearest far away, where the other steps are not in the patch.
    radius = lags[middle - first, size // 2] * (1 + 1e-6)
    core = index[(np.abs(numbers - middle) < reach)[:, None] & (lags <= radius) & (index >= 0)]
    return pool, pool.take(rows[core])
