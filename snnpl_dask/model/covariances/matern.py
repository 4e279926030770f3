"""The Matérn covariance."""

import math

import numpy as np

from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.parameter import Parameter, Params, length, variance
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.jit import kernel

SMOOTHNESS = Parameter("smoothness", valid=(0.0, 50.0), ends="(]", search=(0.02, 10.0), starts=(0.5,))


class Matern(Covariance):
    """C(h) = sill · 2^(1-ν) / Γ(ν) · x^ν K_ν(x), with x = h / scale and ν the smoothness, in (0, 50]."""

    name = "matern"
    parameters = (length("scale"), variance("sill"), SMOOTHNESS)

    def semivariance(self, lags: Floats, params: Params) -> Floats:
        return params["sill"] * matern_decorrelation(lags / params["scale"], float(params["smoothness"]))

    def frequencies(self, rng: np.random.Generator, count: int, params: Params) -> Floats:
        """Draw spectral frequencies from a mixture of Gaussians: the correlation is E exp(-x² / 4G), G ~ Gamma(ν)."""
        mixing = np.maximum(rng.gamma(params["smoothness"], size=(count, 1)), 1e-100)
        return rng.standard_normal((count, 3)) / (params["scale"] * np.sqrt(2 * mixing))


@kernel
def matern_decorrelation(x: Floats, smoothness: float) -> Floats:
    """1 - correlation = E[1 - exp(-x² / 4G)] with G ~ Gamma(ν), by the trapezoid rule in log G.

    Every term is positive, so the result keeps its digits however small it is; 1 - x^ν K_ν(x) does not.
    """
    step = min(0.25, 0.5 / math.sqrt(smoothness))
    top = math.log(45.0 + 3 * smoothness)
    bottom = min(2 * math.log(max(x.min(), 1e-100) / 2) - 4, -37.0) if len(x) else -37.0
    count = int((top - bottom) / step) + 2
    inverses, weights, beyond = np.empty(count), np.empty(count), np.empty(count + 1)
    for j in range(count):
        inverses[j] = math.exp(step * j - top)
        weights[j] = math.exp(smoothness * (top - step * j) - 1 / inverses[j])
    beyond[count] = weights[count - 1] / math.expm1(smoothness * step)  # the rest is a geometric series
    for j in range(count - 1, -1, -1):
        beyond[j] = beyond[j + 1] + weights[j]
    result = np.empty(len(x))
    for i in range(len(x)):
        quarter, total, j = x[i] * x[i] / 4, 0.0, 0
        while j < count and quarter * inverses[j] < 37:
            u = quarter * inverses[j]
            if u < 0.125:  # either branch is faster than expm1
                high = 1 / 120 - u * (1 / 720 - u * (1 / 5040 - u * (1 / 40320 - u * (1 / 362880))))
                total += weights[j] * u * (1 - u * (1 / 2 - u * (1 / 6 - u * (1 / 24 - u * high))))
            else:
                total += weights[j] * (1 - math.exp(-u))
            j += 1
        result[i] = min((total + beyond[j]) / beyond[0], 1.0)
    return result
