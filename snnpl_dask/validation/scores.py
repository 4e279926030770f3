"""Scores of predictive distributions (Gneiting and Raftery 2007), as sums over tiles."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from snnpl_dask.kriging.forecast import CHUNK, Forecast
from snnpl_dask.numerics.arrays import Floats, Ints

LEVEL = 0.95
PIT_BINS = 100
_REACH = 9.0  # standard deviations, beyond which the CRPS gains nothing
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


@dataclass(frozen=True, eq=False)
class ScoreSums:
    n: int
    sums: Floats  # absolute error, squared error, CRPS, covered, interval score
    pit: Ints  # histogram of the predictive probability below each value, in equal bins on [0, 1]
    certain: int  # values whose prediction has no variance; they have no place in `pit`
    regularised: int

    @classmethod
    def of(cls, forecast: Forecast, values: Floats) -> Self:
        errors, certain = values - forecast.moments()[0], forecast.spread == 0
        g = forecast.field.to_gaussian(values - forecast.trend)
        scores = (g - forecast.centre) / np.where(certain, 1.0, forecast.spread)
        edge = float(ndtri((1 + LEVEL) / 2))
        low, high = forecast.quantile(-edge), forecast.quantile(edge)
        miss = np.maximum(np.maximum(low - values, values - high), 0)
        rounding = 1e-14 * (np.abs(values) + np.abs(forecast.trend))
        terms = (
            np.abs(errors),
            errors**2,
            np.where(certain, np.abs(errors), crps(forecast, values, scores)),
            miss <= rounding,
            high - low + 2 / (1 - LEVEL) * miss,
        )
        bins = np.minimum(ndtr(scores[~certain]) * PIT_BINS, PIT_BINS - 1).astype(np.int64)
        pit = np.bincount(bins, minlength=PIT_BINS)
        return cls(len(values), np.sum(terms, axis=1), pit, int(certain.sum()), forecast.regularised)

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        return ScoreSums(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    @property
    def scores(self) -> dict[str, float]:
        mae, square, mean_crps, coverage, interval = (self.sums / self.n).tolist()
        return {
            "mae": mae,
            "rmse": math.sqrt(square),
            "crps": mean_crps,
            "coverage": coverage,
            "interval_score": interval,
        }


def crps(forecast: Forecast, values: Floats, scores: Floats) -> Floats:
    """2 ∫ (1{y < q(x)} - Φ(x)) (q(x) - y) φ(x) dx, with q the quantiles. It has a kink at y's own score."""
    if forecast.field.family.gaussian:
        unit = scores * (2 * ndtr(scores) - 1) + 2 * _density(scores) - 1 / math.sqrt(math.pi)
        return math.sqrt(forecast.field.variance) * forecast.spread * unit
    result = np.zeros(len(values))
    for start in range(0, len(values), CHUNK):
        rows = slice(start, start + CHUNK)
        some, kinks = forecast.take(rows), np.clip(scores[rows], -_REACH, _REACH)[:, None]
        for side in (-1, 1):
            length = _REACH - side * kinks
            x = kinks + side * length * (_NODES + 1) / 2
            beyond = side * (some.deviations(x) - (values[rows] - some.trend)[:, None])
            result[rows] += (length * ndtr(-side * x) * beyond * _density(x)) @ _WEIGHTS
    return result


def _density(x: Floats) -> Floats:
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)
