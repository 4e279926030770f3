"""The problem of observations in several slices, whose covariance is a sum of terms."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.model.structures.derivatives import TermDerivatives
from snnpl_dask.neighbours.across import Shares
from snnpl_dask.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class SlicedProblem(Problem, ABC):
    """The base of the estimation problems that have several slices.

    Its variances are not one common factor, so their derivatives come with those of the correlation.
    """

    observed_information: ClassVar[bool] = False  # so many parameters leave some directions nearly flat
    contrasts: ClassVar[bool] = False  # whether pairs between slices are of differences between two places

    @property
    def closed(self) -> list[str]:
        return list(self.centring.linear)

    @property
    @abstractmethod
    def offsets(self) -> Ints:
        """The offsets from a target's slice to the slices that it is paired with."""

    @abstractmethod
    def shares(self, k: int, others: int) -> Shares:
        """Divide k neighbours between a target's own slice and `others` other slices."""

    def target_shares(self, keys: Floats) -> Floats:
        """The share of each slice's observations that are targets."""
        return np.ones(len(keys))

    @property
    def target_count(self) -> float:
        slices = self.sliced.slices
        return float(slices.counts @ self.target_shares(slices.keys))

    def targets(self, points: Points, seed: int, boost: float) -> Points:
        """Select the observations that are targets, at `boost` times their slices' shares."""
        return points

    def table_columns(self, points: Points) -> Floats:
        """The columns that a table of pairs sums. The second is all ones."""
        return self.columns(points)

    @property
    def table_width(self) -> int:
        return len(self.coefficients) + 2

    def common_variance(self, params: Params, names: Sequence[str] | None = None) -> tuple[float, Floats]:
        return 1.0, np.zeros(len(self.free if names is None else names))

    def deviations(self, params: Params) -> tuple[Floats, Floats]:
        variances = np.full(2, Field(self.family, params).variance)
        return np.sqrt(variances), np.log(variances)

    def correlation(self, params: Params, lags: tuple[float, float], names: Sequence[str]) -> Correlation:
        return Correlation.of_terms(Field(self.family, params), self.lags, names)

    def decorrelations(
        self, params: Params, names: Sequence[str], lags: Floats, key_lags: Floats
    ) -> tuple[Floats, Floats]:
        # The likelihood asks twice at one point, and the functions take longer to find than to evaluate.
        key = (*params.values(), *names)
        if self.__dict__.get("_known", (None,))[0] != key:
            self.__dict__["_known"] = key, TermDerivatives(Field(self.family, params), self.lags[0], names)
        terms = self.__dict__["_known"][1]
        return terms(lags, key_lags), -terms(np.zeros(2), np.array([0.0, 2.0]), itself=True)[1:]
