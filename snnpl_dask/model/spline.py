"""A low-rank thin-plate spline that costs the same at a point whatever its number of knots.

The thin-plate functions are evaluated on a lattice several times finer than the knots, and those values are
the coefficients of a cubic B-spline surface. The surface has two continuous derivatives, so it adds no
roughness to the residuals, and a point needs 16 lattice values instead of a logarithm for every knot.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from snnpl_dask.data.metric import Metric
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import inline, kernel

_STRIDE = 2**31  # of a lattice node's number: row · stride + column
_CHUNK = 2048
_AROUND = (np.arange(-1, 3)[:, None] * _STRIDE + np.arange(-1, 3)).ravel()


@dataclass(frozen=True, eq=False)
class Patch:
    """Where some points fall on the lattice."""

    nodes: Floats  # coordinates of the lattice nodes that they use
    corners: Ints  # (cells, 16) nodes around each occupied cell
    cells: Ints  # by point
    places: Floats  # by point: its position within its cell


@dataclass(frozen=True, eq=False)
class Basis:
    """The thin-plate basis: 1, x, y, z and r² log r about each knot, in the metric's embedding over `unit`."""

    metric: Metric
    knots: Floats  # (k, 2) coordinates; the first is the origin of the lattice
    unit: float
    spacing: tuple[float, float]  # of the lattice, in coordinates

    def positions(self, coords: Floats) -> Floats:
        return (self.metric.embed(coords) - self.metric.embed(self.knots[:1])) / self.unit

    def times(self, coords: Floats, weights: Floats) -> Floats:
        """The thin-plate functions at exact coordinates, times (4 + k, ...) weights."""
        knots, positions, parts = self.positions(self.knots), self.positions(coords), []
        for start in range(0, len(coords), _CHUNK):
            some = positions[start : start + _CHUNK]
            squares = _squared_distances(some, knots)
            radial = 0.5 * squares * np.log(np.maximum(squares, 1e-300))
            parts.append(weights[0] + some @ weights[1:4] + radial @ weights[4:])
        return np.concatenate(parts)

    def blend(self, coords: Floats, function: Callable[[Floats], Floats]) -> Floats:
        """The B-spline surface whose coefficients are a function's values on the lattice."""
        patch = self.patch(coords)
        return _blend(function(patch.nodes)[patch.corners], patch.cells, patch.places)

    def patch(self, coords: Floats) -> Patch:
        frame = np.array([*self.knots[0], *self.spacing, self.metric.centre[0], self.metric.period])
        run_numbers, run_of_point, places = _locate(np.ascontiguousarray(coords), frame)
        numbers, cell_of_run = np.unique(run_numbers, return_inverse=True)
        nodes, corners = np.unique(numbers[:, None] + _AROUND, return_inverse=True)
        steps = np.column_stack([nodes % _STRIDE, nodes // _STRIDE]) - _STRIDE // 2
        return Patch(
            self.knots[0] + steps * self.spacing, corners.reshape(-1, 16), cell_of_run[run_of_point], places
        )


@dataclass(frozen=True, eq=False)
class Spline:
    basis: Basis
    weights: Floats

    def __call__(self, coords: Floats) -> Floats:
        if not len(coords):
            return np.empty(0)
        return self.basis.blend(coords, lambda nodes: self.basis.times(nodes, self.weights))


@inline
def cubic_weights(t: float) -> tuple[float, float, float, float]:
    s = 1 - t
    return s * s * s / 6, (3 * t * t * (t - 2) + 4) / 6, (3 * s * s * (s - 2) + 4) / 6, t * t * t / 6


@kernel
def _squared_distances(first: Floats, second: Floats) -> Floats:
    squares = np.empty((len(first), len(second)))
    for i in range(len(first)):
        x, y, z = first[i, 0], first[i, 1], first[i, 2]
        for j in range(len(second)):
            squares[i, j] = (second[j, 0] - x) ** 2 + (second[j, 1] - y) ** 2 + (second[j, 2] - z) ** 2
    return squares


@kernel
def _locate(coords: Floats, frame: Floats) -> tuple[Ints, Ints, Floats]:
    """Cell numbers, with most repeats left out; each point's entry among them; and its place in its cell."""
    x0, y0, width, height, middle, period = frame[0], frame[1], frame[2], frame[3], frame[4], frame[5]
    numbers, entries, places = (
        np.empty(len(coords), np.int64),
        np.empty(len(coords), np.int64),
        np.empty_like(coords),
    )
    recent, count, limit = np.full(128 * 128, -1, np.int64), 0, _STRIDE / 2 - 4
    for i in range(len(coords)):
        x = coords[i, 0] - (period * np.floor((coords[i, 0] - middle) / period + 0.5) if period else 0.0)
        u, v = (
            min(max((x - x0) / width, -limit), limit),
            min(max((coords[i, 1] - y0) / height, -limit), limit),
        )
        places[i, 0], places[i, 1] = u - np.floor(u), v - np.floor(v)
        column, row = int(np.floor(u)) + _STRIDE // 2, int(np.floor(v)) + _STRIDE // 2
        slot = (row & 127) * 128 + (column & 127)
        if recent[slot] < 0 or numbers[recent[slot]] != row * _STRIDE + column:
            numbers[count], recent[slot] = row * _STRIDE + column, count
            count += 1
        entries[i] = recent[slot]
    return numbers[:count], entries, places


@kernel
def _blend(corners: Floats, cells: Ints, places: Floats) -> Floats:
    result = np.empty(len(cells))
    for i in range(len(cells)):
        (a, b, c, d), cell, total = cubic_weights(places[i, 0]), cells[i], 0.0
        for row, weight in enumerate(cubic_weights(places[i, 1])):
            at = 4 * row
            total += weight * (
                a * corners[cell, at]
                + b * corners[cell, at + 1]
                + c * corners[cell, at + 2]
                + d * corners[cell, at + 3]
            )
        result[i] = total
    return result
