"""The loops over the cells of an image.

An image is flat, and a step is the distance in it from a cell to a predecessor. Cells of one kind lie in every other
column from `start` on, in rows that are `pitch` apart.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import bare_kernel, kernel
from snnpl_dask.numerics.simd import (
    VECTOR_SIZE,
    load,
    narrowed,
    splat,
    store,
    wide_read,
    wide_size,
    wide_splat,
    wide_write,
)

Bytes = NDArray[np.uint8]

LOOSE, COMPLETE = 1, 2  # a cell that lacks some of its pattern, and one that has it all

_CHUNK = 264  # cells whose entries are multiplied together; a multiple of a wide vector
_LINE = 8  # doubles in a line of the cache


class Placement(NamedTuple):
    """Where an image lies on the grid."""

    row: int  # of its first cell
    column: int
    down: int  # the grid's rows to one of its own: a power of two, with a sign
    across: int
    height: int
    width: int
    grid_width: int


@kernel
def to_grid(cells: Ints, place: Placement, t: Floats) -> tuple[Floats, Ints]:
    """The coordinates and ids that the layout gives these cells."""
    coords, ids, i = np.empty((len(cells), 2)), np.empty(len(cells), np.int64), 0
    for at, cell in enumerate(cells):
        if not 0 <= cell - i * place.width < place.width:  # a division costs more than all the rest
            i = cell // place.width
        row, column = place.row + i * place.down, place.column + (cell - i * place.width) * place.across
        coords[at, 0] = t[0] * (column + 0.5) + t[1] * (row + 0.5) + t[2]
        coords[at, 1] = t[3] * (column + 0.5) + t[4] * (row + 0.5) + t[5]
        ids[at] = row * place.grid_width + column
    return coords, ids


@kernel
def from_grid(ids: Ints, values: Floats, covariates: Floats, place: Placement, image: Floats) -> None:
    """Write into the image those of some points of its lattice that lie on it."""
    row, by_row, by_column = 0, 1 / place.down, 1 / place.across
    for at, number in enumerate(ids):
        if not 0 <= number - row * place.grid_width < place.grid_width:
            row = number // place.grid_width
        i, j = (
            int((row - place.row) * by_row),
            int((number - row * place.grid_width - place.column) * by_column),
        )
        if 0 <= i < place.height and 0 <= j < place.width:
            image[0, i * place.width + j] = values[at]
            for covariate in range(1, len(image)):
                image[covariate, i * place.width + j] = covariates[at, covariate - 1]


@kernel
def mark_cells(present: Bytes, start: int, pitch: int, steps: Ints, marks: Bytes) -> tuple[int, int]:
    """Each cell's mark is LOOSE or COMPLETE, or 0 if it has no value. Gives how many have each of those two."""
    span, loose, complete = 2 * marks.shape[1], 0, 0
    whole = np.empty(span, np.uint8)
    for row in range(len(marks)):
        first = start + row * pitch
        for at in range(span):
            whole[at] = 1
        for step in steps:
            for at in range(span):
                whole[at] &= present[np.uint64(first + step + at)]
        for at in range(marks.shape[1]):
            marks[row, at] = mark = present[np.uint64(first + 2 * at)] << whole[np.uint64(2 * at)]
            loose, complete = loose + (mark == LOOSE), complete + (mark == COMPLETE)
    return loose, complete


@kernel
def walk(present: Bytes, cells: Ints, steps: Ints, k: int) -> Ints:
    """Find each cell's first k predecessors that are present. A row ends with the cell, or with -1 if it has fewer."""
    index = np.empty((len(cells), k + 1), np.int32)
    for row, cell in enumerate(cells):
        found = 0
        for step in steps:
            index[row, np.uint64(found)] = cell + step
            found += present[np.uint64(cell + step)]
            if found == k:
                break
        index[row, k] = cell if found == k else -1
    return index


