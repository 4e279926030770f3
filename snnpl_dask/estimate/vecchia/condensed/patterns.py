"""Where the predecessors of a cell lie, when none is missing.

On a plane one pattern serves each kind of cell in a level. On a sphere its distances change with the row, so the rows
are cut into bands. The likelihood is linear in a row's cross-products, with coefficients that are smooth in latitude,
so those are spread over a few nodes of the band with the weights of polynomial interpolation.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from snnpl_dask.data.metric import Metric
from snnpl_dask.estimate.vecchia.condensed.lattice import CENTRES, SIDES, Box, Lattice
from snnpl_dask.neighbours.ties import settle_ties
from snnpl_dask.numerics.arrays import Floats, Ints

SHORTEST_LINE = 200  # along an edge; a shorter one costs less as separate conditionals

_KINDS = ((CENTRES, 1, 1), (SIDES, 0, 1), (SIDES, 1, 0))  # with the parity of the row and of the column
_BAND = 0.4  # in the Mercator ordinate: across a band the shape of a cell changes by at most a half
_NODES = 6


class Key(NamedTuple):
    level: int
    kind: int
    band: int
    # A line along an edge of the lattice lacks the same predecessors all the way, so it has its own pattern.
    row: int = -1
    column: int = -1


@dataclass(frozen=True, eq=False)
class Pattern:
    """The offsets from a cell to its predecessors. Offsets and rows are counted on the level's own lattice."""

    offsets: Ints  # (n, 2): of every predecessor within reach, nearest first
    members: Ints  # of a complete conditional: the first of those, then its target
    nodes: Floats  # rows

    @cached_property
    def extent(self) -> list[int]:
        """How far the members reach: up, left, down and right."""
        return [*(-self.members.min(axis=0)).tolist(), *self.members.max(axis=0).tolist()]

    def weights(self, rows: Ints) -> Floats:
        """The (rows, nodes) weights that interpolate between the nodes, from Lagrange's polynomials."""
        if len(self.nodes) == 1:
            return np.ones((len(rows), 1))
        own = np.eye(len(self.nodes), dtype=np.bool_)
        ratios = (rows[:, None, None] - self.nodes) / np.where(own, 1, self.nodes[:, None] - self.nodes)
        return np.where(own, 1, ratios).prod(axis=2)


@dataclass(frozen=True)
class Patterns:
    lattice: Lattice
    metric: Metric
    neighbors: int
    edges: tuple[int, ...]  # the first row of each band, and the end of the last

    @classmethod
    def of(cls, lattice: Lattice, metric: Metric, neighbors: int) -> Self:
        height = lattice.shape[0]
        if metric.flat:
            return cls(lattice, metric, neighbors, (0, height))
        latitudes = lattice.grid.centres(*lattice.to_grid(np.arange(height), np.zeros(height, np.int64)))[
            :, 1
        ]
        highest = 90 - abs(lattice.grid.transform[4]) / 2
        ordinates = -np.arcsinh(np.tan(np.radians(np.clip(latitudes, -highest, highest))))
        cuts = np.linspace(ordinates[0], ordinates[-1], math.ceil(np.ptp(ordinates) / _BAND) + 1)[1:-1]
        inner = np.searchsorted(ordinates, cuts + 1e-9).tolist()  # a row on the equator can lie on a cut
        return cls(lattice, metric, neighbors, tuple(sorted({0, *inner, height})))

    def __hash__(self) -> int:
        """Hash only a few fields, since every look-up of a pattern calls this."""
        return hash((self.neighbors, self.edges, self.metric.centre))

    @cached_property
    def reach(self) -> int:
        """How far to look for predecessors, in rows and in columns.

        A corner has about twice as many predecessors within it as it needs.
        """
        return math.ceil(2.5 * math.sqrt(self.neighbors)) + 1

    @property
    def nodes(self) -> int:
        return 1 if self.metric.flat else _NODES

    def rows(self, level: int, band: int) -> range:
        return range(-(-self.edges[band] >> level), -(-self.edges[band + 1] >> level))

    def __getitem__(self, key: Key) -> Pattern:
        return _pattern(self, key)

    def shape(self, level: int) -> tuple[int, int]:
        return -(-self.lattice.shape[0] >> level), -(-self.lattice.shape[1] >> level)

    def zones(self, level: int, box: Box) -> Iterator[tuple[Key, range, range]]:
        """A level's cells in a box of its lattice, as the rows and columns that have each pattern."""
        for band in range(len(self.edges) - 1):
            span = self.rows(level, band)
            top, bottom = max(span.start, box.top), min(span.stop, box.bottom)
            for kind, odd_row, odd_column in _KINDS:
                rows = range(top + (top + odd_row) % 2, bottom, 2)
                columns = range(box.left + (box.left + odd_column) % 2, box.right, 2)
                if rows and columns:
                    yield from self._with_edges(Key(level, kind, band), rows, columns)

    def _with_edges(self, key: Key, rows: range, columns: range) -> Iterator[tuple[Key, range, range]]:
        (height, width), (up, left, down, right) = self.shape(key.level), self[key].extent
        if width >= SHORTEST_LINE and height >= 2 * self.reach:
            rows, lines = _split(rows, up, height - down)
            yield from ((key._replace(row=row), range(row, row + 2, 2), columns) for row in lines)
        if (
            len(self.rows(key.level, key.band)) >= SHORTEST_LINE * self.nodes
            and width >= 2 * self.reach
            and rows
        ):
            columns, lines = _split(columns, left, width - right)
            yield from ((key._replace(column=column), rows, range(column, column + 2, 2)) for column in lines)
        if rows and columns:
            yield key, rows, columns

    def shifts(self, level: int, offsets: Ints) -> Floats:
        """Convert offsets on a lattice to the input's coordinates."""
        a, b, _, d, e, _ = self.lattice.grid.transform
        return (offsets * self.lattice.signs * 2.0**level) @ np.array([[b, e], [a, d]])

    def positions(self, level: int, row: float, offsets: Ints) -> Floats:
        """The positions, under the metric, of the cells at some offsets from a cell in this row."""
        (x, y), (e, f) = self.metric.centre, self.lattice.grid.transform[4:]
        if not self.metric.flat:
            y = e * (self.lattice.origin[0] + self.lattice.signs[0] * row * 2**level + 0.5) + f
        return self.metric.embed(self.shifts(level, offsets) + np.array([x, y]))


