"""The area on the ground that each target stands for, in any one unit."""

import math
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
_STEP = (
    1e-4  # of the globe's radius: far above the error of an inverse projection, and far below its curvature
)


def cell_areas(targets: Targets) -> Callable[[Points], Floats]:
    """A function that gives the areas of some targets. The rows of a table count equally."""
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
    """The area of a small square round each cell, on the ellipsoid: 0 where the projection has no inverse there.

    It is 1 everywhere if the CRS is no map of a globe, or one that PROJ cannot compute.
    """
    import pyproj

    own = pyproj.CRS(crs)
    globe = own.geodetic_crs
    if not (len(cells) and own.is_projected and globe is not None and globe.ellipsoid is not None):
        return _equal(cells)
    try:
        inverse = pyproj.Transformer.from_crs(own, globe, always_xy=True)
    except pyproj.exceptions.ProjError:
        return _equal(cells)
    major, minor = globe.ellipsoid.semi_major_metre, globe.ellipsoid.semi_minor_metre

    def position(coords: Floats) -> Floats:
        lon, lat = np.array(inverse.transform(*coords.T)) * globe.axis_info[0].unit_conversion_factor
        reduced = np.arctan2(minor * np.sin(lat), major * np.cos(lat))
        across = major * np.cos(reduced)
        return np.column_stack([across * np.cos(lon), across * np.sin(lon), minor * np.sin(reduced)])

    steps = np.eye(2) * _STEP * major / own.axis_info[0].unit_conversion_factor
    with np.errstate(invalid="ignore"):
        along, up = (position(cells.coords + step) - position(cells.coords - step) for step in steps)
        return np.nan_to_num(np.linalg.norm(np.cross(along, up), axis=1))


def _of_mesh(mesh: Any, geographic: bool, cells: Points) -> Floats:
    """The areas of the cells of an uneven grid, where a cell reaches halfway to each of its neighbours."""
    places = np.divmod(cells.ids % math.prod(mesh.shape), mesh.shape[1])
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
