"""The cells of a grid in order, from coarse to fine.

Cell (i, j) is counted from the north-west corner of the data. Lattice l holds those whose i and j are multiples of
2^l, and level l those of lattice l that lattice l + 1 lacks. In a level the centres of the coarser lattice's squares
come first, then the middles of their sides, each kind in row order.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import Grid, GridLayout
from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints

CENTRES, SIDES = 0, 1

_INDEX_BITS = 28
LONGEST_SIDE = 2**_INDEX_BITS


class Box(NamedTuple):
    """Rows from `top` and columns from `left`, up to but not including `bottom` and `right`."""

    top: int
    bottom: int
    left: int
    right: int

    def on(self, level: int) -> "Box":
        """The same box in the cell numbers of a coarser lattice."""
        return Box(*(-(-edge >> level) for edge in self))


_SPARSEST, _FEWEST = 0.1, 2_000  # a share of the cells within the bounds, and a count


@dataclass(frozen=True)
class Lattice:
    grid: Grid
    origin: tuple[int, int]  # the grid's row and column of cell (0, 0)
    signs: tuple[int, int]  # whether the grid's rows and columns run as i and j do
    shape: tuple[int, int]

    @classmethod
    def of(cls, data: Data, grid: Grid) -> Self:
        """The lattice of a grid, counted from the north-west corner of its data.

        Neither a margin of nodata nor the direction in which a file runs changes the order.
        """
        whole = cls(grid, (0, 0), (1, 1), grid.shape)
        if grid.rotated:
            return whole
        boxes = data.summary.boxes[data.tiles]
        (west, south), (east, north) = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
        rows, columns = (each.tolist() for each in whole.locate(np.array([[west, north], [east, south]])))
        signs = (1 if grid.transform[4] < 0 else -1, 1 if grid.transform[0] > 0 else -1)
        shape = (abs(rows[1] - rows[0]) + 1, abs(columns[1] - columns[0]) + 1)
        return cls(grid, (rows[0], columns[0]), signs, shape)

    def box(self, rows: slice, columns: slice) -> Box:
        """A block of the grid as a box of the lattice, cut to the bounds of the data."""
        edges: list[int] = []
        for span, origin, sign, size in zip(
            (rows, columns), self.origin, self.signs, self.shape, strict=True
        ):
            first, last = sorted((sign * (span.start - origin), sign * (span.stop - 1 - origin)))
            edges += [max(first, 0), min(last + 1, size)]
        return Box(*edges)

    def to_grid(self, i: Ints, j: Ints) -> tuple[Ints, Ints]:
        return self.origin[0] + self.signs[0] * i, self.origin[1] + self.signs[1] * j

    def from_grid(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
        return self.signs[0] * (rows - self.origin[0]), self.signs[1] * (columns - self.origin[1])

    def indices(self, ids: Ints) -> tuple[Ints, Ints]:
        return self.from_grid(*np.divmod(ids, self.grid.shape[1]))

    def locate(self, coords: Floats) -> tuple[Ints, Ints]:
        """i and j of the cells with these centres."""
        a, b, c, d, e, f = self.grid.transform
        x, y, area = coords[:, 0] - c, coords[:, 1] - f, a * e - b * d
        rows, columns = np.floor([(a * y - d * x) / area, (e * x - b * y) / area]).astype(np.int64)
        return self.from_grid(rows, columns)

    def points(self, i: Ints, j: Ints, variables: Floats) -> Points:
        """Cells as the layout reads them. The rows of `variables` are the value and any covariates."""
        rows, columns = self.to_grid(i, j)
        ids = rows * self.grid.shape[1] + columns
        return Points.of(self.grid.centres(rows, columns), variables[0], variables[1:].T, ids)

    def places(self, identity: Floats) -> Hashes:
        """Sort keys for the cells: one with a smaller key comes earlier in the order."""
        i, j = self.locate(identity)
        either = i | j | LONGEST_SIDE
        step = either & -either
        rank = 2 * (_INDEX_BITS + 1 - np.frexp(step)[1].astype(np.int64)) + (i & j & step == 0)
        return (rank << 2 * _INDEX_BITS | i << _INDEX_BITS | j).astype(np.uint64)

    def keep(self, level: int, points: Points) -> Points:
        """Keep only the points that lie on one lattice."""
        i, j = self.indices(points.ids)
        return points.take((i | j) & (2**level - 1) == 0)


def fills_its_grid(data: Data) -> bool:
    """Whether the cells are many, and fill enough of their bounds to find their predecessors near them."""
    if type(data.source.layout) is not GridLayout or data.grid is None or data.n < _FEWEST:
        return False
    return data.n >= _SPARSEST * math.prod(Lattice.of(data, data.grid).shape)
