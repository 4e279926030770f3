"""Marginals of positive values: a power of the value is Gaussian, with the trend on that scale."""

import math
from abc import abstractmethod

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.model.marginals.base import Marginal, Tilted
from snnpl_dask.model.parameter import Parameter, Params
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.numerics.arrays import Floats, Mask

# Below 0 the values would have no finite mean.
LAMBDA = Parameter("lambda", valid=(0.0, 3.0), ends="[]", search=(0.0, 1.5), starts=(0.5,))
LEAST_POWER = 0.05  # with a floor that is not positive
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


class Inexact(Log):
    """A kind of observation that gives only a likelihood of the transformed field z."""

    exact = False

    def uncertain(self, points: Points, params: Params) -> Mask:
        """Which values do not give z exactly."""
        return np.ones(len(points), np.bool_)

    @abstractmethod
    def tilted(self, points: Points, means: Floats, variances: Floats, params: Params) -> Tilted:
        """Condition a Gaussian z at each of some uncertain points on its value."""


class Censored(Inexact):
    name = "censored"
    parameters = (LAMBDA, FLOOR)

    def uncertain(self, points: Points, params: Params) -> Mask:
        return (points.values <= params["floor"]) | (points.sides != 0)

    def tilted(self, points: Points, means: Floats, variances: Floats, params: Params) -> Tilted:
        from scipy.special import erfcx, log_ndtr

        sd = np.sqrt(variances)
        signs = np.where(points.sides > 0, -1, 1)
        limits = signs * (self.transform(params).forward(points.values) - means) / sd
        fall = math.sqrt(2 / math.pi) / erfcx(-limits / math.sqrt(2))
        shares = np.maximum(1 - fall * (limits + fall), 1e-6)
        return Tilted(log_ndtr(limits), means - signs * sd * fall, variances * shares)

    def transform(self, params: Params) -> PowerTransform:
        if params["floor"] <= 0 and not params["lambda"]:
            raise InputError(
                "lambda = 0 takes a logarithm, which needs a positive floor. Use a lambda above 0."
            )
        return PowerTransform(params["lambda"], params["floor"])