@kernel
def cross_products(
    image: Floats, means: Floats, start: int, pitch: int, steps: Ints, marks: Bytes, weights: Floats
) -> Floats:
    """For each column of `weights`, Σ weight of the row · x x' over the complete cells, as a packed lower triangle.

    x is 1, then for each variable of the image its value at the first step less its mean, and its differences from
    that value at the other steps. A smooth field's residual would be lost in the products of the values themselves.
    """
    size, (rows, width), nodes = 1 + len(image) * len(steps), marks.shape, weights.shape[1]
    padded = -(-size // 4) * 4
    chunk, sums = np.zeros(padded * _CHUNK + _LINE), np.zeros((padded, padded, VECTOR_SIZE))
    chunk = chunk[-np.int64(chunk.ctypes.data) // 8 % _LINE :]  # or every wide vector would span two lines
    result, packed = np.zeros((nodes, size * (size + 1) // 2)), np.empty(size * (size + 1) // 2)
    filled, pending = 0, False
    for row in range(rows):
        first = 0
        while first < width:
            end, limit = first, min(width, first + _CHUNK - filled)
            while end < limit and marks[row, np.uint64(end)] == COMPLETE:
                end += 1
            if end > first:
                _copy(image, means, start + row * pitch + 2 * first, end - first, steps, chunk, filled)
                filled, pending = filled + end - first, True
            if filled == _CHUNK:
                _multiply(chunk, filled, sums)
                filled = 0
            first = max(end, first + 1)
        if pending and (nodes > 1 or row == rows - 1):  # a single node weighs every row alike
            _multiply(chunk, filled, sums)
            _take(sums, size, packed)
            for node in range(nodes):
                weight = weights[row, node]
                for at in range(len(packed)):
                    result[node, at] += weight * packed[at]
            filled, pending = 0, False
    return result


@bare_kernel
def _copy(image: Floats, means: Floats, cell: int, count: int, steps: Ints, chunk: Floats, to: int) -> None:
    """Copy the vectors x of `count` cells of a row into the chunk's columns from `to` on."""
    for at in range(count):
        chunk[np.uint64(to + at)] = 1.0
    whole = count - count % wide_size()
    for variable in range(len(image)):
        first, origin = (1 + variable * len(steps)) * _CHUNK + to, variable * image.shape[1] + cell
        for at in range(0, whole, wide_size()):
            here = origin + 2 * at
            anchor = wide_read(image, here + steps[0], 2)
            wide_write(chunk, first + at, anchor - wide_splat(means[variable]))
            for member in range(1, len(steps)):
                values = wide_read(image, here + steps[member], 2)
                wide_write(chunk, first + member * _CHUNK + at, values - anchor)
        for at in range(whole, count):
            value = image[variable, np.uint64(cell + 2 * at + steps[0])]
            chunk[np.uint64(first + at)] = value - means[variable]
            for member in range(1, len(steps)):
                other = image[variable, np.uint64(cell + 2 * at + steps[member])]
                chunk[np.uint64(first + member * _CHUNK + at)] = other - value


@bare_kernel
def _multiply(chunk: Floats, count: int, sums: Floats) -> None:
    """Add the products of the chunk's rows, four by two, which keeps eight sums in registers."""
    size, end = len(sums), count + -count % wide_size()
    for column in range(count, end):
        for row in range(size):
            chunk[np.uint64(row * _CHUNK + column)] = 0.0
    for i in range(0, size, 4):
        for j in range(0, i + 4, 2):
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = wide_splat(0.0)
            for at in range(0, end, wide_size()):
                p, q = j * _CHUNK + at, i * _CHUNK + at
                left, right = wide_read(chunk, p, 1), wide_read(chunk, p + _CHUNK, 1)
                a, b = wide_read(chunk, q, 1), wide_read(chunk, q + _CHUNK, 1)
                c, d = wide_read(chunk, q + 2 * _CHUNK, 1), wide_read(chunk, q + 3 * _CHUNK, 1)
                a0, a1, b0, b1 = a0 + a * left, a1 + a * right, b0 + b * left, b1 + b * right
                c0, c1, d0, d1 = c0 + c * left, c1 + c * right, d0 + d * left, d1 + d * right
            at = i * size + j
            for even, odd in ((a0, a1), (b0, b1), (c0, c1), (d0, d1)):
                store(sums, at, load(sums, at) + narrowed(even))
                store(sums, at + 1, load(sums, at + 1) + narrowed(odd))
                at += size


@bare_kernel
def _take(sums: Floats, size: int, packed: Floats) -> None:
    """Move the sums into a packed lower triangle."""
    at = 0
    for i in range(size):
        for j in range(i + 1):
            packed[np.uint64(at + j)] = (sums[i, j, 0] + sums[i, j, 1]) + (sums[i, j, 2] + sums[i, j, 3])
            store(sums, i * len(sums) + j, splat(0.0))
        at += i + 1
