"""The problem of two variables, of which the first is the one to predict."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.variables import FIRST, both
from snnpl_dask.estimate.kinds.sliced import SlicedProblem
from snnpl_dask.estimate.problem import Problem, Units
from snnpl_dask.kriging.across import AcrossVariables
from snnpl_dask.model.parameter import Params
from snnpl_dask.model.structures.bivariate import Bivariate, correlation_bound
from snnpl_dask.neighbours.across import Shares
from snnpl_dask.numerics.arrays import Floats, Ints, Mask

_ENOUGH_SECOND = 5000  # targets of the second variable, unless the first has more


@dataclass(frozen=True, eq=False)
class VariablesProblem(SlicedProblem):
    """The estimation problem of two variables.

    The second variable is moved and scaled to the first's mean and SD, so that no sum loses its digits.
    A free correlation is searched as its share of the bound, so that every trial is valid.
    """

    @classmethod
    def of(cls, problem: Problem) -> Self:
        fixed, family, flat = problem.fixed, problem.family, problem.metric.flat
        if all(name in fixed for name in family.parameters if name.endswith(("smoothness", "correlation"))):
            family.structure.check(fixed, flat)
        return cls.like(
            problem, family=replace(family, structure=Bivariate("correlation" not in fixed, flat))
        )

    @property
    def _factor(self) -> float:
        return float(self.data.summary.sd[0] / self.data.source.secondary.summary.sd[0]) or 1.0

    @cached_property
    def sliced(self) -> Data:
        step = partial(
            _rescaled, self.fixed["secondary_mean"], self._factor, float(self.data.summary.mean[0])
        )
        return both(self.data, self.data.source.secondary.thinned(step, 1.0), len(self.coefficients))

    @property
    def offsets(self) -> Ints:
        return np.array([0, -1])

    def shares(self, k: int, others: int) -> Shares:
        return AcrossVariables.shares(self.family, k, others)

    def target_shares(self, keys: Floats) -> Floats:
        """The share of each variable that are targets, limited so that the second cannot outweigh the first."""
        second = min(1.0, max(self.data.n, _ENOUGH_SECOND) / self.data.source.secondary.n)
        return np.where(keys == FIRST, 1.0, second)

    def targets(self, points: Points, seed: int, boost: float) -> Points:
        lucky = draw_share(self.data.frame, boost * float(self.target_shares(np.zeros(1))[0]), seed, "second")
        return points.take((points.keys == FIRST) | lucky.contains(points.identity))

    def columns(self, points: Points) -> Floats:
        """The centred columns, with zeros in those of the mean for the second variable."""
        columns = self.centring.columns(points)
        columns[points.keys != FIRST, 1:] = 0
        return columns

    def table_columns(self, points: Points) -> Floats:
        return np.insert(self.columns(points), 1, 1.0, axis=1)

    @property
    def table_width(self) -> int:
        return super().table_width + 1

    def deviations(self, params: Params) -> tuple[Floats, Floats]:
        variances = np.array(
            [params[f"{prefix}sill"] + params[f"{prefix}nugget"] for prefix in ("secondary_", "")]
        )
        return np.sqrt(variances) * [self._factor, 1], np.log(variances)

    def ends(self, key_lags: Floats) -> tuple[Ints, Ints]:
        return (key_lags > 0.5).astype(np.int64), (key_lags > 1.5).astype(np.int64)

    def in_one_slice(self, key_lags: Floats) -> Mask:
        return np.abs(key_lags - 1) > 0.5

    def allows(self, params: Params) -> bool:
        """Whether a fixed correlation is within the bound that the two smoothnesses set."""
        bound = correlation_bound(params, self.metric.flat) * (1 + 1e-12)
        return "correlation" in self.free or abs(params["correlation"]) <= bound

    def scaled(self, units: Units) -> Units:
        return replace(units, second=self._factor**-2)

    def varied(self, units: Units, start: dict[str, float]) -> list[dict[str, float]]:
        start = start | {
            "nugget": 30 * units.nugget,
            "secondary_sill": units.second * units.variance,
            "secondary_smoothness": 0.5,
            "secondary_nugget": 30 * units.nugget * units.second,
            "nugget_correlation": 0.0,
        }
        given = {**self.start, **self.fixed}
        if "correlation" in self.fixed:  # equal smoothnesses allow any
            common = given.get("smoothness", given.get("secondary_smoothness", 0.5))
            start |= {"smoothness": common, "secondary_smoothness": common}
        return [start | {"correlation": correlation} for correlation in (-0.5, 0.5)]

    def reported(self, params: Params) -> dict[str, float]:
        params = super().reported(params)
        if "correlation" in self.free:
            params["correlation"] *= correlation_bound(params, self.metric.flat)
        return params


def _rescaled(own_mean: float, factor: float, mean: float, points: Points) -> Points:
    return replace(points, values=mean + factor * (points.values - own_mean))
