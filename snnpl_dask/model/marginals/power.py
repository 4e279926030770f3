"""Marginals of positive values: a power of the value is Gaussian, with the trend on that scale."""

import math

from snnpl_dask.errors import InputError
from snnpl_dask.model.marginals.base import Marginal
from snnpl_dask.model.parameter import Parameter, Params
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.numerics.arrays import Floats

# Below 0 the values would have no finite mean.
LAMBDA = Parameter("lambda", valid=(0.0, 3.0), ends="[]", search=(0.0, 1.5), starts=(0.5,))
FLOOR = Parameter("floor", "value", (-math.inf, math.inf))


class Log(Marginal):
    name = "log"
    transforms = True

    def from_gaussian(self, g: Floats, params: Params) -> Floats:
        return g

    def to_gaussian(self, y: Floats, params: Params) -> tuple[Floats, Floats]:
        return y, 0 * y

    def transform(self, params: Params) -> PowerTransform:
        return PowerTransform(params.get("lambda", 0.0))


class BoxCox(Log):
    name = "box-cox"
    parameters = (LAMBDA,)


class Censored(Log):
    name = "censored"
    exact = False
    parameters = (LAMBDA, FLOOR)

    def transform(self, params: Params) -> PowerTransform:
        if params["floor"] <= 0 and not params["lambda"]:
            raise InputError(
                "lambda = 0 takes a logarithm, which needs a positive floor. Use a lambda above 0."
            )
        return PowerTransform(params["lambda"], params["floor"])
