"""The exponential covariance."""

import numpy as np

from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.covariances.matern import Matern
from snnpl_dask.model.parameter import Params, length, variance
from snnpl_dask.numerics.arrays import Floats


class Exponential(Covariance):
    """C(h) = sill · exp(-h / scale): the Matérn of smoothness ½."""

    name = "exponential"
    parameters = (length("scale"), variance("sill"))

    def semivariance(self, lags: Floats, params: Params) -> Floats:
        return -params["sill"] * np.expm1(-lags / params["scale"])

    def frequencies(self, rng: np.random.Generator, count: int, params: Params) -> Floats:
        return Matern().frequencies(rng, count, {**params, "smoothness": 0.5})
