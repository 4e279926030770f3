"""Which step of data in time the report's maps show."""

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run

_SAMPLE = 100_000


def sample_of_all_steps(data: Data) -> Points:
    """A random sample of bounded size."""
    some = data.thinned(draw_share(data.frame, _SAMPLE / data.n, 0, "sample"), 1.0)
    return concatenate(run.map_each(some.read, some.tiles))


def telling_time(data: Data, sample: Points, times: Floats) -> float:
    """Choose from `times` one whose values vary from place to place, as those of a dry day do not.

    A cube's step is best two thirds full, so that it shows both data and gaps. Stations are best all present.
    """
    slices = data.slices
    steps = slices.numbers(sample.keys)
    sizes = np.maximum(np.bincount(steps, minlength=len(slices)), 1)
    means = np.bincount(steps, sample.values, len(slices)) / sizes
    spread = np.bincount(steps, np.abs(sample.values - means[steps]), len(slices)) / sizes
    shown = slices.numbers(times)
    spread, share = spread[shown], slices.counts[shown] / slices.counts.max()
    varied = spread[spread > 0]
    # The upper quartile is enough. Without a cap, a step with one wild value would always win.
    variety = np.minimum(spread, np.quantile(varied, 0.75)) if len(varied) else 1.0
    fullness = share if data.cube is None else 1 - 1.5 * np.abs(share - 2 / 3)
    score = variety * fullness
    best = np.flatnonzero(score == score.max())  # several times may borrow the data of one step
    return float(times[best[np.argmin(np.abs(times - slices.keys[shown])[best])]])
