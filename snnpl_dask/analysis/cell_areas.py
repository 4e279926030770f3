"""The area on the ground that each target stands for, in any one unit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.grid import Grid
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.io.loading.targets import Targets
from snnpl_dask.numerics.arrays import Floats

_EVEN = 0.005  # a projection whose scale varies less than this over the grid counts as equal-area


def cell_areas(targets: Targets) -> Callable[[Points], Floats]:
    """It pickles. The rows of a table count equally."""
    grid = targets.grid
    if targets.mesh is not None and len(targets.mesh.shape) == 2 and min(targets.mesh.shape) > 1:
        return partial(_of_mesh, targets.mesh, targets.geographic)
    if grid is not None and targets.geographic:
        return partial(_on_sphere, grid)
    if grid is not None and targets.crs is not None:
        rows, columns = np.meshgrid(*(np.arange(9) * (size - 1) // 8 for size in grid.shape))
        areas = _projected(targets.crs, Points.of(grid.centres(rows.ravel(), columns.ravel())))
        if areas.max() > (1 + _EVEN) * areas.min():
            return partial(_projected, targets.crs)
    return _equal


def _equal(cells: Points) -> Floats:
    return np.ones(len(cells))


def _on_sphere(grid: Grid, cells: Points) -> Floats:
    half = (abs(grid.transform[3]) + abs(grid.transform[4])) / 2
    south, north = (np.radians(np.clip(cells.coords[:, 1] + side, -90, 90)) for side in (-half, half))
    return np.sin(north) - np.sin(south)


def _projected(crs: str, cells: Points) -> Floats:
    """0 where the projection has no inverse, and 1 everywhere if it is not a map of a globe."""
    import pyproj

    if not (len(cells) and pyproj.CRS(crs).is_projected):
        return _equal(cells)
    projection, (x, y) = pyproj.Proj(crs), cells.coords.T
    scales = np.asarray(projection.get_factors(*projection(x, y, inverse=True)).areal_scale)
    return np.divide(1, scales, out=np.zeros(len(cells)), where=scales > 0)


def _of_mesh(mesh: Any, geographic: bool, cells: Points) -> Floats:
    """A cell reaches halfway to each of its neighbours."""
    places = np.divmod(cells.ids, mesh.shape[1])
    spans = [
        slice(max(int(each.min()) - 1, 0), min(int(each.max()) + 2, size))
        for each, size in zip(places, mesh.shape, strict=True)
    ]
    shape = [span.stop - span.start for span in spans]
    coords = np.column_stack([np.broadcast_to(layer(*spans), shape).ravel() for layer in (mesh.x, mesh.y)])
    positions = Metric("chordal" if geographic else "planar", "").embed(coords).reshape(*shape, 3)
    positions = np.pad(positions, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)
    rows, columns = (each - span.start + 1 for each, span in zip(places, spans, strict=True))
    sides = []
    for down, across in ((1, 0), (0, 1)):
        ahead = positions[rows + down, columns + across] - positions[rows, columns]
        behind = positions[rows, columns] - positions[rows - down, columns - across]
        sides.append(
            np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2))
        )
    return np.nan_to_num(np.linalg.norm(np.cross(*sides), axis=1))
