"""Plain dense algebra with SciPy, sharing no code with the product."""

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist


def matern(lags, scale, smoothness):
    if np.ndim(lags) == 2 and np.size(lags) > 10_000:  # `kv` is slow, and a matrix repeats its lags
        unique, where = np.unique(lags, return_inverse=True)
        return matern(unique, scale, smoothness)[where].reshape(np.shape(lags))
    x = np.where(lags > 0, lags / scale, 1.0)
    correlation = (
        2 ** (1 - smoothness) / special.gamma(smoothness) * x**smoothness * special.kv(smoothness, x)
    )
    return np.where(lags > 0, correlation, 1.0)


def matern_field(coords, scale, smoothness, seed=0):
    """An exact draw with mean 0 and variance 1."""
    factor = np.linalg.cholesky(matern(cdist(coords, coords), scale, smoothness))
    return factor @ np.random.default_rng(seed).standard_normal(len(coords))


def pairwise_loglik(lags, first, second, mean, scale, sill, smoothness, nugget=0.0):
    """The sum of bivariate normal log densities."""
    unique, where = np.unique(lags, return_inverse=True)
    v = sill + nugget
    rho = (sill / v * matern(unique, scale, smoothness))[where]
    a, b = first - mean, second - mean
    quadratic = (a * a - 2 * rho * a * b + b * b) / (v * (1 - rho**2))
    return np.sum(-np.log(2 * np.pi * v) - np.log(1 - rho**2) / 2 - quadratic / 2)
