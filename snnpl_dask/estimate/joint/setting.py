"""What both estimators of a joint model share: the sliced data, and the way from sums to a likelihood."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.data.variables import FIRST, both
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.vecchia.state import State, Sums, selection
from snnpl_dask.model.field import Field
from snnpl_dask.model.joint.bivariate import Bivariate, correlation_bound
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats

_RIDGE = 1e-13


@dataclass(frozen=True, eq=False)
class Setting:
    """A second variable is moved and scaled to the first's mean and SD, so that no sum loses its digits."""

    problem: Problem
    data: Data  # in slices
    factor: float = 1.0  # on the second variable

    @classmethod
    def of(cls, problem: Problem) -> Self:
        first = problem.data
        if not problem.family.bivariate:
            return cls(problem, first)
        second = first.source.secondary
        factor = float(first.summary.sd[0] / second.summary.sd[0]) or 1.0
        step = partial(_rescaled, problem.fixed["secondary_mean"], factor, float(first.summary.mean[0]))
        joint = Bivariate("correlation" in problem.free, problem.metric.flat)
        problem = replace(problem, family=replace(problem.family, joint=joint))
        return cls(problem, both(first, second.thinned(step, 1.0), len(problem.coefficients)), factor)

    @property
    def lags(self) -> tuple[float, float]:
        """The lag below which two places are one, and the longest."""
        metric, frame = self.problem.metric, self.data.frame
        return metric.same_place(frame), 10 * metric.extent(frame)

    @property
    def shaping(self) -> list[str]:
        """The free parameters that have no closed form."""
        return [name for name in self.problem.free if name not in self.problem.centring.linear]

    def columns(self, points: Points) -> Floats:
        """Those of `Centring`. A second variable has no part in the mean's."""
        columns = self.problem.centring.columns(points)
        if self.problem.family.bivariate:
            columns[points.keys != FIRST, 1:] = 0
        return columns

    def deviations(self, params: Params, keys: Floats) -> tuple[Floats, Floats]:
        """By key, the SD of the values as they are held, and the logarithm of their true variance."""
        variances = np.full(len(keys), Field(self.problem.family, params).variance)
        if not self.problem.family.bivariate:
            return np.sqrt(variances), np.log(variances)
        variances[keys != FIRST] = params["secondary_sill"] + params["secondary_nugget"]
        return np.sqrt(variances) * np.where(keys == FIRST, 1, self.factor), np.log(variances)

    def state(self, params: Params, names: tuple[str, ...], sums: Sums, jitter: float = 0.0) -> State:
        """log-likelihood = -½ [n log 2π + Σ log σ² + c' G c], where the mean and the coefficients make c best.

        The slopes in `sums` are by `names`.
        """
        centring, free = self.problem.centring, self.problem.free
        (n, log_determinant, log_diagonal), gram, traces, gram_slopes, information = sums.arrays
        if np.isfinite(gram).all():
            params = centring.least_squares(gram + _RIDGE * np.diag(np.diag(gram)), params, free)
        residual, chain = centring.residual(params), selection(free, names)
        directions = selection(free, centring.linear) @ [centring.direction(name) for name in centring.linear]
        score = -chain @ (traces + gram_slopes @ residual @ residual) / 2
        information = chain @ information @ chain.T + directions @ gram @ directions.T
        loglik = -(n * math.log(2 * math.pi) + log_determinant + residual @ gram @ residual) / 2
        loglik = float(loglik) if self._valid(params) else -math.inf
        dependence = log_diagonal - log_determinant
        return State(dict(params), loglik, score, information, dependence, jitter, sums.least_pivot)

    def _valid(self, params: Params) -> bool:
        """A correlation that is fixed bounds the two smoothnesses."""
        if "correlation" not in self.problem.fixed:
            return True
        return abs(params["correlation"]) <= correlation_bound(params, self.problem.metric.flat) * (1 + 1e-12)

    def reported(self, params: Params) -> dict[str, float]:
        """The parameters themselves, from those of the search."""
        params = dict(params)
        if self.problem.family.bivariate and "correlation" in self.problem.free:
            params["correlation"] *= correlation_bound(params, self.problem.metric.flat)
        return params


def _rescaled(own_mean: float, factor: float, mean: float, points: Points) -> Points:
    return replace(points, values=mean + factor * (points.values - own_mean))
