"""The distribution of each value given its parents, four small systems at a time.

The variables are the nearest parent, then the others' differences from it, then the value's own. Their
covariances are sums of decorrelations, which keep their digits where a smooth field's correlations round to 1.
"""

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.batch_cholesky import SPARE_ROWS, factorise, inverse_row
from snnpl_dask.numerics.jit import bare_kernel, kernel
from snnpl_dask.numerics.lookup import LagTable, locate, value_at
from snnpl_dask.numerics.simd import VECTOR_SIZE, Vector, larger, load, splat, store

_JITTER = 1e-11  # of the largest decorrelation in a system: a hundred times the table's error


def conditionals(positions: Floats, parents: Ints, table: LagTable) -> tuple[Floats, Floats]:
    """The (n, k) weights of the parents in each conditional mean, and the conditional SDs."""
    weights, deviations = np.empty(parents.shape), np.empty(len(parents))
    _solve_all(positions, parents, table.coefficients[0], table.first, weights, deviations)
    return weights, deviations


@kernel
def _solve_all(
    positions: Floats, parents: Ints, table: Floats, first: int, weights: Floats, deviations: Floats
) -> None:
    n, k = parents.shape
    members, triangle = np.zeros((k + 1, 4, VECTOR_SIZE)), np.zeros(k * (k + 1) // 2 * VECTOR_SIZE)
    matrix = np.zeros((k + 1 + SPARE_ROWS, k + 1, VECTOR_SIZE))
    inverses, solution = np.zeros((k + 1, VECTOR_SIZE)), np.zeros((k + 1, VECTOR_SIZE))
    for start in range(0, n, VECTOR_SIZE):
        for lane in range(VECTOR_SIZE):
            row = min(start + lane, n - 1)
            for i in range(k + 1):
                member = parents[row, i] if i < k else row
                for axis in range(3):
                    members[i, axis, lane] = positions[max(member, 0), axis]
                members[i, 3, lane] = member >= 0
        _decorrelations(members, table, first, triangle)
        factorise(matrix, inverses, _covariances(members, triangle, matrix))
        inverse_row(matrix, inverses, k, solution)
        for lane in range(min(VECTOR_SIZE, n - start)):
            row, deviation = start + lane, 1 / solution[k, lane]
            rest = 1 - solution[0, lane] * deviation
            for i in range(1, k):
                weights[row, i] = -solution[i, lane] * deviation
                rest -= weights[row, i]
            weights[row, 0], deviations[row] = (rest, deviation) if parents[row, 0] >= 0 else (0.0, 1.0)


@bare_kernel
def _decorrelations(members: Floats, table: Floats, first: int, triangle: Floats) -> None:
    """Between the members, packed by rows below the diagonal. A member is x, y, z and whether it exists."""
    at = 0
    for i in range(len(members)):
        x, y, z = load(members, 4 * i), load(members, 4 * i + 1), load(members, 4 * i + 2)
        for j in range(i):
            dx, dy, dz = x - load(members, 4 * j), y - load(members, 4 * j + 1), z - load(members, 4 * j + 2)
            store(triangle, at, dx * dx + dy * dy + dz * dz)
            at += 1
    for entry in range(len(triangle)):
        segment, place = locate(first, len(table), triangle[entry])
        triangle[entry] = value_at(table, segment, place)


@bare_kernel
def _covariances(members: Floats, triangle: Floats, matrix: Floats) -> Vector:
    """The factor's first column, and the covariances given the nearest parent. Gives the largest decorrelation."""
    size, largest = len(members), splat(1e-100)
    for i in range(1, size):
        own = load(triangle, i * (i - 1) // 2) * load(members, 4 * i + 3)
        store(matrix, i * size, splat(0.0) - own)
        largest = larger(own, largest)
    for i in range(1, size):
        own, exists = splat(0.0) - load(matrix, i * size), load(members, 4 * i + 3)
        for j in range(1, i):
            other, between = load(matrix, j * size), load(triangle, i * (i - 1) // 2 + j)
            entry = own - other - between + own * other
            store(matrix, i * size + j, entry * exists * load(members, 4 * j + 3))
        jitter = splat(_JITTER if i < size - 1 else 0.0) * largest
        store(matrix, i * size + i, own * (splat(2.0) - own) + jitter)
    return largest
