"""Targets as a data set: each place once, in the model's coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import Grid, GridLayout
from snnpl_dask.data.layout import Layout
from snnpl_dask.data.partition import merge_repeats
from snnpl_dask.data.points import Moved, Points
from snnpl_dask.data.window import Window
from snnpl_dask.numerics.arrays import Floats, Mask

_POLE = 90 - 1e-9


@dataclass(frozen=True, eq=False)
class Sites(Layout):
    """On the sphere many targets may be one pole, and a grid's last columns may repeat its first."""

    targets: Layout
    reproject: Callable[[Floats], Floats] | None
    poles: tuple[float, ...] = ()  # their latitudes; they make one more tile
    wrapped: Grid | None = None
    distinct: bool = False  # a scan found nothing to merge or drop, so later reads need not look

    def on_sphere(self, data: Data) -> "Sites | None":
        """These sites with such repeats merged, or None if the targets, scanned as `data`, have none."""
        poles = tuple(
            sign * 90.0 for sign, end in ((-1, data.frame.south), (1, data.frame.north)) if sign * end > _POLE
        )
        grid = self.targets.grid if isinstance(self.targets, GridLayout) and not self.reproject else None
        if grid is not None:
            turn = 360 / abs(grid.transform[0] or np.nan)
            if grid.rotated or turn > grid.shape[1] - 0.5 or abs(turn - round(turn)) > 1e-6:
                grid = None
        return replace(self, poles=poles, wrapped=grid) if poles or grid else None

    @property
    def tile_count(self) -> int:
        return self.targets.tile_count + bool(self.poles)

    def read(self, tile: int, window: Window | None = None) -> Points:
        if tile == self.targets.tile_count:
            return Points.of(np.array([[0.0, latitude] for latitude in self.poles]))
        points = self._reprojected(self.targets.read(tile, None if self.reproject else window))
        if self.distinct:
            return replace(points, covariates=points.covariates[:, :0])
        if window is not None:
            points = points.take(window.contains(points.coords))
        if self.wrapped is not None:
            points = points.take(points.ids % self.wrapped.shape[1] < _turn(self.wrapped))
        return merge_repeats(Points.of(points.take(~self._at_pole(points)).coords))

    def place(self, points: Points) -> Points:
        """Targets at their sites, without those that the model's CRS cannot express."""
        points = self._reprojected(points)
        if self.wrapped is not None:
            rows, columns = np.divmod(points.ids % math.prod(self.wrapped.shape), self.wrapped.shape[1])
            points = replace(points, coords=self.wrapped.centres(rows, columns % _turn(self.wrapped)))
        if self.poles:
            poles = np.sign(points.coords) * [0.0, 90.0]
            points = replace(points, coords=np.where(self._at_pole(points)[:, None], poles, points.coords))
        return points

    def _at_pole(self, points: Points) -> Mask:
        return np.abs(points.coords[:, 1]) > (_POLE if self.poles else np.inf)

    def _reprojected(self, points: Points) -> Points:
        if self.reproject is None or not len(points):
            return points
        return Moved(self.reproject)(points)


def _turn(grid: Grid) -> int:
    """The columns that go once round the globe."""
    return round(360 / abs(grid.transform[0]))
