"""A joint covariance is a sum of terms, each a function of the lag in space times one of the two slices.

Two observations with keys a and b have the lag |a - b| in time. For two variables, a + b says which they are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.parameter import Parameter, Params
from snnpl_dask.numerics.arrays import Floats

Decorrelation = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Term:
    """weight · (1 - space(h)) · (1 - across(key lag)). A function that is None is 0, and `space` is 0 at h = 0."""

    weight: float
    unit: float  # the product of the two observations' standard deviations
    space: Decorrelation | None = None
    across: Decorrelation | None = None
    noise: bool = False  # it is only of an observation with itself


class Joint(ABC):
    name: ClassVar[str]
    sign: ClassVar[float]  # the key lag is |a + sign · b|
    only_matern: ClassVar[bool] = False

    @abstractmethod
    def parameters(self, covariance: Covariance) -> tuple[Parameter, ...]:
        """Those that it adds to the spatial covariance's."""

    @abstractmethod
    def terms(self, covariance: Covariance, params: Params) -> list[Term]: ...

    def shrinkage(self, lags: Floats, params: Params) -> Floats | None:
        """By key lag, a factor on the squared lag in space."""
        return None


def shape_of(covariance: Covariance, params: Params) -> tuple[float, Decorrelation]:
    """A spatial covariance as its whole sill and its decorrelation."""
    sill = sum(params[each.name] for each in covariance.parameters if each.unit == "variance")
    return sill, lambda lags: covariance.semivariance(lags, params) / sill


def elsewhere(lags: Floats) -> Floats:
    """The decorrelation of what belongs to one place alone."""
    return np.ones(len(lags))


def with_prefix(params: Params, prefix: str) -> dict[str, float]:
    return {name.removeprefix(prefix): value for name, value in params.items() if name.startswith(prefix)}
