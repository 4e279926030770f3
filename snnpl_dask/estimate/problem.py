"""The estimation problem (data, model family and fixed parameters), and the estimate that solves it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.estimate.centring import Centring
from snnpl_dask.estimate.standard import Standardiser
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats, Mask


@dataclass(frozen=True)
class Units:
    """Rough sizes from the data, by which the search is scaled."""

    length: float  # the scale of an exponential covariance that fits the nearest pairs
    variance: float
    nugget: float  # below this a nugget is searched linearly, so that it can reach 0; above, on the log scale
    time: float = 1.0  # from one step to the next
    second: float = 1.0  # the variance of a second variable, as a multiple of the first's
    within: float = 1.0  # the share of the variance that shows within one slice

    def of(self, unit: str) -> float:
        sizes = {"length": self.length, "variance": self.variance, "value": self.variance**0.5}
        return (sizes | {"time": self.time, "second variance": self.second * self.variance}).get(unit, 1.0)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model to fit to some data. Its parameters are the family's, and then the covariates' coefficients.

    This class is for exact values in one slice. Those of `kinds` replace what differs for other observations.
    """

    data: Data
    metric: Metric  # before any stretching
    family: Family
    coefficients: tuple[str, ...] = ()  # one name for each covariate of the data
    fixed: Params = field(default_factory=dict)
    start: Params = field(default_factory=dict)
    near: Params = field(default_factory=dict)  # the estimate of a like model, where the search may begin

    # Whether a sandwich takes its curvature from differences of the score, or else from the expected information.
    observed_information: ClassVar[bool] = True

    @classmethod
    def like(cls, problem: "Problem", **changes: Any) -> Self:
        """Make a problem of this kind from a plain one."""
        return cls(**{each.name: getattr(problem, each.name) for each in fields(Problem)} | changes)

    @cached_property
    def free(self) -> list[str]:
        return [name for name in (*self.family.parameters, *self.coefficients) if name not in self.fixed]

    @cached_property
    def centring(self) -> Centring:
        return Centring(self.data.summary.mean, self.coefficients)

    @property
    def noisy(self) -> bool:
        """Whether the observations have known errors of their own."""
        return has_errors(self.data)

    @cached_property
    def closed(self) -> list[str]:
        """The parameters that have closed forms under a Gaussian likelihood. The sill stands for a common factor."""
        held = "sill" in self.fixed or any(self.fixed.get(name) for name in self.family.variances)
        return [*self.centring.linear, *["sill"] * (not (held or self.noisy))]

    @property
    def shaping(self) -> list[str]:
        """The free parameters that have no closed form."""
        return [name for name in self.free if name not in self.closed]

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """Search ranges that replace the parameters' usual ones."""
        return self.family.covariance.limits(self.fixed)

    @property
    def sliced(self) -> Data:
        """The data with all its slices, which includes any second variable."""
        return self.data

    @property
    def lags(self) -> tuple[float, float]:
        """The lag below which two places count as one, and an upper bound on all lags."""
        return self.metric.same_place(self.data.frame), 10 * self.metric.extent(self.data.frame)

    def columns(self, points: Points) -> Floats:
        return self.centring.columns(points)

    def common_variance(self, params: Params, names: Sequence[str] | None = None) -> tuple[float, Floats]:
        """A factor on the whole covariance, and the derivatives of its logarithm by `names`, or the free ones."""
        v = Field(self.family, params).variance
        return v, np.array(
            [(name in self.family.variances) / v for name in (self.free if names is None else names)]
        )

    def deviations(self, params: Params) -> tuple[Floats, Floats]:
        """For the keys 0 and 1: the SD of the values as they are held, and the log of their true variance.

        Both leave out the common variance.
        """
        return np.ones(2), np.zeros(2)

    def correlation(self, params: Params, lags: tuple[float, float], names: Sequence[str]) -> Correlation:
        return Correlation.of(Field(self.family, params), lags, names)

    def decorrelations(
        self, params: Params, names: Sequence[str], lags: Floats, key_lags: Floats
    ) -> tuple[Floats, Floats]:
        """1 - ρ of some pairs, with its derivatives by `names`; and for the keys 0 and 1, those of the log variance."""
        distinct, rows = np.unique(lags, return_inverse=True)
        return Field(self.family, params).with_derivatives(distinct, names)[:, rows], np.zeros(
            (len(names), 2)
        )

    def ends(self, key_lags: Floats) -> tuple[Any, Any]:
        """For some pairs, the index into `deviations` of the target and of the neighbour."""
        none = np.zeros(len(key_lags), np.int64)
        return none, none

    def in_one_slice(self, key_lags: Floats) -> Mask:
        return np.ones(len(key_lags), np.bool_)

    def standardiser(self, params: Params, names: Sequence[str]) -> Standardiser:
        return Standardiser(Field(self.family, params), self.centring, list(names))

    def allows(self, params: Params) -> bool:
        """Whether parameters that are each valid are also valid together."""
        return True

    def scaled(self, units: Units) -> Units:
        """Add to `units` the sizes of this problem's own axis, such as time."""
        return units

    def varied(self, units: Units, start: dict[str, float]) -> list[dict[str, float]]:
        """Extend a start for the spatial covariance into starts that include this problem's own parameters."""
        return [start]

    def reported(self, params: Params) -> dict[str, float]:
        """Convert the parameters of the search to those of the model."""
        params = dict(params)
        if "azimuth" in params:
            params["azimuth"] = params["azimuth"] % 180 % 180  # a tiny negative angle first rounds to 180
        return params


def has_errors(data: Data) -> bool:
    return not {"error", "averaged"}.isdisjoint(data.source.attribute_names)


@dataclass(frozen=True, eq=False)
class Estimate:
    params: dict[str, float]
    loglik: float
    pairs: int
    converged: bool
    warnings: list[str]
    details: dict[str, Any]  # for the model file: how the estimate was reached
    uncertainty: Uncertainty | None = None
