"""The Gaussian pairwise likelihood on a condensed table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from snnpl_dask.estimate.pairwise.table import NODES, TO_SERIES, CondensedPairs
from snnpl_dask.estimate.problem import Centring
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Profile:
    params: dict[str, float]
    loglik: float
    score: Floats
    information: Floats  # expected, summed over the pairs


class CondensedLikelihood:
    """Σ -log(2πv) - ½ log(g (2 - g)) - [s² / (2 - g) + d² / g] / 4v, with g = 1 - ρ and s, d of the residuals.

    `conditional` subtracts each neighbour's own log density.
    """

    def __init__(
        self, table: CondensedPairs, family: Family, centring: Centring, conditional: bool = False
    ) -> None:
        self.table, self.whole = table, table.whole()
        self.family, self.centring, self.conditional = family, centring, conditional
        self.pairs = table.pairs
        self.lags = self.whole.lags_at().ravel()
        self.sums, self.differences, self.singles = self._rows = self.whole.rows()
        self.counts = self.singles[:, 1, 1]

    def evaluate(self, params: Params, names: Sequence[str] = ()) -> tuple[float, Floats]:
        """The log-likelihood, and its derivative by each named parameter."""
        totals = self._terms(self._rows, self._slopes(params, names), params, names).sum(axis=1)
        return float(totals[0]), totals[1:]

    def profile(self, params: Params, names: Sequence[str], linear: list[str], rescale: bool) -> Profile:
        """`evaluate` after the `linear` parameters, and a factor on every variance, take their best values.

        The derivatives are by the variances as they were given, before that factor.
        """
        slopes = self._slopes(params, names)
        weights = (0.5 / (2 - slopes[0]), 0.5 / slopes[0])
        gram = np.einsum("r,rab->ab", weights[0], self.sums) + np.einsum(
            "r,rab->ab", weights[1], self.differences
        )
        if self.conditional:
            gram -= self.singles.sum(axis=0)
        best = self.centring.least_squares(gram, params, linear)
        factor, residual = 1.0, self.centring.residual(best)
        if rescale:
            variance = residual @ gram @ residual / (self.pairs * (1 if self.conditional else 2))
            factor = max(float(variance) / Field(self.family, params).variance, 1e-100)
            best.update({name: best[name] * factor for name in self.family.variances})
        information = self._information(slopes, names, Field(self.family, params).variance, rescale)
        factors = np.array([factor if name in self.family.variances else 1.0 for name in names])
        slopes[1:] /= factors[:, None]
        totals = self._terms(self._rows, slopes, best, names).sum(axis=1)
        return Profile(best, float(totals[0]), totals[1:] * factors, information)

    def _information(self, slopes: Floats, names: Sequence[str], v: float, rescale: bool) -> Floats:
        """½ Σ (∂ log λ)(∂ log λ)' over the variances λ = v (2 - g) and v g of each pair's sum and difference."""
        by_variance = np.array([*(float(name in self.family.variances) / v for name in names), 1.0])
        by_g = np.vstack(
            [slopes[1:], np.zeros_like(slopes[0])]
        )  # the last row is of a factor on every variance
        logs = np.hstack([-by_g / (2 - slopes[0]), by_g / slopes[0]]) + by_variance[:, None]
        full = (logs * np.tile(self.counts, 2)) @ logs.T / 2
        full -= self.conditional * self.pairs / 2 * np.outer(by_variance, by_variance)
        return full[:-1, :-1] - rescale * np.outer(full[-1, :-1], full[-1, :-1]) / full[-1, -1]

    def block_scores(self, params: Params, names: Sequence[str], blocks: int) -> tuple[Floats, Floats]:
        """The number of pairs in each block, and its (blocks, names) score."""
        panels = np.searchsorted(self.whole.cells[:, 1], self.table.cells[:, 1])
        slopes = self._slopes(params, names)[:, (panels[:, None] * NODES + np.arange(NODES)).ravel()]
        terms = self._terms(self.table.rows(), slopes, params, names)[1:]
        block = self.table.cells[:, 0]
        scores = [np.bincount(np.repeat(block, NODES), term, blocks) for term in terms]
        return np.bincount(block, self.table.cell_counts, blocks).astype(float), np.column_stack(scores)

    def interpolation_error(self, params: Params) -> float:
        """Roughly, a bound on the error per pair. It is large near a kink in the covariance."""
        field, places = Field(self.family, params), chebyshev.chebpts2(NODES + 1)
        at_nodes = field.decorrelation(self.lags).reshape(-1, NODES)
        between = field.decorrelation(self.whole.lags_at(places).ravel()).reshape(-1, NODES + 1)
        guessed = (1 / at_nodes) @ TO_SERIES.T @ chebyshev.chebvander(places, NODES - 1).T
        return float(np.abs(guessed * between - 1).max(axis=1) @ self.whole.cell_counts) / self.pairs

    def _slopes(self, params: Params, names: Sequence[str]) -> Floats:
        """Rows: g at the nodes, then its derivative by each name."""
        shaping = [name for name in names if name not in self.centring.linear]
        slopes = np.zeros((1 + len(names), len(self.lags)))
        rows = [0, *(1 + list(names).index(name) for name in shaping)]
        slopes[rows] = Field(self.family, params).with_slopes(self.lags, shaping)
        return slopes

    def _terms(
        self, rows: tuple[Floats, Floats, Floats], slopes: Floats, params: Params, names: Sequence[str]
    ) -> Floats:
        """Each row's part of the log-likelihood, then of each derivative."""
        v, g, residual = Field(self.family, params).variance, slopes[0], self.centring.residual(params)
        counts = rows[2][:, 1, 1]
        sums, differences, singles = (row @ residual for row in rows)
        pull = sums / (2 * (2 - g))[:, None] + differences / (2 * g)[:, None] - self.conditional * singles
        quadratic, marginals = pull @ residual, counts * (0.5 if self.conditional else 1.0)
        by_g = (differences @ residual / g**2 - sums @ residual / (2 - g) ** 2) / (4 * v)
        terms = slopes * (by_g - counts * (1 - g) / (g * (2 - g)))
        terms[0] = (
            -marginals * math.log(2 * math.pi * v) - counts / 2 * np.log(g * (2 - g)) - quadratic / (2 * v)
        )
        for at, name in enumerate(names, start=1):
            if name in self.family.variances:
                terms[at] += (quadratic / (2 * v) - marginals) / v
            elif name in self.centring.linear:
                terms[at] = -pull @ self.centring.direction(name) / v
        return terms
