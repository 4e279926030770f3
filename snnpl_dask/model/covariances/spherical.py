"""The spherical covariance, which is zero beyond its scale."""

import numpy as np

from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.parameter import Params, length, variance
from snnpl_dask.numerics.arrays import Floats


class Spherical(Covariance):
    """C(h) = sill · (1 - 1.5 x + 0.5 x³), with x = min(h / scale, 1)."""

    name = "spherical"
    parameters = (length("scale", starts=(0.75, 1.5, 3.0)), variance("sill"))

    def semivariance(self, lags: Floats, params: Params) -> Floats:
        x = np.minimum(lags / params["scale"], 1)
        return params["sill"] * x * (1.5 - 0.5 * x * x)
