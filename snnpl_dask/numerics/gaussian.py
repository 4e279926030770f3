"""The standard Gaussian distribution. SciPy's would add a third of a second to every command."""

import math
from statistics import NormalDist

import numpy as np

from snnpl_dask.numerics.arrays import Floats

_erfc = np.frompyfunc(math.erfc, 1, 1)

quantile = NormalDist().inv_cdf


def probability(x: Floats) -> Floats:
    if np.size(x) > 20_000:
        from scipy.special import ndtr

        return ndtr(x)
    return np.asarray(_erfc(-x / math.sqrt(2)), np.float64) / 2


def density(x: Floats) -> Floats:
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)
