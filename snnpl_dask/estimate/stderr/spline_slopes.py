"""Standard errors of the covariates' coefficients in a model with a spline trend.

Each coefficient is a weighted sum of the values, so its variance is that of the same sum over fields that are
simulated from the fitted covariance. The coefficients are taken to be independent of that covariance's parameters.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import salt
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.model.trend import Trend
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.simulation.base import Simulator
from snnpl_dask.simulation.choose import choose_simulator

_FIELDS, _AT_ONCE = 192, 16


def with_slopes(
    uncertainty: Uncertainty, model: Model, data: Data, influences: Sequence[Trend], seed: int
) -> Uncertainty:
    simulator = choose_simulator(
        data, model.field, model.plain_metric, int(salt(seed, "slopes")), "sequential"
    )
    work = partial(_sums, model.field, simulator, data, influences)
    sums = run.map_reduce(work, data.tiles, stage="Standard errors")
    draws = sums[:, :_FIELDS] - sums[:, :_FIELDS].mean(axis=1, keepdims=True)
    matrix = draws @ draws.T / (_FIELDS - 1) + sums[:, _FIELDS:]
    return Uncertainty(
        uncertainty.method,
        (*uncertainty.names, *model.trend.coefficients),
        block_diag(uncertainty.matrix, matrix),
    )


def _sums(field: Field, simulator: Simulator, data: Data, influences: Sequence[Trend], tile: int) -> Floats:
    """By coefficient: its sum for each field, then its covariances from the measurement errors."""
    points = data.read(tile)
    weights, plan = np.array([each.at(points) for each in influences]), simulator.plan(points)
    sums = [
        weights @ field.from_gaussian(plan.draw(first, _AT_ONCE)) for first in range(0, _FIELDS, _AT_ONCE)
    ]
    return np.hstack([*sums, weights * points.attributes.get("error", 0.0) ** 2 @ weights.T])
