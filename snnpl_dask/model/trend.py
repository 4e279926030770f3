"""The part of the mean that varies: covariates, a plane and a spline."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.model.spline import Spline
from snnpl_dask.numerics.arrays import Floats

PLANE_NAMES = ("trend_x", "trend_y")


@dataclass(frozen=True)
class Plane:
    """The coordinates as two more covariates. Longitudes are taken on the branch around `middle`."""

    middle: float
    period: float

    def columns(self, coords: Floats) -> Floats:
        if not self.period:
            return coords
        turns = np.floor((coords[:, 0] - self.middle) / self.period + 0.5)
        return np.column_stack([coords[:, 0] - self.period * turns, coords[:, 1]])

    def __call__(self, points: Points) -> Points:
        return replace(points, covariates=np.hstack([points.covariates, self.columns(points.coords)]))


@dataclass(frozen=True, eq=False)
class Trend:
    """Σ coefficient · column + spline. The columns are the covariates of the points, then the plane's."""

    covariates: tuple[str, ...] = ()
    plane: Plane | None = None
    spline: Spline | None = None
    coefficients: Mapping[str, float] = field(default_factory=dict)  # in the order of the columns

    @property
    def constant(self) -> bool:
        return not self.coefficients and self.spline is None

    def at(self, points: Points) -> Floats:
        total = np.zeros(len(points)) if self.spline is None else self.spline(points.coords)
        if self.coefficients:
            columns = (points if self.plane is None else self.plane(points)).covariates
            total += columns @ np.array(list(self.coefficients.values()))
        return total

    def remove(self, points: Points) -> Points:
        """Subtract the trend from some points, and drop their covariates."""
        return replace(points, values=points.values - self.at(points), covariates=np.empty((len(points), 0)))
