"""Predictive distributions: a Gaussian for the underlying field, mapped to the data's scale."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from snnpl_dask.model.field import Field
from snnpl_dask.numerics.arrays import Floats

CHUNK = 2048  # targets in one quadrature, so that its table stays in the cache

# The trapezoid rule in t, with x = 4 sinh(t / 4): fine near 0, and out to x = 37 for heavy tails.
_STEPS = np.linspace(-11.7, 11.7, 67)
_NODES = 4 * np.sinh(_STEPS / 4)
_WEIGHTS = np.cosh(_STEPS / 4) * np.exp(-(_NODES**2) / 2)
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True, eq=False)
class Forecast:
    """A new observation is trend + field.from_gaussian(centre + spread · x), with x standard Gaussian."""

    field: Field
    trend: Floats
    centre: Floats
    spread: Floats
    regularised: int = 0  # targets whose system needed a nugget

    def take(self, rows: slice) -> "Forecast":
        return Forecast(self.field, self.trend[rows], self.centre[rows], self.spread[rows])

    def deviations(self, x: Floats | float) -> Floats:
        """Observations less the trend, at Gaussian scores `x` of shape (targets, nodes), (nodes,) or ()."""
        with np.errstate(over="ignore"):
            return self.field.from_gaussian(self.centre[:, None] + self.spread[:, None] * x)

    def quantile(self, score: float) -> Floats:
        """The quantile of probability Φ(score)."""
        return self.trend + self.deviations(score)[:, 0]

    def values(self, x: Floats) -> Floats:
        """Observations at Gaussian scores `x` of shape (targets, nodes)."""
        return self.trend[:, None] + self.deviations(x)

    def exceedance(self, limit: float) -> Floats:
        """The probability of a value above `limit`."""
        gap = self.centre - self.field.to_gaussian(limit - self.trend)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.spread > 0, ndtr(gap / self.spread), gap > 0)

    @property
    def gaussian(self) -> bool:
        """Whether the values themselves are Gaussian."""
        return self.field.family.gaussian

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        if self.field.family.gaussian:
            variance = self.field.variance
            return self.trend + math.sqrt(variance) * self.centre, variance * self.spread**2
        means, variances = np.empty((2, len(self.trend)))
        for start in range(0, len(means), CHUNK):
            rows = slice(start, start + CHUNK)
            table = self.take(rows).deviations(_NODES)
            median = table[:, len(_NODES) // 2].copy()
            table -= median[:, None]
            shift = table @ _WEIGHTS
            means[rows] = median + shift
            variances[rows] = np.square((table - shift[:, None]) * np.sqrt(_WEIGHTS)).sum(axis=1)
        return self.trend + means, variances
