"""The gaps that a grid's data encloses. Each tile labels its own gaps, and the driver joins them at the edges."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from snnpl_dask.data.grid import GridLayout
from snnpl_dask.data.points import Points
from snnpl_dask.io.raster.crop import columns_per_turn
from snnpl_dask.numerics.arrays import Ints, Mask
from snnpl_dask.runtime import run

_TOP, _BOTTOM, _LEFT, _RIGHT = range(4)


@dataclass(frozen=True, eq=False)
class Holes:
    """A function of a grid's cells that says which are not in a gap that reaches the grid's edge.

    The cells of a gap share sides: two that only meet at a corner are apart.
    """

    layout: GridLayout
    open_labels: list[Ints]  # by tile

    @classmethod
    def of(cls, layout: GridLayout, geographic: bool) -> Self:
        edges = run.map_each(partial(_edges, layout), range(layout.tile_count), "Finding holes")
        labels = [np.unique(np.concatenate(sides)) for sides in edges]
        starts = np.cumsum([1, *map(len, labels)])  # node 0 is the outside

        def nodes(tile: int, side: int) -> Ints:
            own = edges[tile][side]
            return np.where(own > 0, starts[tile] + np.searchsorted(labels[tile], own), -1)

        across, count = _tiles_across(layout), layout.tile_count
        turn = columns_per_turn(layout.grid) if geographic else None
        wraps = turn is not None and turn <= layout.grid.shape[1]
        links = []
        for tile in range(count):
            first, last = tile % across == 0, tile % across == across - 1
            facing = {
                _BOTTOM: nodes(tile + across, _TOP) if tile + across < count else 0,
                _RIGHT: nodes(tile + 1 - across * last, _LEFT) if wraps or not last else 0,
                _TOP: 0 if tile < across else -1,
                _LEFT: 0 if first and not wraps else -1,
            }
            for side, other in facing.items():
                pairs = np.column_stack(np.broadcast_arrays(nodes(tile, side), other))
                links.append(np.unique(pairs[(pairs >= 0).all(axis=1)], axis=0))
        one, two = np.concatenate(links).T
        graph = sparse.coo_array((np.ones(len(one)), (one, two)), (starts[-1], starts[-1]))
        parts = connected_components(graph, directed=False)[1]
        return cls(
            layout, [own[parts[starts[at] : starts[at + 1]] == parts[0]] for at, own in enumerate(labels)]
        )

    def __call__(self, cells: Points) -> Mask:
        layout, enclosed = self.layout, np.ones(len(cells), bool)
        rows, columns = np.divmod(cells.ids, layout.grid.shape[1])
        tiles = rows // layout.tile_shape[0] * _tiles_across(layout) + columns // layout.tile_shape[1]
        for tile in np.unique(tiles).tolist():
            own, (down, across) = tiles == tile, layout.block(tile)
            labels = _labels(layout, tile)[rows[own] - down.start, columns[own] - across.start]
            enclosed[own] = ~np.isin(labels, self.open_labels[tile])
        return enclosed


def _tiles_across(layout: GridLayout) -> int:
    return -(-layout.grid.shape[1] // layout.tile_shape[1])


def _labels(layout: GridLayout, tile: int) -> Ints:
    return ndimage.label(~np.isfinite(layout.cells.read(*layout.block(tile))))[0]


def _edges(layout: GridLayout, tile: int) -> list[Ints]:
    labels = _labels(layout, tile)
    return [side.copy() for side in (labels[0], labels[-1], labels[:, 0], labels[:, -1])]
