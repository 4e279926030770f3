"""Predictive distributions: a Gaussian for the underlying field, mapped to the data's scale."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.model.field import Field
from snnpl_dask.model.marginals.base import Tilted
from snnpl_dask.model.marginals.power import Inexact
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.numerics import gaussian
from snnpl_dask.numerics.arrays import Floats

CHUNK = 2048  # targets in one quadrature, so that its table stays in the cache

# The trapezoid rule in t, with x = 4 sinh(t / 4): fine near 0, and out to x = 37 for heavy tails.
_STEPS = np.linspace(-11.7, 11.7, 67)
_NODES = 4 * np.sinh(_STEPS / 4)
_WEIGHTS = np.cosh(_STEPS / 4) * np.exp(-(_NODES**2) / 2)
_WEIGHTS /= _WEIGHTS.sum()

# Gauss-Legendre on [0, 1], from a floor upward.
_PLACES, _SHARES = np.polynomial.legendre.leggauss(64)
_PLACES, _SHARES = (_PLACES + 1) / 2, _SHARES / 2
_LOWEST, _HIGHEST = 7.0, 13.0


@dataclass(frozen=True, eq=False)
class Forecast:
    """The predictive distributions at some targets.

    A new observation is trend + field.from_gaussian(centre + spread · x), with x standard Gaussian.
    Where the marginal has a transform, that is the transformed observation.
    """

    field: Field
    trend: Floats
    centre: Floats
    spread: Floats
    regularised: int = 0  # targets whose system needed a nugget
    extrapolated: int = 0  # targets where the spline's own error, left out, would exceed the field's

    @property
    def gaussian(self) -> bool:
        """Whether the values themselves are Gaussian."""
        return self.field.family.gaussian

    @property
    def transform(self) -> PowerTransform | None:
        return self.field.family.marginal.transform(self.field.params)

    def take(self, rows: Any) -> "Forecast":
        return Forecast(self.field, self.trend[rows], self.centre[rows], self.spread[rows])

    def values(self, x: Floats | float) -> Floats:
        """Observations at Gaussian scores `x` of shape (targets, nodes), (nodes,) or ()."""
        values = self.trend[:, None] + self._deviations(x)
        return values if self.transform is None else self.transform.inverse(values)

    def _deviations(self, x: Floats | float) -> Floats:
        with np.errstate(over="ignore"):
            return self.field.from_gaussian(self.centre[:, None] + self.spread[:, None] * x)

    def quantile(self, score: float) -> Floats:
        """The quantile of probability Φ(score)."""
        return self.values(score)[:, 0]

    def scores(self, values: Floats) -> Floats:
        """The Gaussian score x of each value; infinite where there is no variance."""
        z = values if self.transform is None else self.transform.forward(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = np.where(np.isinf(z), z, self.field.to_gaussian(z - self.trend) - self.centre)
            return np.where(self.spread > 0, gap / self.spread, np.where(gap < -1e-12, -np.inf, np.inf))

    def given(self, points: Points) -> Tilted:
        """The probability of a count at each target, and the transformed field's moments once it is known."""
        marginal, v = self.field.family.marginal, self.field.variance
        assert isinstance(marginal, Inexact)
        means, variances = self.trend + math.sqrt(v) * self.centre, v * np.maximum(self.spread**2, 1e-12)
        return marginal.tilted(points, means, variances, self.field.params)

    def floor_scores(self) -> Floats:
        """The Gaussian score x at which each target's value reaches the floor."""
        least = -np.inf if self.transform is None else self.transform.floor or 0.0
        return self.scores(np.full(len(self.trend), least))

    def exceedance(self, limit: float) -> Floats:
        """The probability of a value above `limit`."""
        if self.transform is not None and limit < (self.transform.floor or 0.0):
            return np.ones(len(self.trend))
        return gaussian.probability(-self.scores(np.full(len(self.trend), float(limit))))

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        transform, v = self.transform, self.field.variance
        if self.gaussian:
            return self.trend + math.sqrt(v) * self.centre, v * self.spread**2
        if transform == PowerTransform(0.0):
            with np.errstate(over="ignore"):
                means = np.exp(self.trend + math.sqrt(v) * self.centre + v * self.spread**2 / 2)
                return means, means**2 * np.expm1(v * self.spread**2)
        means, variances = np.empty((2, len(self.trend)))
        for start in range(0, len(means), CHUNK):
            rows = slice(start, start + CHUNK)
            base, table, weights = self.take(rows)._quadrature()
            shift = (table * weights).sum(axis=1)
            means[rows] = base + shift
            variances[rows] = np.square((table - shift[:, None]) * np.sqrt(weights)).sum(axis=1)
        return means, variances

    def _quadrature(self) -> tuple[Floats, Floats, Floats]:
        """A value of each target, the differences from it at some nodes, and the nodes' probabilities."""
        if self.transform is None:
            table = self._deviations(_NODES)
            median = table[:, len(_NODES) // 2]
            return self.trend + median, table - median[:, None], _WEIGHTS
        # One node holds all that lies at the floor, where the values have a kink.
        kink = np.clip(self.floor_scores(), -_LOWEST, _HIGHEST)[:, None]
        x = kink + (_HIGHEST - kink) * _PLACES
        weights = np.hstack([gaussian.probability(kink), (_HIGHEST - kink) * _SHARES * gaussian.density(x)])
        table = self.values(np.hstack([kink, x]))
        return table[:, 0], table - table[:, :1], weights / weights.sum(axis=1, keepdims=True)
