"""Share each place out among the overlapping squares of a lattice, by smooth weights that sum to one."""

from typing import NamedTuple

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import inline, kernel

OVERLAP = 0.1  # of its side: how far a square reaches beyond each border
STEPS = 6  # between the nodes along its side; one more at each end covers the overlap


class Shares(NamedTuple):
    """Some squares, and the targets that have weight in each."""

    squares: Ints  # (squares, 2): column and row
    starts: Ints  # (squares + 1,): where each one's targets begin
    rows: Ints
    weights: Floats

    @classmethod
    def of(cls, places: Floats, side: float, rows: Ints, weights: Floats) -> "Shares":
        """Divide the `weights` of some rows of `places`. A row must come only once."""
        return cls(*_share_out(places, side, rows, weights))

    def take(self, chosen: Ints) -> "Shares":
        """The shares of some of the squares."""
        counts = np.diff(self.starts)[chosen]
        starts = np.append(0, np.cumsum(counts))
        entries = np.repeat(self.starts[chosen] - starts[:-1], counts) + np.arange(starts[-1])
        return Shares(self.squares[chosen], starts, self.rows[entries], self.weights[entries])

    def totals(self) -> tuple[Ints, Floats]:
        """The distinct rows, and the whole weight of each."""
        sums = np.asarray(np.bincount(self.rows, self.weights), np.float64)
        rows = np.flatnonzero(sums)
        return rows, sums[rows]

    def add(self, values: Floats, totals: Floats) -> None:
        """Add a value for each share, by its weight, to its row's total."""
        _add(self.rows, self.weights, values, totals)

    def nodes(self) -> Floats:
        """The (squares, STEPS + 3, STEPS + 3, 2) places of a lattice over each square, in sides."""
        steps = np.moveaxis(np.indices((STEPS + 3, STEPS + 3)), 0, -1) - 1
        return (self.squares[:, None, None] * STEPS + steps) / STEPS

    def add_interpolated(self, places: Floats, side: float, values: Floats, totals: Floats) -> None:
        """Add rows of `values` at the `nodes`, interpolated bilinearly, to the rows of `totals`."""
        _add_interpolated(self, places, side, values, totals)


@kernel
def _add(rows: Ints, weights: Floats, values: Floats, totals: Floats) -> None:
    for at in range(len(rows)):
        totals[rows[at]] += weights[at] * values[at]


@kernel
def _add_interpolated(shares: Shares, places: Floats, side: float, values: Floats, totals: Floats) -> None:
    for square in range(len(shares.squares)):
        nodes = values[square]
        for at in range(shares.starts[square], shares.starts[square + 1]):
            row = shares.rows[at]
            x = (places[row, 0] / side - shares.squares[square, 0]) * STEPS + 1
            y = (places[row, 1] / side - shares.squares[square, 1]) * STEPS + 1
            i, j = int(x), int(y)
            for column in range(totals.shape[1]):
                west = nodes[i, j, column] * (j + 1 - y) + nodes[i, j + 1, column] * (y - j)
                east = nodes[i + 1, j, column] * (j + 1 - y) + nodes[i + 1, j + 1, column] * (y - j)
                totals[row, column] += shares.weights[at] * (west * (i + 1 - x) + east * (x - i))


@inline
def _split(place: float) -> tuple[np.int64, float]:
    """Along one axis: the square before the nearest border, and the weight of the one after it."""
    border = np.floor(place + 0.5)
    t = min(max((place - border) * (0.5 / OVERLAP) + 0.5, 0.0), 1.0)
    return np.int64(border) - 1, t * t * (3 - 2 * t)


@kernel
def _share_out(places: Floats, side: float, rows: Ints, weights: Floats) -> tuple[Ints, Ints, Ints, Floats]:
    size = 8
    while size < 5 * len(rows):
        size *= 2
    slots = np.zeros(size, np.int32)  # a hash table of the squares' numbers, counted from 1
    squares, starts = np.empty((4 * len(rows), 2), np.int64), np.zeros(4 * len(rows) + 2, np.int64)
    owners, shares = np.empty((4 * len(rows), 2), np.int32), np.empty(4 * len(rows))
    found = entries = 0
    for at in range(len(rows)):
        column, east = _split(places[rows[at], 0] / side)
        row, north = _split(places[rows[at], 1] / side)
        for i in range(int(east == 1), 1 + int(east > 0)):
            for j in range(int(north == 1), 1 + int(north > 0)):
                x, y = column + i, row + j
                slot = ((x * 0x2545F4914F6CDD1D + y * 0x1E3779B97F4A7C15) >> 31) & (size - 1)
                while slots[slot] and (squares[slots[slot] - 1, 0] != x or squares[slots[slot] - 1, 1] != y):
                    slot = (slot + 1) & (size - 1)
                if not slots[slot]:
                    squares[found, 0], squares[found, 1], slots[slot] = x, y, found + 1
                    found += 1
                starts[slots[slot] + 1] += 1
                owners[entries, 0], owners[entries, 1] = slots[slot], at
                shares[entries] = weights[at] * (east if i else 1 - east) * (north if j else 1 - north)
                entries += 1
    for square in range(found):
        starts[square + 2] += starts[square + 1]
    ordered_rows, ordered_shares = np.empty(entries, np.int64), np.empty(entries)
    for entry in range(entries):
        to = starts[owners[entry, 0]]
        ordered_rows[to], ordered_shares[to] = rows[owners[entry, 1]], shares[entry]
        starts[owners[entry, 0]] += 1
    return squares[:found], starts[: found + 1], ordered_rows, ordered_shares
