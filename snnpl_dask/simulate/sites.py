"""Targets as a data set: distinct locations in the model's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.tiles.jit import Floats
from snnpl_dask.tiles.layout import Layout
from snnpl_dask.tiles.partition import merge_repeats
from snnpl_dask.tiles.points import Points
from snnpl_dask.tiles.window import Window


@dataclass(frozen=True, eq=False)
class Sites(Layout):
    targets: Layout
    reproject: Callable[[Floats], Floats] | None

    @property
    def tile_count(self) -> int:
        return self.targets.tile_count

    def read(self, tile: int, window: Window | None = None) -> Points:
        points = self.place(self.targets.read(tile, None if self.reproject else window))
        if window is not None:
            points = points.take(window.contains(points.coords))
        return merge_repeats(Points.of(points.coords))

    def place(self, points: Points) -> Points:
        """Without the targets that the model's CRS cannot express."""
        if self.reproject is None or not len(points):
            return points
        coords = np.ascontiguousarray(self.reproject(points.coords))
        return replace(points, coords=coords).take(np.isfinite(coords.sum(axis=1)))
