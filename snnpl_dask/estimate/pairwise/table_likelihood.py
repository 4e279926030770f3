"""The Gaussian pairwise likelihood, on tables of pairs that are condensed by lag.

Let s and d be the sum and the difference of a pair's standardised residuals, and g = 1 - ρ. They are independent,
with the variances 2 (2 - g) and 2 g. A change in the variances of two variables also gives them a covariance.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from snnpl_dask.estimate.objective import State, Sums, gaussian_state, selection
from snnpl_dask.estimate.pairwise.lag_tables import GROUPS, LagTables
from snnpl_dask.estimate.pairwise.pairs import PairLikelihood
from snnpl_dask.estimate.pairwise.table import NODES, TO_SERIES
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats


class TableLikelihood(PairLikelihood):
    """The Gaussian pairwise likelihood of a condensed table.

    A row is a node of a cell. `conditional` subtracts each neighbour's own log density.
    """

    def __init__(
        self, problem: Problem, tables: LagTables, conditional: bool = False, whole: bool = True
    ) -> None:
        """With `whole`, the groups are merged. Otherwise each keeps its own rows."""
        self._grouped, self.tables = tables, tables.whole() if whole else tables
        tables, table = self.tables, self.tables.table
        self.problem, self.conditional, self.pairs = problem, conditional, table.pairs
        self.lags, self.key_lags = table.lags_at().ravel(), np.repeat(tables.key_lags, NODES)
        sums, differences, singles = table.rows()
        self.counts, self.contrasts = singles[:, 1, 1].copy(), np.repeat(tables.contrasts, NODES)
        # Σ s s', Σ d d', Σ (s d' + d s') and Σ neighbour · neighbour'
        self.products = np.array([sums, differences, sums + differences - 4 * singles, singles])
        # Contrasts have no mean.
        self.products[:, self.contrasts, 1, :] = self.products[:, self.contrasts, :, 1] = 0
        if (
            self.products.shape[2] > len(problem.centring.means) + 1
        ):  # a column of ones only counted the pairs
            self.products = np.delete(np.delete(self.products, 1, axis=2), 1, axis=3)
        self.size, self.spread = len(self.lags), (self.lags, self.counts)
        self._ends = problem.ends(self.key_lags)

    @property
    def closed(self) -> list[str]:
        return self.problem.closed

    @property
    def near_enough(self) -> float:
        """Pairs overlap, so their log-likelihood differs between starts in proportion to their number."""
        return max(0.2, 1e-3 * self.pairs)

    @cached_property
    def gram(self) -> Floats:
        """The cross-products of the columns, over all the members of the pairs."""
        return self.products[:2].sum(axis=(0, 1))

    def __call__(self, params: Params) -> State:
        names = self.problem.shaping
        logs, weights, information, log_diagonal = self._rows(params, names)
        grams = np.tensordot(weights, self.products, axes=2)
        totals = np.array([self.pairs * (2 - self.conditional), logs[0] @ self.counts, log_diagonal])
        sums = Sums((totals, grams[0], logs[1:] @ self.counts, grams[1:], information))
        return gaussian_state(self.problem, params, names, sums)

    def gradient(self, params: Params, names: Sequence[str]) -> Floats:
        return self._scores(params, names).sum(axis=1)

    def group_scores(self, params: Params, names: Sequence[str], count: int) -> tuple[Floats, Floats]:
        by_group = TableLikelihood(self.problem, self._grouped, self.conditional, whole=False)
        groups = np.repeat(self._grouped.cells[:, 0] % GROUPS, NODES)
        counts, *scores = (
            np.bincount(groups, row, count) for row in [by_group.counts, *by_group._scores(params, names)]
        )
        return np.rint(counts), np.column_stack(scores)

    def interpolation_error(self, params: Params) -> float:
        """Roughly, a bound on the error per pair. It is large near a kink in the covariance."""
        field, places, table = (
            Field(self.problem.family, params),
            chebyshev.chebpts2(NODES + 1),
            self.tables.table,
        )
        at_nodes = field.decorrelation(self.lags).reshape(-1, NODES)
        between = field.decorrelation(table.lags_at(places).ravel()).reshape(-1, NODES + 1)
        guessed = (1 / at_nodes) @ TO_SERIES.T @ chebyshev.chebvander(places, NODES - 1).T
        return float(np.abs(guessed * between - 1).max(axis=1) @ table.cell_counts) / self.pairs

    def _scores(self, params: Params, names: Sequence[str]) -> Floats:
        """Each row's part of the derivative by each name, with no parameter profiled out."""
        problem, centring = self.problem, self.problem.centring
        own = [name for name in names if name not in centring.linear]
        (logs, weights, _, _), residual = self._rows(params, own), centring.residual(params)
        (v, by_log_v), pulls = problem.common_variance(params, names), self.products @ residual
        squares = (weights * (pulls @ residual)).sum(axis=1) / v
        shaping = selection(names, own) @ (logs[1:] * self.counts + squares[1:])
        shaping += np.outer(by_log_v, self.counts * (2 - self.conditional) - squares[0])
        directions = selection(names, centring.linear) @ [
            centring.direction(name) for name in centring.linear
        ]
        return -shaping / 2 - directions @ (weights[0][:, :, None] * pulls).sum(axis=0).T / v

    def _of_contrasts(
        self, params: Params, names: Sequence[str], between: Floats, own: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """A difference's variance 2 g(h, 0), in units of a value's; and in units of that, `between` and `own`.

        The two differences have the covariance 2 [g(h, u) - g(0, u)].
        """
        lags, key_lags = self.lags[self.contrasts], self.key_lags[self.contrasts]
        found = self.problem.decorrelations(
            params, names, np.append(lags, 0 * lags), np.append(0 * lags, key_lags)
        )[0]
        within, covariance = 2 * found[:, : len(lags)], 2 * (between - found[:, len(lags) :])
        variance = np.maximum(within[0], 1e-150)
        rows = np.vstack([variance - covariance[0], -covariance[1:]])
        return variance, rows / variance, (within[1:] + 2 * own) / variance

    def _rows(self, params: Params, names: Sequence[str]) -> tuple[Floats, Floats, Floats, float]:
        """A pair's log determinant and the weights of `products`, each with its derivatives; and two sums."""
        counts, (between, own) = (
            self.counts,
            self.problem.decorrelations(params, names, self.lags, self.key_lags),
        )
        sds, log_variances = self.problem.deviations(params)
        (sd, log_variance, first), (other_sd, other_log, second) = (
            (sds[end], log_variances[end], own[:, end]) for end in self._ends
        )
        if len(rows := np.flatnonzero(self.contrasts)):
            variance, between[:, rows], first[:, rows] = self._of_contrasts(
                params, names, between[:, rows], own[:, :1]
            )
            sd[rows], log_variance[rows] = sd[rows] * np.sqrt(variance), log_variance[rows] + np.log(variance)
            second, other_sd, other_log = first, sd, log_variance
        g = np.maximum(between[0], 1e-150)
        by_s, by_d = ((first + second) / 2 - between[1:]) / (2 - g), ((first + second) / 2 + between[1:]) / g
        by_both = (first - second) / 2
        logs = np.vstack([log_variance + other_log + np.log(g * (2 - g)), by_s + by_d])
        of_s, of_d = (
            np.vstack([np.ones(len(g)), -by_s]) / (4 - 2 * g),
            np.vstack([np.ones(len(g)), -by_d]) / (2 * g),
        )
        of_both = np.vstack([0 * g, -by_both]) / (2 * g * (2 - g))
        information = (
            sum((each * counts) @ each.T for each in (by_s, by_d, by_both * np.sqrt(2 / (g * (2 - g))))) / 2
        )
        of_other, log_diagonal = np.zeros_like(logs), (log_variance + other_log) @ counts
        if self.conditional:
            logs -= np.vstack([other_log, second])
            of_other = np.vstack([-np.ones(len(g)), second]) / other_sd**2
            information, log_diagonal = information - (second * counts) @ second.T / 2, log_variance @ counts
        # The standardised s and d are a s + b d and b s + a d of the pair as it is held.
        a, b = (1 / sd + 1 / other_sd) / 2, (1 / sd - 1 / other_sd) / 2
        weights = [
            a * a * of_s + b * b * of_d + 2 * a * b * of_both,
            b * b * of_s + a * a * of_d + 2 * a * b * of_both,
            a * b * (of_s + of_d) + (a * a + b * b) * of_both,
            of_other,
        ]
        return logs, np.stack(weights, axis=1), np.asarray(information), float(log_diagonal)
