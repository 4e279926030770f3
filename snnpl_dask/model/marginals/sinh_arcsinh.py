"""The sinh-arcsinh marginal (Jones and Pewsey 2009), for skewed fields."""

import math

import numpy as np

from snnpl_dask.model.marginals.base import Marginal
from snnpl_dask.model.parameter import Parameter, Params
from snnpl_dask.numerics.arrays import Floats


class SinhArcsinh(Marginal):
    """y = sinh((asinh(g) + skew) / tail). A tail below 1 is heavier than the Gaussian's."""

    name = "sinh-arcsinh"
    parameters = (
        Parameter("skew", valid=(-math.inf, math.inf), search=(-5.0, 5.0), starts=(0.0,)),
        Parameter("tail", search=(0.1, 10.0)),
    )

    def from_gaussian(self, g: Floats, params: Params) -> Floats:
        return np.sinh((np.arcsinh(g) + params["skew"]) / params["tail"])

    def to_gaussian(self, y: Floats, params: Params) -> tuple[Floats, Floats]:
        g = np.sinh(params["tail"] * np.arcsinh(y) - params["skew"])
        return g, math.log(params["tail"]) + 0.5 * np.log((1 + g * g) / (1 + y * y))
