"""The pairwise likelihood of a joint model, on its condensed tables.

Let s and d be the sum and the difference of a pair's standardised residuals, and g = 1 - ρ. They are independent,
with the variances 2 (2 - g) and 2 g. A slope of the two variables' variances also gives them a covariance.
"""

import numpy as np

from snnpl_dask.estimate.joint.setting import Setting
from snnpl_dask.estimate.joint.tables import GROUPS, LagTables
from snnpl_dask.estimate.pairwise.table import NODES
from snnpl_dask.estimate.vecchia.state import State, Sums, selection
from snnpl_dask.model.field import Field
from snnpl_dask.model.joint.slopes import JointSlopes
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats, Ints


class PairLikelihood:
    """A row is a node of a cell. `conditional` subtracts each neighbour's own log density."""

    def __init__(self, setting: Setting, tables: LagTables, conditional: bool = False) -> None:
        self.setting, self.conditional, self.pairs = setting, conditional, tables.table.pairs
        self.lags, self.key_lags = tables.table.lags_at().ravel(), np.repeat(tables.key_lags, NODES)
        self.groups: Ints = np.repeat(tables.table.cells[:, 0] % GROUPS, NODES)
        sums, differences, singles = tables.table.rows()
        self.counts = singles[:, 1, 1].copy()
        # Σ s s', Σ d d', Σ (s d' + d s') and Σ neighbour · neighbour'
        self.products = np.array([sums, differences, sums + differences - 4 * singles, singles])
        self.contrasts = np.repeat(tables.contrasts, NODES)
        self.products[:, self.contrasts, 1, :] = self.products[:, self.contrasts, :, 1] = (
            0  # they have no mean
        )
        self._keys = np.zeros((2, len(self.lags)))  # of the target and of the neighbour
        if setting.problem.family.bivariate:
            self.products = np.delete(np.delete(self.products, 1, axis=2), 1, axis=3)
            self._keys = np.array([self.key_lags > 0.5, self.key_lags > 1.5], np.float64)

    def __call__(self, params: Params) -> State:
        names = tuple(self.setting.shaping)
        logs, weights, information, log_diagonal = self._rows(params, names)
        grams = np.tensordot(weights, self.products, axes=2)
        totals = np.array([self.pairs * (2 - self.conditional), logs[0] @ self.counts, log_diagonal])
        arrays = totals, grams[0], logs[1:] @ self.counts, grams[1:], information
        return self.setting.state(params, names, Sums(arrays, 1.0))

    def scores(self, params: Params) -> Floats:
        """By free parameter and row."""
        problem, names = self.setting.problem, tuple(self.setting.shaping)
        centring, (logs, weights, _, _) = problem.centring, self._rows(params, names)
        residual = centring.residual(params)
        pulls = self.products @ residual
        shaping = -(logs[1:] * self.counts + (weights[1:] * (pulls @ residual)).sum(axis=1)) / 2
        directions = np.array([centring.direction(name) for name in centring.linear])
        linear = -directions @ (weights[0][:, :, None] * pulls).sum(axis=0).T
        return selection(problem.free, names) @ shaping + selection(problem.free, centring.linear) @ linear

    def _of_contrasts(
        self, slopes: JointSlopes, between: Floats, own: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """A difference's variance 2 g(h, 0), in units of a value's; and in units of that, `between` and `own`.

        The two differences have the covariance 2 [g(h, u) - g(0, u)].
        """
        lags, key_lags = self.lags[self.contrasts], self.key_lags[self.contrasts]
        within, covariance = 2 * slopes(lags, 0 * lags), 2 * (between - slopes(0 * lags, key_lags))
        variance = np.maximum(within[0], 1e-150)
        rows = np.vstack([variance - covariance[0], -covariance[1:]])
        return variance, rows / variance, (within[1:] + 2 * own) / variance

    def _rows(self, params: Params, names: tuple[str, ...]) -> tuple[Floats, Floats, Floats, float]:
        """A pair's log determinant and the weights of `products`, each with its slopes; and two sums."""
        setting, counts = self.setting, self.counts
        slopes = JointSlopes(Field(setting.problem.family, params), setting.lags[0], names)
        between = slopes(self.lags, self.key_lags)
        own = -slopes(np.zeros(2), np.array([0.0, 2.0]), itself=True)[1:]
        (sd, log_variance), (other_sd, other_log) = (setting.deviations(params, keys) for keys in self._keys)
        first, second = (own[:, keys.astype(np.int64)] for keys in self._keys)
        if len(rows := np.flatnonzero(self.contrasts)):
            variance, between[:, rows], first[:, rows] = self._of_contrasts(
                slopes, between[:, rows], own[:, :1]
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
