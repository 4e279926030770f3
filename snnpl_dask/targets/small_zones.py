"""The cells under polygons that are too small or too narrow to hold the centre of one."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from snnpl_dask.data.grid import Grid
from snnpl_dask.io.loading.polygons import import_shapely
from snnpl_dask.io.loading.targets import Targets, reprojector
from snnpl_dask.io.loading.zones import PolygonFinder
from snnpl_dask.numerics.arrays import Floats, Ints

_NEIGHBOURS = np.indices((3, 3)).reshape(2, -1).T - 1
_ROUNDING = 1e-6  # of a polygon's area: a smaller overlap is only a shared edge


@dataclass(frozen=True, eq=False)
class Overlaps:
    """The cells under small zones, with one entry for each cell under each zone."""

    ids: Ints  # of the cells
    zones: Ints
    shares: Floats  # of a cell's area
    cells: int  # of the grid, after which a cube's ids go on to the next step

    @classmethod
    def of(cls, finder: PolygonFinder, zones: Ints, targets: Targets, grid: Grid) -> Self:
        """Find the cells under those `zones` that lie on the grid and hold no cell's centre, masked or not."""
        shapely, entries = import_shapely(), [np.empty((0, 3))]
        to_cells = partial(_in_cells, grid, reprojector(finder.crs, targets.crs), targets.geographic)
        shapes = shapely.transform(shapely.from_wkb(finder.shapes[zones]), to_cells)
        boxes, size = shapely.bounds(shapes), np.array(grid.shape[::-1])
        middles = (boxes[:, :2] + boxes[:, 2:]) / 2
        near = ((middles >= 0) & (middles <= size) & (boxes[:, 2:] - boxes[:, :2] <= 2 * size)).all(axis=1)
        for zone, shape in zip(zones[near], shapely.make_valid(shapes[near]), strict=True):
            cells = _along_outline(shape, size)
            if not shapely.contains_xy(shape, *(cells + 0.5).T).any():
                shares = shapely.area(shapely.intersection(shape, shapely.box(*cells.T, *(cells + 1).T)))
                entry = np.column_stack([cells @ [1, size[0]], np.full(len(cells), zone), shares])
                entries.append(entry[shares > _ROUNDING * shape.area])
        ids, zones, shares = np.concatenate(entries).T
        return cls(ids.astype(np.int64), zones.astype(np.int64), shares, int(size.prod()))

    def among(self, ids: Ints) -> tuple[Ints, Ints, Floats]:
        """The rows of `ids` that lie under a small zone, once for each such zone, with the zones and the shares."""
        cells = ids % self.cells
        order = np.argsort(cells, kind="stable")
        starts, stops = (np.searchsorted(cells[order], self.ids, side) for side in ("left", "right"))
        entries = np.repeat(np.arange(len(self.ids)), stops - starts)
        within = np.arange(len(entries)) - np.searchsorted(entries, entries)
        return order[starts[entries] + within], self.zones[entries], self.shares[entries]


def _in_cells(grid: Grid, reproject: Any, geographic: bool, coords: Floats) -> Floats:
    """Convert coordinates to fractional columns and rows of the grid."""
    a, b, c, d, e, f = grid.transform
    x, y = reproject(coords).T
    with np.errstate(invalid="ignore"):  # a place that the grid's CRS lacks is infinite
        if geographic:
            x = x - 360 * np.round((x - c - (a * grid.shape[1] + b * grid.shape[0]) / 2) / 360)
        return np.column_stack([x - c, y - f]) @ np.linalg.inv([[a, d], [b, e]])


def _along_outline(shape: Any, size: Ints) -> Ints:
    """The column and row of every cell that the outline may cross."""
    shapely = import_shapely()
    passed = np.floor(shapely.get_coordinates(shapely.segmentize(shape, 1))).astype(np.int64)
    cells = np.unique((passed[:, None] + _NEIGHBOURS).reshape(-1, 2), axis=0)
    return cells[((cells >= 0) & (cells < size)).all(axis=1)]
