"""Vecchia's likelihood with a non-Gaussian marginal: that of g, times the Jacobian of the map to g.

Nothing has a closed form. The conditionals' scores are uncorrelated, so the sum of their outer products
estimates the information (Berndt, Hall, Hall and Hausman 1974).
"""

import math
from dataclasses import dataclass

import numpy as np

from snnpl_dask.estimate.problem import Centring, Problem
from snnpl_dask.estimate.vecchia.block import Block
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.state import State, Sums, selection
from snnpl_dask.estimate.vecchia.terms import Terms
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats

_STEP = 1e-5


def evaluate_transformed(
    problem: Problem, conditionals: Conditionals, params: Params, jitter: float
) -> State:
    field = Field(problem.family, params)
    correlation = Correlation.of(field, conditionals.lags, problem.free)
    work = _Evaluation(field, problem.centring, problem.free, correlation, jitter)
    sums = conditionals.total(work)
    (loglik, log_determinant), score, information = sums.arrays
    return State(dict(params), float(loglik), score, information, -log_determinant, jitter, sums.least_pivot)


@dataclass(frozen=True, eq=False)
class _Evaluation:
    field: Field
    centring: Centring
    free: list[str]
    correlation: Correlation
    jitter: float

    def __call__(self, block: Block, share: float) -> Sums:
        with np.errstate(all="ignore"):  # a wild trial step is the optimiser's to reject
            maps = self._maps(block.columns)
            g, log_jacobians = np.stack(list(maps.values()), axis=-1)
            terms, weights = Terms.of(block, g, self.correlation, self.jitter), block.weights(share)
            z, jacobians = terms.residuals[0], log_jacobians[block.targets].T
            logliks = jacobians[0] - (math.log(2 * math.pi) + terms.log_variances + z * z) / 2
            by_correlation = -terms.variance_slopes / 2 - z * terms.residual_slopes[:, 0]
            scores = selection(self.free, self.correlation.names) @ by_correlation
            scores += selection(self.free, tuple(maps)) @ (jacobians - z * terms.residuals)
            totals = np.array([logliks, terms.log_variances]) @ weights
            return Sums((totals, scores @ weights, scores * weights @ scores.T), terms.least_pivot)

    def _maps(self, columns: Floats) -> dict[str, Floats]:
        """g and log dg/dvalue at each point, then their derivatives by each free parameter that they have."""
        family, params, v = self.field.family, self.field.params, self.field.variance
        y = columns @ self.centring.residual(params) / math.sqrt(v)

        def mapped(y: Floats, **changes: float) -> Floats:
            return np.array(family.marginal.to_gaussian(y, {**params, **changes}))

        maps = {"": mapped(y) - np.array([[0], [math.log(v) / 2]])}
        by_y = (mapped(y + _STEP) - mapped(y - _STEP)) / (2 * _STEP)
        for name in self.free:
            if name in self.centring.linear:
                maps[name] = by_y * (columns @ self.centring.direction(name) / math.sqrt(v))
            elif name in family.variances:
                maps[name] = -(by_y * y + np.array([[0], [1]])) / (2 * v)
            elif family.parameters[name] in family.marginal.parameters:
                step = family.parameters[name].step(params[name])
                above, below = (mapped(y, **{name: params[name] + shift}) for shift in (step, -step))
                maps[name] = (above - below) / (2 * step)
        return maps
