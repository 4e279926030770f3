"""Geometric anisotropy: a lag (east, north) is stretched to (across / ratio, along) the axis `azimuth`."""

import math
from typing import Any, NamedTuple

import numpy as np

from snnpl_dask.data.metric import stretch_matrix
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.jit import inline

NAMES = ("azimuth", "ratio")


class Stretch(NamedTuple):
    matrix: Floats  # with no rows for an isotropic field
    by_azimuth: float  # the factors of `log_lag_derivatives`
    by_ratio: float

    @classmethod
    def of(cls, azimuth: float, ratio: float) -> "Stretch":
        return cls(stretch_matrix(azimuth, ratio), math.radians(2 * (ratio - 1 / ratio)), -2.0 / ratio)


ISOTROPIC = Stretch(np.empty((0, 2)), 0.0, 0.0)


@inline
def stretched_lag(stretch: Stretch, positions: Floats, i: int, j: int) -> tuple[float, float]:
    matrix, east, north = stretch.matrix, positions[i, 0] - positions[j, 0], positions[i, 1] - positions[j, 1]
    return matrix[0, 0] * east + matrix[0, 1] * north, matrix[1, 0] * east + matrix[1, 1] * north


@inline
def log_lag_derivatives(
    across: Any, along: Any, weight: Any, by_azimuth: Any, by_ratio: Any
) -> tuple[Any, Any]:
    """The derivatives of log lag² by azimuth and by ratio, times `weight` · lag². For numbers or for vectors."""
    return by_azimuth * weight * across * along, by_ratio * weight * across * across
