"""Plain dense algebra with SciPy, sharing no code with the product."""

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist


def matern(lags, scale, smoothness):
    x = np.where(lags > 0, lags / scale, 1.0)
    correlation = (
        2 ** (1 - smoothness) / special.gamma(smoothness) * x**smoothness * special.kv(smoothness, x)
    )
    return np.where(lags > 0, correlation, 1.0)


def matern_field(coords, scale, smoothness, seed=0):
    """An exact draw with mean 0 and variance 1."""
    factor = np.linalg.cholesky(matern(cdist(coords, coords), scale, smoothness))
    return factor @ np.random.default_rng(seed).standard_normal(len(coords))
