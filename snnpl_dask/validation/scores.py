"""Scores of predictive distributions (Gneiting and Raftery 2007), as sums over tiles."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.kriging.forecast import CHUNK, Forecast
from snnpl_dask.model.marginals.counted import Counted, counts_of
from snnpl_dask.numerics import gaussian
from snnpl_dask.numerics.arrays import Floats, Ints, Mask

LEVEL = 0.95
PIT_BINS = 100
_DRAWS = 500  # simulated counts behind each one's scores
_PER_OCTAVE = 256
_REACH = 9.0  # standard deviations, beyond which the CRPS gains nothing
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


@dataclass(frozen=True, eq=False)
class Scored:
    """The prediction and the scores of each held-out value."""

    means: Floats
    variances: Floats
    errors: Floats
    crps: Floats
    covered: Mask
    covered_50: Mask
    interval_score: Floats
    pit: Floats  # the predictive probability below it; NaN where the prediction has no variance
    log_score: Floats | None = None  # of counts: minus the log of their predictive probability

    @classmethod
    def at(cls, forecast: Forecast, points: Points, uniforms: Floats | float = 0.5) -> Self:
        """Score a forecast of some observations, of whatever kind."""
        marginal = forecast.field.family.marginal
        if not isinstance(marginal, Counted):
            return cls.of(forecast, points.values, uniforms)
        means, uniforms = forecast.moments()[0], np.broadcast_to(uniforms, len(points))
        table = np.empty((7, len(points)))
        for start in range(0, len(points), CHUNK):
            rows = slice(start, start + CHUNK)
            table[:, rows] = _of_counts(marginal, forecast.take(rows), points.take(rows), uniforms[rows])
        variances, crps, miss, miss_50, *rest = table
        return cls(
            means,
            variances,
            points.values - means,
            crps,
            miss == 0,
            miss_50 == 0,
            *rest,
        )

    @classmethod
    def of(cls, forecast: Forecast, values: Floats, uniforms: Floats | float = 0.5) -> Self:
        """Score a forecast. `uniforms` spread the values that lie at a floor over the probability of that floor."""
        floor = None if forecast.transform is None else forecast.transform.floor
        values = values if floor is None else np.maximum(values, floor)
        (means, variances), certain, scores = (
            forecast.moments(),
            forecast.spread == 0,
            forecast.scores(values),
        )
        rounding = 1e-14 * (np.abs(values) + np.abs(forecast.trend))
        (width, miss), (_, miss_50) = (_interval(forecast, values, level) for level in (LEVEL, 0.5))
        return cls(
            means,
            variances,
            values - means,
            np.where(certain, np.abs(values - means), crps(forecast, values, np.where(certain, 0.0, scores))),
            miss <= rounding,
            miss_50 <= rounding,
            width + 2 / (1 - LEVEL) * miss,
            np.where(
                certain, np.nan, gaussian.probability(scores) * np.where(values == floor, uniforms, 1.0)
            ),
        )


def _of_counts(marginal: Counted, forecast: Forecast, points: Points, uniforms: Floats) -> list[Floats]:
    """Scores of observed rates, which have a count's own noise too. All but the log score are from simulated counts.

    Each point's uniform seeds its draws, and spreads its PIT over the probability of its count.
    """
    shares = (np.arange(_DRAWS) + 0.5) / _DRAWS
    draws, sizes = forecast.values(np.array([gaussian.quantile(share) for share in shares])), points.sizes
    for row, uniform in enumerate(uniforms.tolist()):
        random = np.random.default_rng(int(uniform * 2**53))
        draws[row] = marginal.draw(random, sizes[row], draws[row], forecast.field.params)
    gaps = (np.sort(draws, axis=1) - counts_of(points)[:, None]) / sizes[:, None]
    low, low_50, high_50, high = (
        gaps[:, int(_DRAWS * p)] for p in ((1 - LEVEL) / 2, 0.25, 0.75, (1 + LEVEL) / 2)
    )
    miss, miss_50 = (np.maximum(np.maximum(a, -b), 0) for a, b in ((low, high), (low_50, high_50)))
    return [
        gaps.var(axis=1),
        2 * (((gaps > 0) - shares) * gaps).mean(axis=1),
        miss,
        miss_50,
        high - low + 2 / (1 - LEVEL) * miss,
        (gaps < 0).mean(axis=1) + uniforms * (gaps == 0).mean(axis=1),
        -forecast.given(points).evidence,
    ]


def _interval(forecast: Forecast, values: Floats, level: float) -> tuple[Floats, Floats]:
    """The width of the central interval, and how far outside it each value lies."""
    edge = gaussian.quantile((1 + level) / 2)
    low, high = forecast.quantile(-edge), forecast.quantile(edge)
    return high - low, np.maximum(np.maximum(low - values, values - high), 0)


@dataclass(frozen=True, eq=False)
class ScoreSums:
    n: int
    sums: Floats  # absolute error, squared error, CRPS, covered, interval score, covered at 50%
    pit: Ints  # histogram of the predictive probability below each value, in equal bins on [0, 1]
    certain: int  # values whose prediction has no variance; they have no place in `pit`
    regularised: int
    extrapolated: int
    log_score: float = math.nan  # summed, for counts

    @classmethod
    def of(
        cls, forecast: Forecast, values: Floats, scored: Scored | None = None, weights: Floats | None = None
    ) -> Self:
        """Sum the scores of a forecast. Any `weights` have the mean 1."""
        each, weights = (
            scored or Scored.of(forecast, values),
            np.ones(len(values)) if weights is None else weights,
        )
        terms = (
            np.abs(each.errors),
            each.errors**2,
            each.crps,
            each.covered,
            each.interval_score,
            each.covered_50,
        )
        bins = np.minimum(each.pit[~np.isnan(each.pit)] * PIT_BINS, PIT_BINS - 1).astype(np.int64)
        counts = (len(values) - len(bins), forecast.regularised, forecast.extrapolated)
        log_score = math.nan if each.log_score is None else float(weights @ each.log_score)
        # Rounding the running total loses no value.
        pit = np.diff(
            np.rint(np.cumsum(np.bincount(bins, weights[~np.isnan(each.pit)], PIT_BINS))), prepend=0
        )
        return cls(
            len(values), np.sum(np.multiply(terms, weights), axis=1), pit.astype(np.int64), *counts, log_score
        )

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        return ScoreSums(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    @property
    def scores(self) -> dict[str, Any]:
        names = ("mae", "rmse", "crps", "coverage", "interval_score")
        scores = dict(zip(names, (self.sums[:-1] / self.n).tolist(), strict=True))
        scores |= {} if math.isnan(self.log_score) else {"log_score": self.log_score / self.n}
        return scores | {"rmse": math.sqrt(scores["rmse"])}


@dataclass(frozen=True, eq=False)
class CoverageByKey:
    """How many values were tested, and how many covered, for each integer key. Counts can be added."""

    tested: Counter[int]
    covered: Counter[int]

    @classmethod
    def of(cls, keys: Ints, covered: Mask, weights: Floats | None = None) -> Self:
        found, rows = np.unique(keys, return_inverse=True)
        weights = np.ones(len(keys)) if weights is None else weights
        totals = (np.bincount(rows, each).tolist() for each in (weights, weights * covered))
        return cls(*(Counter(dict(zip(found.tolist(), each, strict=True))) for each in totals))

    @classmethod
    def by_size(cls, sizes: Floats, covered: Mask, weights: Floats | None = None) -> Self:
        """Count the coverage by some size of each value, such as its distance from the data.

        Keys that rise with the size, 256 to an octave. Their edges avoid round numbers, which data is full of.
        """
        keys = np.floor(_PER_OCTAVE * np.log2(np.maximum(sizes, 1e-300)) + 0.37)
        return cls.of(keys.astype(np.int64), covered, weights)

    def __add__(self, other: "CoverageByKey") -> "CoverageByKey":
        return CoverageByKey(self.tested + other.tested, self.covered + other.covered)

    def in_groups(self, count: int) -> list[float]:
        """The coverage in so many equal groups, by rising key. A key on a border is shared."""
        keys = sorted(self.tested)
        tested, covered = (
            np.cumsum([0, *(counts[key] for key in keys)]) for counts in (self.tested, self.covered)
        )
        shares = np.diff(np.interp(np.linspace(0, tested[-1], count + 1), tested, covered))
        return np.clip(shares * count / tested[-1], 0, 1).tolist()

    def size_at(self, share: float) -> float:
        """A quantile of the sizes that `by_size` was given."""
        keys = sorted(self.tested)
        totals = np.cumsum([self.tested[key] for key in keys])
        return 2.0 ** ((keys[int(np.searchsorted(totals, share * totals[-1]))] + 0.63) / _PER_OCTAVE)


def crps(forecast: Forecast, values: Floats, scores: Floats) -> Floats:
    """The continuous ranked probability score of each value.

    2 ∫ (1{y < q(x)} - Φ(x)) (q(x) - y) φ(x) dx, with q the quantiles. It has kinks at y's score and at a floor's.
    """
    if forecast.gaussian:
        unit = (
            scores * (2 * gaussian.probability(scores) - 1)
            + 2 * gaussian.density(scores)
            - 1 / math.sqrt(math.pi)
        )
        return math.sqrt(forecast.field.variance) * forecast.spread * unit
    result = np.zeros(len(values))
    for start in range(0, len(values), CHUNK):
        rows = slice(start, start + CHUNK)
        some, own = forecast.take(rows), np.clip(scores[rows], -_REACH, _REACH)[:, None]
        floor = [np.clip(some.floor_scores()[:, None], -_REACH, own)] if some.transform else []
        cuts = [0 * own - _REACH, *floor, own, 0 * own + _REACH]
        for low, high in pairwise(cuts):
            side, x = 1 if low is own else -1, low + (high - low) * (_NODES + 1) / 2
            beyond = side * (some.values(x) - values[rows, None])
            result[rows] += (
                (high - low) * gaussian.probability(-side * x) * beyond * gaussian.density(x)
            ) @ _WEIGHTS
    return result
