"""The targets of which a validation can say nothing, and the covariates in which they differ from the data."""

import math
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.validation.matched.remoteness import Remoteness

_FARTHER = 1.25  # than the farthest test: errors grow little over so short a way
_OUTSIDE = 0.1  # of a covariate's range, which new values of the same kind often pass by less
_WITHIN_A_CELL = (1e-3, 0.7)  # of its side: the centre itself is known, and the corners are at 0.707
_UNLIKE = 0.75  # standard deviations between the means of a covariate


def unchecked(
    data: Data, metric: Metric, targets: Points, remote: Remoteness, reach: dict[int, float]
) -> dict[str, Any]:
    """The share of the targets that are unchecked, and the share for each cause.

    `reach` gives the farthest test for each kind of `Remoteness`. A covariate that is unknown is NaN.
    """
    limits = np.array([reach.get(kind, -1.0) for kind in remote.kinds.tolist()])
    outside = _outside(data, targets.covariates)
    causes: dict[str, Mask] = {
        "far": remote.own > _FARTHER * limits,
        "covariates": outside.sum(axis=1) > 0,
        "finer": _within_cells(data, metric, remote.own),
    }
    names = np.array(data.source.covariate_names, object)
    return {
        "unchecked": float(np.any(list(causes.values()), axis=0).mean()),
        "causes": {name: float(rows.mean()) for name, rows in causes.items() if rows.any()},
        "outside": names[outside.mean(axis=0) > outside.any(axis=1).mean() / 5].tolist(),
        "unlike": names[
            unlike(targets.covariates, data.summary.mean[1:], data.summary.sd[1:], data.n)
        ].tolist(),
    }


def _outside(data: Data, covariates: Floats) -> Mask:
    least, greatest = data.summary.least[1:], data.summary.greatest[1:]
    margin = _OUTSIDE * (greatest - least)
    return (covariates < least - margin) | (covariates > greatest + margin)


def unlike(at_targets: Floats, means: Floats, sds: Floats, n: int) -> Mask:
    """Which columns have a mean at the targets that is far from that of n observations.

    Where stations favour the valleys, no hold-out of them can show the errors on the hills.
    """
    least = max(_UNLIKE, 3 * math.sqrt(1 / n + 1 / len(at_targets)))
    return np.abs(at_targets.mean(axis=0) - means) > least * sds


def _within_cells(data: Data, metric: Metric, distances: Floats) -> Mask:
    """Which targets lie inside an observed cell of a raster, and off its centre."""
    grid = data.cube.grid if data.cube else data.grid
    if grid is None:
        return np.zeros(len(distances), np.bool_)
    a, b, _, d, e, _ = grid.transform
    sides = np.hypot(*(np.array([[a, b], [d, e]]) * np.array(metric.axis_lengths)[:, None]))
    if not metric.flat:  # cells narrow towards the poles, and a gap there must not count
        latitude = max(abs(data.frame.south), abs(data.frame.north))
        sides[0] *= math.cos(math.radians(latitude)) / math.cos(math.radians(metric.centre[1]))
    low, high = _WITHIN_A_CELL
    return (distances > low * sides.max()) & (distances < high * sides.min())
