"""Where the predecessors of a cell lie, when none is missing.

On a plane one pattern serves each kind of cell in a level. On a sphere its distances change with the row, so the rows
are cut into bands. The likelihood is linear in a row's cross-products, with coefficients that are smooth in latitude,
so those are spread over a few nodes of the band with the weights of polynomial interpolation.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from snnpl_dask.data.metric import Metric
from snnpl_dask.estimate.vecchia.condensed.lattice import CENTRES, Lattice
from snnpl_dask.neighbours.ties import settle_ties
from snnpl_dask.numerics.arrays import Floats, Ints

_BAND = 0.4  # in the Mercator ordinate: across a band the shape of a cell changes by at most a half
_NODES = 6


class Key(NamedTuple):
    level: int
    kind: int
    band: int


@dataclass(frozen=True, eq=False)
class Pattern:
    """Offsets and rows are counted on the level's own lattice."""

    offsets: Ints  # (n, 2): of every predecessor within reach, nearest first
    nodes: Floats  # rows

    def weights(self, rows: Ints) -> Floats:
        """(rows, nodes): Lagrange's polynomials."""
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

    @property
    def reach(self) -> int:
        """In rows and in columns. A corner has about twice as many predecessors within it as it needs."""
        return math.ceil(2.5 * math.sqrt(self.neighbors)) + 1

    @property
    def nodes(self) -> int:
        return 1 if self.metric.flat else _NODES

    def rows(self, level: int, band: int) -> range:
        return range(-(-self.edges[band] >> level), -(-self.edges[band + 1] >> level))

    def __getitem__(self, key: Key) -> Pattern:
        return _pattern(self, key)

    def members(self, key: Key) -> Ints:
        """The offsets of a whole conditional: its neighbours, then its target."""
        return np.vstack([self[key].offsets[: self.neighbors], [0, 0]])

    def shifts(self, level: int, offsets: Ints) -> Floats:
        """Offsets in the input's coordinates."""
        a, b, _, d, e, _ = self.lattice.grid.transform
        return (offsets * self.lattice.signs * 2.0**level) @ np.array([[b, e], [a, d]])

    def positions(self, level: int, row: float, offsets: Ints) -> Floats:
        """Of the cells around one in this row."""
        (x, y), (e, f) = self.metric.centre, self.lattice.grid.transform[4:]
        if not self.metric.flat:
            y = e * (self.lattice.origin[0] + self.lattice.signs[0] * row * 2**level + 0.5) + f
        return self.metric.embed(self.shifts(level, offsets) + np.array([x, y]))


@lru_cache(maxsize=1024)
def _pattern(patterns: Patterns, key: Key) -> Pattern:
    rows = patterns.rows(key.level, key.band)
    offsets = _nearest_first(patterns, key, (rows[0] + rows[-1]) / 2)
    if patterns.metric.flat:
        return Pattern(offsets, np.zeros(1))
    # Only where the pattern fits, so that no node has neighbours beyond a pole.
    down, height = offsets[: patterns.neighbors, 0], -(-patterns.lattice.shape[0] >> key.level)
    nodes = np.arange(max(rows.start, -down.min()), min(rows.stop, height - down.max()), dtype=np.float64)
    nodes = nodes[nodes % 2 == 1] if key.kind == CENTRES else nodes
    if len(nodes) > _NODES:
        nodes = nodes[0] + (nodes[-1] - nodes[0]) * (chebyshev.chebpts1(_NODES) + 1) / 2
    return Pattern(offsets, nodes)


def _nearest_first(patterns: Patterns, key: Key, row: float) -> Ints:
    """Equal distances are in the order that a search gives them."""
    reach, (height, width) = patterns.reach, (-(-size >> key.level) for size in patterns.lattice.shape)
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
    squares[(np.abs(offsets) >= [height, width]).any(axis=1)] += squares.max()
    order = np.argsort(squares).astype(np.int32)
    settle_ties(
        squares[order], order, len(order), len(order), patterns.shifts(key.level, offsets), 0.0, 0.0, 0.0
    )
    return offsets[order]
