"""A marginal distribution is an increasing map of a standard Gaussian field."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from snnpl_dask.model.parameter import Parameter, Params
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.numerics.arrays import Floats


class Tilted(NamedTuple):
    """What observations say of a Gaussian field: the log of their probability, and its moments given each."""

    evidence: Floats
    means: Floats
    variances: Floats


class Marginal(ABC):
    """The observation is mean + √v · y, with y = from_gaussian(g). Arrays may have any shape."""

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    transforms: ClassVar[bool] = False
    exact: ClassVar[bool] = True  # each value gives the field itself, and not only a limit on it
    counted: ClassVar[bool] = False  # each value is a random count, of which the field gives the expectation

    def transform(self, params: Params) -> PowerTransform | None:
        """The transform, if any, that is applied to the values first. The model is then of the transformed values."""
        return None

    @abstractmethod
    def from_gaussian(self, g: Floats, params: Params) -> Floats: ...

    @abstractmethod
    def to_gaussian(self, y: Floats, params: Params) -> tuple[Floats, Floats]:
        """Map standardised values y to the Gaussian g. Returns g and log dg/dy."""


class Gaussian(Marginal):
    name = "gaussian"

    def from_gaussian(self, g: Floats, params: Params) -> Floats:
        return g

    def to_gaussian(self, y: Floats, params: Params) -> tuple[Floats, Floats]:
        return y, np.zeros_like(y)
