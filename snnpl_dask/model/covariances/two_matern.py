"""A short Matérn plus a long one."""

from dataclasses import replace

import numpy as np

from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.covariances.matern import SMOOTHNESS, Matern
from snnpl_dask.model.covariances.nested import Nested
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats


class TwoMatern(Covariance):
    """C(h) = Matérn(h; scale, sill, smoothness) + Matérn(h; long_scale, long_sill, long_smoothness).

    It is for wide gaps, and is kriged from neighbours that surround them.
    """

    name = "two-matern"
    parameters = (
        *Nested.parameters,
        replace(SMOOTHNESS, name="long_smoothness", search=(0.1, 2.5)),
    )
    multiscale = True

    def semivariance(self, lags: Floats, params: Params) -> Floats:
        return Matern().semivariance(lags, params) + Matern().semivariance(lags, _long(params))

    def frequencies(self, rng: np.random.Generator, count: int, params: Params) -> Floats:
        short, long = (Matern().frequencies(rng, count, each) for each in (params, _long(params)))
        share = params["sill"] / (params["sill"] + params["long_sill"])
        return np.where(rng.random((count, 1)) < share, short, long)


def _long(params: Params) -> Params:
    return {name: params[f"long_{name}"] for name in ("scale", "sill", "smoothness")}
