"""The part of the mean that varies: covariates, a plane, a spline and a smooth term."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.model.smooth import Smooth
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
    """Σ coefficient · column + spline + smooth. The columns are the covariates of the points, then the plane's."""

    covariates: tuple[str, ...] = ()
    plane: Plane | None = None
    spline: Spline | None = None
    coefficients: Mapping[str, float] = field(default_factory=dict)  # in the order of the columns
    limits: Floats | None = (
        None  # (2, covariates): of shrunk effects, which stay level beyond the data's range
    )
    smooth: Smooth | None = None
    tuning: tuple[float, ...] = ()  # the variances and lengths behind shrunk effects

    @property
    def constant(self) -> bool:
        return not self.coefficients and self.spline is None

    def clipped(self, points: Points) -> Points:
        """The points with their covariates held within the limits, if there are any."""
        if self.limits is None:
            return points
        return replace(points, covariates=np.clip(points.covariates, self.limits[0], self.limits[1]))

    def without_smooth(self, points: Points) -> Points:
        """Subtract the smooth term from some points' values."""
        assert self.smooth is not None
        return replace(points, values=points.values - self.smooth.without_own(points))

    def at(self, points: Points) -> Floats:
        points = self.clipped(points)
        total = np.zeros(len(points)) if self.spline is None else self.spline(points.coords)
        if self.smooth is not None:
            total += self.smooth.without_own(points)
        if self.coefficients:
            columns = (points if self.plane is None else self.plane(points)).covariates
            total += columns @ np.array(list(self.coefficients.values()))
        return total

    def remove(self, points: Points) -> Points:
        """Subtract the trend from some points, and drop their covariates."""
        return replace(points, values=points.values - self.at(points), covariates=np.empty((len(points), 0)))
