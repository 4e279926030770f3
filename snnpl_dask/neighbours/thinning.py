"""Which of the n·m candidate pairs are kept. Ranks are drawn before the search wherever the design allows."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import Frame, uniform
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.sampling import RandomSubset, draw_exactly
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.neighbours.stencil import tile_neighbours
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.runtime import run

_ADAPTIVE_POWER = 1.0
_BINS_PER_UNIT, _BINS = 256, 2**16  # of log weight, around that of a rough lag


@dataclass(frozen=True)
class Thinning:
    """A rule for which candidate pairs are kept. This base rule, FullNN, keeps them all."""

    neighbors: int

    def ranks(self, identity: Floats) -> Ints | None:
        """The ranks to search for, padded with -1; None for all."""
        return None

    def sift(self, identity: Floats, batch: Neighbours) -> None:
        """Drop pairs, in place, by a rule that needs their lags. `identity` are those of all the targets."""


@dataclass(frozen=True)
class FixedBudget(Thinning):
    """Each target keeps `each` ranks, without replacement, and those in `extra` one more."""

    each: int
    extra: RandomSubset

    def ranks(self, identity: Floats) -> Ints:
        counts = self.each + self.extra.contains(identity)
        hashes = self.extra.frame.hashes(identity, self.extra.seed, "thinning")
        return _without_replacement(hashes, counts, self.neighbors, self.each + (self.extra.limit > 0))


@dataclass(frozen=True)
class Bernoulli(Thinning):
    frame: Frame
    seed: int
    probability: float

    def ranks(self, identity: Floats) -> Ints:
        ranks, width = _independently(
            self.frame.hashes(identity, self.seed, "thinning"), self.neighbors, self.probability
        )
        return ranks[:, :width]


@dataclass(frozen=True)
class Calibrated(Thinning):
    """A pair is kept with probability min(1, factor · (lag / unit)^power)."""

    frame: Frame
    seed: int
    power: float
    unit: float
    factor: float

    def chances(self, lags: Floats) -> Floats:
        return self.factor * _weights(lags, self.unit, self.power)

    def sift(self, identity: Floats, batch: Neighbours) -> None:
        hashes = self.frame.hashes(identity[batch.rows], self.seed, "thinning")
        _drop(hashes, self.chances(batch.lags), batch.index)


@dataclass(frozen=True)
class Adaptive(Calibrated):
    """A target's pairs all have one probability, which grows with the lag to its last neighbour.

    They are taken at even steps through the ranks from a random start, so their number hardly varies.
    """

    def chances(self, lags: Floats) -> Floats:
        own = super().chances(lags.max(axis=1, keepdims=True))
        return np.broadcast_to(own, lags.shape)

    def sift(self, identity: Floats, batch: Neighbours) -> None:
        start = np.ldexp(
            self.frame.hashes(identity[batch.rows], self.seed, "thinning").astype(np.float64), -64
        )
        passed = start[:, None] + np.minimum(self.chances(batch.lags)[:, :1], 1) * np.arange(
            self.neighbors + 1
        )
        batch.index[np.diff(np.floor(passed)) == 0] = -1


def draw_thinning(
    data: Data,
    metric: Metric,
    design: str,
    neighbors: int,
    fraction: float,
    seed: int,
    lag_power: float = 0.0,
) -> Thinning:
    """The design that keeps `fraction` of the pairs: exactly with `fixed`, and otherwise on average."""
    if design == "none" or fraction >= 1:
        return Thinning(neighbors)
    if design == "fixed":
        each, remainder = divmod(round(fraction * data.n * neighbors), data.n)
        return FixedBudget(neighbors, each, draw_exactly(data, remainder, seed, "remainder"))
    if lag_power == 0 and design == "bernoulli":
        return Bernoulli(neighbors, data.frame, seed, fraction)
    unit = metric.extent(data.frame) / math.sqrt(data.n)
    kind, power = (Adaptive, _ADAPTIVE_POWER) if design == "adaptive" else (Calibrated, lag_power)
    weighted = kind(neighbors, data.frame, seed, power, unit, 1.0)
    counts, totals = run.map_reduce(
        partial(_weight_histogram, data, metric, weighted), data.tiles, stage="Calibrating"
    )
    return replace(weighted, factor=_calibrate(counts, totals, fraction))


def _weights(lags: Floats, unit: float, power: float) -> Floats:
    reach = (_BINS / 2 - 1) / _BINS_PER_UNIT
    return np.exp(np.clip(power * np.log(np.maximum(lags / unit, 1e-300)), -reach, reach))


def _weight_histogram(data: Data, metric: Metric, weighted: Calibrated, tile: int) -> Floats:
    histogram = np.zeros((2, _BINS))
    for batch in tile_neighbours(data, metric, tile, data.read(tile), weighted.neighbors):
        weights = weighted.chances(batch.lags)[batch.index >= 0]
        bins = (np.log(weights) * _BINS_PER_UNIT + _BINS / 2).astype(np.int64)
        histogram += np.bincount(bins, minlength=_BINS), np.bincount(bins, weights, _BINS)
    return histogram


def _calibrate(counts: Floats, totals: Floats, fraction: float) -> float:
    """The c at which Σ min(1, c · weight) is the budget, with each bin's weights taken at their mean."""
    counts, totals = counts[counts > 0], totals[counts > 0]
    certain = counts.sum() - np.cumsum(counts)
    factors = (fraction * counts.sum() - certain) / np.cumsum(totals)
    return float(factors.max())  # the sum is the least of these straight lines in c


@kernel
def _without_replacement(hashes: Hashes, counts: Ints, neighbors: int, width: int) -> Ints:
    """Draw distinct ranks for each target, by Floyd's algorithm."""
    ranks = np.full((len(hashes), width), -1, np.int16)
    taken_by = np.full(neighbors, -1, np.int64)
    for i in range(len(hashes)):
        for slot in range(counts[i]):
            last = neighbors - counts[i] + slot
            rank = int(uniform(hashes[i], slot) * (last + 1))
            rank = last if taken_by[rank] == i else rank
            taken_by[rank], ranks[i, slot] = i, rank
    return ranks


@kernel
def _independently(hashes: Hashes, neighbors: int, probability: float) -> tuple[Ints, int]:
    ranks, width = np.full((len(hashes), neighbors + 1), -1, np.int16), 0
    for i in range(len(hashes)):
        count = 0
        for rank in range(neighbors):
            ranks[i, count] = rank
            count += int(uniform(hashes[i], rank) < probability)
        ranks[i, count] = -1
        width = max(width, count)
    return ranks, width


@kernel
def _drop(hashes: Hashes, probabilities: Floats, index: Ints) -> None:
    for i in range(len(hashes)):
        for rank in range(index.shape[1]):
            if uniform(hashes[i], rank) >= probabilities[i, rank]:
                index[i, rank] = -1
