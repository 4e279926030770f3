"""The latent field at a target, given neighbours of which some are known only to lie below a limit.

Exact values are conditioned on exactly. The limits are brought in by expectation propagation (Minka 2001), which
replaces each with the Gaussian observation that gives the same mean and variance, so the result is approximate.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.conditioning.shared import Systems
from snnpl_dask.conditioning.singular import ILL_CONDITIONED
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.kriger import Kriger, Latent
from snnpl_dask.model.spatial import Model
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.jit import kernel, vector_kernel
from snnpl_dask.numerics.lookup import locate, value_at

_MOST_NEIGHBOURS = 32  # each sweep costs their cube

_SWEEPS = 4


@dataclass(frozen=True, eq=False)
class CensoredKriger(Kriger):
    """Kriges from neighbours of which some are known only to lie below a limit."""

    @classmethod
    def of(cls, model: Model, data: Data, neighbors: int, seed: int, unknown_mean: bool) -> Self:
        return super().of(model, data, min(neighbors, _MOST_NEIGHBOURS), seed, False)

    def columns(self, points: Points) -> Floats:
        return np.column_stack([points.values, points.attributes["censored"]])

    def krige(self, targets: Points, batch: Neighbours, systems: Systems) -> Latent:
        nuggets, (means, variances) = (
            np.full(len(batch.rows), self.model.field.nugget_share),
            latent_moments(systems),
        )
        return Latent(means, np.clip(variances, nuggets, 1), nuggets, 0)


@kernel
def latent_moments(systems: Systems) -> Floats:
    """The latent field's mean and variance at each target, by expectation propagation.

    (2, targets) means and variances. The columns are the value or its limit, and 1 where it is a limit.
    """
    n, k = systems.neighbours.shape
    result, table = np.empty((2, n)), systems.table
    places, values, sites = np.empty((k + 1, 3)), np.empty(k + 1), np.empty((k + 1, 2))
    covariance, mean, column = np.empty((k + 1, k + 1)), np.empty(k + 1), np.empty(k + 1)
    for target in range(n):
        # The target comes first, then the limits, then the exact values, which can then be dropped one by one.
        size = limits = 1
        for censored in (1.0, 0.0):
            limits = size
            for row in systems.neighbours[target]:
                if row >= 0 and systems.columns[row, 1] == censored:
                    values[size] = systems.columns[row, 0]
                    for axis in range(3):
                        places[size, axis] = systems.positions[row, axis]
                    size += 1
        for axis in range(3):
            places[0, axis] = systems.targets[target, axis]
        for i in range(size):
            for j in range(i):
                square = 0.0
                for axis in range(3):
                    square += (places[i, axis] - places[j, axis]) ** 2
                segment, place = locate(table.first, table.coefficients.shape[1], square)
                covariance[i, j] = covariance[j, i] = 1 - value_at(table.coefficients[0], segment, place)
            covariance[i, i], mean[i], sites[i, 0], sites[i, 1] = (
                1 + ILL_CONDITIONED**2 * 100 * (i > 0),
                0.0,
                0.0,
                0.0,
            )
        for i in range(size - 1, limits - 1, -1):
            _update(
                covariance, mean, column, i, i, 1 / covariance[i, i], (values[i] - mean[i]) / covariance[i, i]
            )
        for _ in range(_SWEEPS):
            for i in range(1, limits):
                variance = covariance[i, i]
                without = 1 / (1 / variance - sites[i, 0])
                if variance > 0 and without > 0:
                    centre = without * (mean[i] / variance - sites[i, 1])
                    shift, share = below_moments((values[i] - centre) / math.sqrt(without))
                    new_mean, new_variance = centre + shift * math.sqrt(without), share * without
                    sites[i, 0], sites[i, 1] = (
                        1 / new_variance - 1 / without,
                        new_mean / new_variance - centre / without,
                    )
                    _update(
                        covariance,
                        mean,
                        column,
                        i,
                        limits,
                        (variance - new_variance) / variance**2,
                        (new_mean - mean[i]) / variance,
                    )
        result[0, target], result[1, target] = mean[0], covariance[0, 0]
    return result


@kernel
def below_moments(limit: float) -> tuple[float, float]:
    """The mean and variance of a standard Gaussian value that is below `limit`."""
    if limit < -30:
        return limit + 1 / limit, 1 / limit**2
    mean = -math.sqrt(2 / math.pi) * math.exp(-limit * limit / 2) / math.erfc(-limit / math.sqrt(2))
    return mean, 1 + limit * mean - mean * mean


@vector_kernel
def _update(
    covariance: Floats, mean: Floats, column: Floats, at: int, size: int, shrink: float, pull: float
) -> None:
    """Move the first `size` variables along their covariance with variable `at`."""
    for i in range(size):
        column[i] = covariance[at, i]
    for i in range(size):
        mean[i] += pull * column[i]
        step = shrink * column[i]
        for j in range(size):
            covariance[i, j] -= step * column[j]
