"""The classical semivariogram: half the mean squared difference of the pairs in each bin of lags.

On large data the pairs are sampled. Within a bin every pair has the same chance, so the sample is unbiased;
short bins, which hold few pairs, get a higher chance. The chances depend on locations alone.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data, Step
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import concatenate
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.window import Window
from snnpl_dask.neighbours import halo
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.variography.pair_sums import Bins, pair_sums
from snnpl_dask.variography.series import SeriesSampler


@dataclass(frozen=True)
class Effort:
    exact: int = 20_000  # observations up to which every pair is used
    gathered: int = 250_000  # observations that may be held in memory
    budget: int = 10_000_000  # pairs in one pass
    enough: int = 200_000  # pairs in one bin


USUAL = Effort()


@dataclass(frozen=True, eq=False)
class Binned:
    """The empirical semivariogram, as (kinds, bins) arrays with NaN for the means of an empty bin."""

    bins: Bins
    pairs: Floats
    lag: Floats
    semivariance: Floats
    chance: Floats  # by bin: that a pair was used
    time_lag: Floats

    @property
    def class_lags(self) -> Floats:
        """The mean time lag of each class, towards the first azimuth."""
        pairs, lags = (each[:: len(self.bins.azimuths)] for each in (self.pairs, self.time_lag))
        return np.round(np.nansum(pairs * lags, axis=1) / np.maximum(pairs.sum(axis=1), 1e-9), 9)


def semivariogram(
    data: Data, metric: Metric, bins: Bins, seed: int = 0, step: Step | None = None, effort: Effort = USUAL
) -> Binned:
    """Compute the binned semivariogram.

    `step` maps values, to residuals say. It is applied to the sampled observations only.
    """
    sampler: _Sampler | SeriesSampler
    if bins.later:
        sampler = SeriesSampler(data, step, metric, seed, effort.exact, effort.gathered, bins.later[-1])
    else:
        sampler = _Sampler(data, step, metric, seed, effort)
    chance = 1.0 if data.n <= effort.exact else min(1.0, effort.budget / sampler.pairs)
    sums, chances = np.zeros((bins.kinds, len(bins.upper), 4)), np.zeros(len(bins.upper))
    count = len(bins.upper)
    while count:
        sums[:, :count], chances[:count] = sampler.sums(bins.first(count), chance)
        count, chance = _next_pass(sums[:, :count, 0].sum(axis=0), chances[0], effort)
    pairs = sums[..., 0]
    divisor = np.where(pairs > 0, pairs, np.nan)
    lag, semivariance, time_lag = (sums[..., column] / divisor for column in (1, 2, 3))
    return Binned(bins, pairs, lag, semivariance, sampler.overall(bins, chances), time_lag)


def _next_pass(pairs: Floats, chance: float, effort: Effort) -> tuple[int, float]:
    """How many of the first bins to count again, and the highest chance that the budget allows for them."""
    # The added pairs allow for the noise in a count near zero.
    affordable = np.minimum(1.0, chance * effort.budget / (np.cumsum(pairs) + 20))
    wanting = np.flatnonzero((pairs < effort.enough) & (affordable >= min(1.0, 4 * chance)))
    if chance == 1 or not len(wanting):
        return 0, chance
    return int(wanting[-1]) + 1, float(affordable[wanting[-1]])


class _Sampler:
    """Uses a pair when both ends are in a random subsample, and fall in the same one of its random groups.

    Many small groups spread the pairs over more observations than one large group would.
    """

    def __init__(self, data: Data, step: Step | None, metric: Metric, seed: int, effort: Effort) -> None:
        self._data, self._step, self._metric, self._seed = data, step, metric, seed
        self._share, self.pairs = min(1.0, effort.gathered / data.n), data.n**2 / 2
        sample = self._subsample(self._share)
        points = concatenate(run.map_each(sample.read, sample.tiles, "Variogram"))
        self._positions, self._values = metric.embed(points.coords), points.values
        self._tickets = data.frame.hashes(points.identity, seed, "variogram groups")

    def _subsample(self, share: float) -> Data:
        sample = self._data.thinned(draw_share(self._data.frame, share, self._seed, "variogram"), share)
        return sample if self._step is None else sample.thinned(self._step, 1.0)

    def overall(self, bins: Bins, chances: Floats) -> Floats:
        return chances

    def sums(self, bins: Bins, chance: float) -> tuple[Floats, float]:
        """The sums over pairs drawn with about this chance, and the exact chance."""
        if chance > self._share**2:
            sample = self._subsample(math.sqrt(chance))
            work = partial(_tile_sums, sample, self._metric, bins)
            return run.map_reduce(work, sample.tiles, stage="Variogram"), chance
        count = round(self._share**2 / chance)
        groups = (self._tickets % np.uint64(count)).astype(np.int64)
        return pair_sums(bins, self._positions, self._values, groups, len(groups)), self._share**2 / count


def _tile_sums(sample: Data, metric: Metric, bins: Bins, tile: int) -> Floats:
    own = points = sample.read(tile)
    if len(own):
        window = halo.widen(Window.around(own.coords, metric.period), metric, bins.reach)
        points = sample.gather(window, {tile: own})
    return pair_sums(bins, metric.embed(points.coords), points.values, np.zeros(len(points), int), len(own))
