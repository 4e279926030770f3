"""Each pair's own log-likelihood and score, for any kind of observation: exact, with a known error, or censored.

A pair has a density if both values are exact, a density times a probability if one is, and the bivariate Gaussian
probability if neither is. No larger integral is needed, which is what makes pairs tractable here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.estimate.pairwise.pairset import PairSet
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.standard import Standardiser
from snnpl_dask.model.anisotropy import log_lag_derivatives
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats, Mask

_LOG_ROOT = math.log(2 * math.pi) / 2


@dataclass(frozen=True, eq=False)
class PairTerms:
    """A function of pairs that gives a row of log-likelihoods, then a row of derivatives for each name."""

    standardiser: Standardiser
    correlation: Correlation
    conditional: bool

    @classmethod
    def at(
        cls,
        problem: Problem,
        params: Params,
        names: Sequence[str],
        conditional: bool,
        lags: tuple[float, float],
    ) -> Self:
        return cls(problem.standardiser(params, names), problem.correlation(params, lags, names), conditional)

    def __call__(self, pairs: PairSet) -> Floats:
        standardiser, field, ends = (
            self.standardiser,
            self.standardiser.field,
            np.array([pairs.targets, pairs.others]),
        )
        noise, limits = pairs.noise if len(pairs.noise) else 0.0, standardiser.limits(pairs.columns)
        maps = standardiser(pairs.columns, noise)
        ends = np.where(limits[ends[0]] & ~limits[ends[1]], ends[::-1], ends)
        (decorrelation, *changes), g = self.decorrelations(pairs), maps[""][0][ends]
        # A known error weakens a value's correlations by its share of the variance.
        lost = (noise / (field.variance + noise) + np.zeros(len(limits)))[ends]
        kept = np.sqrt((1 - lost).prod(axis=0))
        weakened = 1 - kept + kept * decorrelation
        logliks, by_g, by_rho = pair_terms(g, limits[ends], np.clip(weakened, 1e-12, 1))
        if self.conditional:
            logliks, by_g[1] = logliks + g[1] ** 2 / 2 + _LOG_ROOT, by_g[1] + g[1]
        owners = ends[: 2 - self.conditional]
        rows = {"": logliks + maps.pop("")[1][owners].sum(axis=0)}
        rows |= {name: np.zeros(len(pairs)) for name in standardiser.names}
        for name, (by_value, jacobian) in maps.items():
            rows[name] += (by_g * by_value[ends]).sum(axis=0) + jacobian[owners].sum(axis=0)
            if name in field.family.variances:
                rows[name] += by_rho * (1 - weakened) * lost.sum(axis=0) / (2 * field.variance)
        for name, change in zip(self.correlation.names, changes, strict=True):
            if name in rows:
                rows[name] -= by_rho * kept * change
        return np.array(list(rows.values()))

    def decorrelations(self, pairs: PairSet) -> list[Floats]:
        """Each pair's 1 - ρ, and then its derivatives by the correlation's names."""
        table, stretch, squares = self.correlation.table, self.correlation.stretch, pairs.squares
        if len(stretch.matrix):
            across, along = (
                stretch.matrix @ (pairs.positions[pairs.targets] - pairs.positions[pairs.others]).T
            )
            squares = np.maximum(across**2 + along**2, 1e-200)
        rows = [table(squares, function) for function in range(len(table.coefficients))]
        if self.correlation.turning:
            weights = rows.pop() / squares
            rows += log_lag_derivatives.py_func(across, along, weights, stretch.by_azimuth, stretch.by_ratio)
        return rows


def pair_terms(g: Floats, below: Mask, decorrelation: Floats) -> tuple[Floats, Floats, Floats]:
    """Each pair's log-likelihood, and its derivatives by the two standard values, and by the correlation.

    `g` and `below` are (2, pairs). Where a value is censored, `g` is its limit. Only the second is, if just one is.
    """
    (a, b), rho, rest = g, 1 - decorrelation, decorrelation * (2 - decorrelation)
    root = np.sqrt(rest)
    u, w = (b - rho * a) / root, (a - rho * b) / root
    log_density = -2 * _LOG_ROOT - np.log(root) - (a * a + u * u) / 2
    loglik, by_g, by_rho = log_density.copy(), np.array([-w, -u]) / root, (rho + u * w) / rest

    if not below.any():
        return loglik, by_g, by_rho
    from scipy.special import log_ndtr, ndtr, owens_t

    one = np.flatnonzero(below[1] & ~below[0])
    log_chance = log_ndtr(u[one])
    ratio = np.exp(-(u[one] ** 2) / 2 - _LOG_ROOT - log_chance) / root[one]
    loglik[one] = log_chance - a[one] ** 2 / 2 - _LOG_ROOT
    by_g[:, one], by_rho[one] = [-a[one] - rho[one] * ratio, ratio], -ratio * w[one] / root[one]

    both = np.flatnonzero(below[0])
    a, b, u, w = a[both], b[both], u[both], w[both]
    # Owen (1956). A limit of exactly 0 is moved aside, where the formula is continuous.
    h, k = (np.where(each == 0, 1e-12, each) for each in (a, b))
    slopes = (k - rho[both] * h) / (h * root[both]), (h - rho[both] * k) / (k * root[both])
    chance = (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - owens_t(h, slopes[0]) - owens_t(k, slopes[1])
    chance = np.maximum(chance, 1e-15)
    loglik[both], by_rho[both] = np.log(chance), np.exp(log_density[both]) / chance
    by_g[:, both] = np.exp(-(np.array([a, b]) ** 2) / 2 - _LOG_ROOT) * ndtr(np.array([u, w])) / chance
    return loglik, by_g, by_rho
