"""A short Matérn plus a long exponential."""

from typing import ClassVar

import numpy as np

from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.covariances.matern import SMOOTHNESS, Matern
from snnpl_dask.model.parameter import Parameter, Params, length, variance
from snnpl_dask.numerics.arrays import Floats


class Nested(Covariance):
    """C(h) = Matérn(h; scale, sill, smoothness) + long_sill · exp(-h / long_scale)."""

    name = "nested"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        length("scale", starts=(0.01, 0.05, 0.25)),
        variance("sill", starts=(0.3,)),
        SMOOTHNESS,
        length("long_scale", starts=(2.0, 10.0)),
        variance("long_sill", starts=(0.7, 10.0)),
    )
    multiscale = True

    def semivariance(self, lags: Floats, params: Params) -> Floats:
        long = -params["long_sill"] * np.expm1(-lags / params["long_scale"])
        return Matern().semivariance(lags, params) + long

    def frequencies(self, rng: np.random.Generator, count: int, params: Params) -> Floats:
        short, long = (Matern().frequencies(rng, count, each) for each in (params, long_part(params)))
        share = params["sill"] / (params["sill"] + params["long_sill"])
        return np.where(rng.random((count, 1)) < share, short, long)


def long_part(params: Params) -> Params:
    """The long part's parameters as a Matérn's. With no smoothness of its own, it is exponential."""
    smoothness = params.get("long_smoothness", 0.5)
    return {"scale": params["long_scale"], "sill": params["long_sill"], "smoothness": smoothness}