def _split(lines: range, first: int, end: int) -> tuple[range, list[int]]:
    """Split a range of rows or columns into those from `first` up to `end`, and the others."""
    if lines[0] >= first and lines[-1] < end:
        return lines, []
    start, stop = bisect_left(lines, first), bisect_left(lines, end)
    return lines[start:stop], [*lines[:start], *lines[max(start, stop) :]]


@lru_cache(maxsize=2048)
def _pattern(patterns: Patterns, key: Key) -> Pattern:
    rows, shape = patterns.rows(key.level, key.band), patterns.shape(key.level)
    if key.row < 0 and key.column < 0:
        offsets = _nearest_first(patterns, key, (rows[0] + rows[-1]) / 2)
    else:
        offsets, axis = patterns[Key(*key[:3])].offsets, int(key.row < 0)
        lines = max(key.row, key.column) + offsets[:, axis]
        offsets = offsets[(lines >= 0) & (lines < shape[axis])]
    members = np.vstack([offsets[: patterns.neighbors], [0, 0]])
    if patterns.metric.flat or key.row >= 0:
        return Pattern(offsets, members, np.array([max(key.row, 0.0)]))
    # Only where the pattern fits, so that no node has neighbours beyond a pole.
    down = members[:, 0]
    nodes = np.arange(max(rows.start, -down.min()), min(rows.stop, shape[0] - down.max()), dtype=np.float64)
    nodes = nodes[nodes % 2 == 1] if key.kind == CENTRES else nodes
    if len(nodes) > _NODES:
        nodes = nodes[0] + (nodes[-1] - nodes[0]) * (chebyshev.chebpts1(_NODES) + 1) / 2
    return Pattern(offsets, members, nodes)


def _nearest_first(patterns: Patterns, key: Key, row: float) -> Ints:
    """The offsets to a cell's predecessors, nearest first. Ties are in the order that a search gives them."""
    reach = patterns.reach
    down, across = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    before = (down < 0) | ((down == 0) & (across < 0))
    if key.kind == CENTRES:
        earlier = ((down + across) % 2 == 0) & (before | (down % 2 == 1))
    else:
        earlier = before | ((down + across) % 2 == 1)
    offsets = np.column_stack([down, across])[earlier]
    positions = patterns.positions(key.level, row, np.vstack([offsets, [0, 0]]))
    squares = np.square(positions[:-1] - positions[-1]).sum(axis=1)
    # On a sphere, an offset that is longer than the grid can come round to somewhere near.
    squares[(np.abs(offsets) >= patterns.shape(key.level)).any(axis=1)] += squares.max()
    order = np.argsort(squares).astype(np.int32)
    settle_ties(
        squares[order], order, len(order), len(order), patterns.shifts(key.level, offsets), 0.0, 0.0, 0.0
    )
    return offsets[order]
