"""The interface that every spatial covariance implements."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from snnpl_dask.model.parameter import Parameter, Params
from snnpl_dask.numerics.arrays import Floats


class Covariance(ABC):
    name: ClassVar[str]
    # One must be `sill`. The parameters whose unit is "variance" add up to the covariance at lag 0.
    parameters: ClassVar[tuple[Parameter, ...]]
    # Whether it has structure that nearest neighbours cannot see, and so needs them at several scales.
    multiscale: ClassVar[bool] = False
    # Whether a target deep in a gap is kriged from the gap's whole edge.
    for_gaps: ClassVar[bool] = False

    @abstractmethod
    def semivariance(self, lags: Floats, params: Params) -> Floats:
        """C(0) - C(h) at a vector of positive lags, with no nugget, and accurate where it is tiny."""

    def limits(self, fixed: Params) -> dict[str, tuple[float, float]]:
        """Search ranges that depend on the fixed parameters. Raises InputError if those conflict."""
        return {}

    def held(self, extent: float, transformed: bool) -> dict[str, float]:
        """The values of parameters that a fit to data of this extent holds, unless the user gives them a start."""
        return {}

    def frequencies(self, rng: np.random.Generator, count: int, params: Params) -> Floats | None:
        """(count, 3) draws of ω with E cos(ω · h) the correlation. Only the spectral simulator needs them."""
        return None
