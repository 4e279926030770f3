"""A covariance as a sum of terms, each a product of functions over named axes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from snnpl_dask.model.axes import NO_AXIS, SPACE, Axis
from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.parameter import Parameter, Params
from snnpl_dask.numerics.arrays import Floats

Decorrelation = Callable[[Floats], Floats]  # 1 - correlation, by lag


@dataclass(frozen=True)
class Term:
    """One term: weight · Π (1 - decorrelation(lag)) over its axes. The decorrelation in space is 0 at the lag 0."""

    weight: float
    unit: float  # the product of the two observations' standard deviations
    factors: Mapping[str, Decorrelation] = field(default_factory=dict)
    noise: bool = False  # it is only of an observation with itself

    @property
    def space(self) -> Decorrelation | None:
        return self.factors.get(SPACE)

    @property
    def across(self) -> Decorrelation | None:
        """The term's factor along the axis of the slices, if it has one."""
        return next((factor for axis, factor in self.factors.items() if axis != SPACE), None)


class Structure:
    """How a spatial covariance becomes that of a whole model. This one has a single slice, and adds only a nugget."""

    name: ClassVar[str] = ""
    axis: ClassVar[Axis] = NO_AXIS
    only_matern: ClassVar[bool] = False
    # Neighbours from other slices: of k, about √(k / this) slices give some.
    screening: ClassVar[float] = 7.0

    def parameters(self, covariance: Covariance) -> tuple[Parameter, ...]:
        """The parameters that it adds to the spatial covariance's."""
        return ()

    def terms(self, covariance: Covariance, params: Params) -> list[Term]:
        sill, space = shape_of(covariance, params)
        total = sill + params["nugget"]
        return [Term(sill, total, {SPACE: space}), Term(params["nugget"], total, noise=True)]

    def semivariance(self, covariance: Covariance, lags: Floats, params: Params) -> Floats:
        """The semivariance within one slice of the values, without the nugget."""
        return covariance.semivariance(lags, params)

    def shrinkage(self, lags: Floats, params: Params) -> Floats | None:
        """A factor on the squared lag in space at each lag along the structure's axis, or None if there is none."""
        return None

    def check(self, params: Params, flat: bool) -> None:
        """Refuse parameters that are each valid, but not together."""

    def independent(self, params: Params) -> bool:
        """Whether the other slices are independent of the values, so that the spatial covariance alone will do."""
        return False


SPATIAL = Structure()


def shape_of(covariance: Covariance, params: Params) -> tuple[float, Decorrelation]:
    """A spatial covariance as its whole sill and its decorrelation."""
    sill = sum(params[each.name] for each in covariance.parameters if each.unit == "variance")
    return sill, lambda lags: covariance.semivariance(lags, params) / sill


def elsewhere(lags: Floats) -> Floats:
    """A decorrelation of 1 at every positive lag, for a term that belongs to one place alone."""
    return np.ones(len(lags))


def with_prefix(params: Params, prefix: str) -> dict[str, float]:
    return {name.removeprefix(prefix): value for name, value in params.items() if name.startswith(prefix)}
