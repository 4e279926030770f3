"""A smooth function of place and covariates: the kriged value of one Matérn term over both."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Floats, Ints, Mask

_AT_ONCE = 2**16  # distances, which then stay in the cache


def distances(first: Floats, second: Floats) -> Floats:
    """The distance from each row of `first` to each of `second`. Both should be centred, to keep their digits."""
    squares = first @ (-2 * second.T)
    squares += np.square(first).sum(axis=1)[:, None]
    squares += np.square(second).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def matern(lags: Floats) -> Floats:
    """The Matérn correlation of smoothness 3/2, (1 + h) exp(-h)."""
    result = np.exp(-lags)
    result *= 1 + lags
    return result


def _find(points: Points, coords: Floats, covariates: Floats) -> tuple[Ints, Mask]:
    """For each point, a row of `coords` and `covariates`, and whether the point is that row."""
    known, places = (each[:, 0] + 1j * each[:, 1] for each in (coords, points.coords))
    order = np.argsort(known, kind="stable")
    at = order[np.minimum(np.searchsorted(known[order], places), len(known) - 1)]
    return at, (known[at] == places) & (covariates[at] == points.covariates).all(axis=1)


@dataclass(frozen=True, eq=False)
class Scaling:
    """Turns places and covariates into features of order one, by their distribution at some knots.

    A covariate becomes the mean of its z-score and its standardised rank, so a long tail does not squash the rest.
    """

    metric: Metric
    coords: Floats
    covariates: Floats

    @cached_property
    def _space(self) -> tuple[Floats, float]:
        positions = self.metric.embed(self.coords)
        return positions.mean(axis=0), float(np.sqrt(positions.var(axis=0).sum() / 2)) or 1.0

    @cached_property
    def _scores(self) -> list[tuple[Floats, Floats]]:
        tables = []
        for column in self.covariates.T:
            values, at, counts = np.unique(column, return_inverse=True, return_counts=True)
            both = (values, np.cumsum(counts) - counts / 2)
            first, second = ((each - each[at].mean()) / (each[at].std() or 1.0) for each in both)
            tables.append((values, (first + second) / 2 * (len(values) > 1)))
        return tables

    def __call__(self, coords: Floats, covariates: Floats) -> Floats:
        """Three columns for the place, and then one for each covariate."""
        centre, unit = self._space
        scores = (np.interp(column, *table) for column, table in zip(covariates.T, self._scores, strict=True))
        return np.column_stack([(self.metric.embed(coords) - centre) / unit, *scores])


@dataclass(frozen=True, eq=False)
class Smooth:
    """f(z) = Σ weight · matern(|rates · (z - knot)|), over the features z of a bounded sample of observations.

    At a knot, f has followed that observation's own value. `own` times its weight takes that back, so that its
    residual is as large as a new value's would be, and a covariance fitted to the residuals includes f's error.
    """

    scaling: Scaling  # its places and covariates are the knots
    rates: Floats  # inverse lengths, one for each feature
    weights: Floats
    own: float
    known: Points | None = None  # it is not saved

    @cached_property
    def _knots(self) -> Floats:
        return self.scaling(self.scaling.coords, self.scaling.covariates) * self.rates

    def __call__(self, points: Points) -> Floats:
        features = self.scaling(points.coords, points.covariates) * self.rates
        total, step = np.empty(len(points)), max(1, _AT_ONCE // len(self.weights))
        for start in range(0, len(points), step):
            lags = distances(features[start : start + step], self._knots)
            total[start : start + step] = matern(lags) @ self.weights
        return total

    def without_own(self, points: Points) -> Floats:
        """The function at some points, less what each knot among them gave itself."""
        total, new = np.empty(len(points)), np.ones(len(points), np.bool_)
        if self.known is not None:
            at, same = _find(points, self.known.coords, self.known.covariates)
            total[same], new = self.known.values[at[same]], ~same
        if new.any():
            points = points.take(new)
            at, same = _find(points, self.scaling.coords, self.scaling.covariates)
            total[new] = self(points) - self.own * self.weights[at] * same
        return total

    def remembering(self, points: Points) -> Self:
        """The same function, with its values at some points worked out once, as a fit reads them many times."""
        points = points.take(np.lexsort(points.coords.T[::-1]))
        return replace(self, known=Points.of(points.coords, self.without_own(points), points.covariates))

    def encode(self) -> dict[str, Any]:
        knots = np.column_stack([self.scaling.coords, self.scaling.covariates]).tolist()
        return {
            "knots": knots,
            "rates": self.rates.tolist(),
            "weights": self.weights.tolist(),
            "own": self.own,
        }

    @classmethod
    def decode(cls, stored: dict[str, Any], metric: Metric, covariates: int) -> Self:
        weights, own = np.array(stored["weights"], float).ravel(), float(stored["own"])
        knots = np.array(stored["knots"], float).reshape(len(weights), 2 + covariates)
        rates = np.array(stored["rates"], float).reshape(3 + covariates)
        if not len(weights) or not np.isfinite([own, weights.sum(), knots.sum(), rates.sum()]).all():
            raise ValueError("its smooth effects are not numbers.")
        return cls(Scaling(metric, knots[:, :2], knots[:, 2:]), rates, weights, own)
