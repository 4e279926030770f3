"""The distribution of each value given its parents, many small systems at a time.

The variables are the differences from the nearest parent, then that parent itself. Their covariances are sums
of decorrelations, which keep their digits where a smooth field's correlations all round to 1.
"""

import numpy as np

from snnpl_dask.model.lookup import LagTable, locate, value_at
from snnpl_dask.tiles.jit import Floats, Ints, inline, kernel

_LANES = 32  # systems solved side by side, so that every inner loop vectorises
_JITTER = 1e-11  # of the largest decorrelation in a system: a hundred times the table's error


def conditionals(positions: Floats, parents: Ints, table: LagTable) -> tuple[Floats, Floats]:
    """The (n, k) weights of the parents in each conditional mean, and the conditional SDs."""
    n, k = parents.shape
    weights, deviations = np.empty((n, k)), np.empty(n)
    factor, solution = np.zeros(((k + 1) * (k + 2) // 2, _LANES)), np.zeros((k + 1, _LANES))
    _solve_all(positions, parents, table.coefficients[0], table.first, factor, solution, weights, deviations)
    return weights, deviations


@inline
def _at(i: int, j: int) -> int:
    return np.uint64(i * (i + 1) // 2 + j)  # type: ignore[return-value]


@kernel
def _solve_all(
    positions: Floats,
    parents: Ints,
    table: Floats,
    first: int,
    factor: Floats,
    solution: Floats,
    weights: Floats,
    deviations: Floats,
) -> None:
    (n, k), lanes = parents.shape, factor.shape[1]
    offsets, present = np.zeros((3, k + 1, lanes)), np.zeros((k + 1, lanes))
    for start in range(0, n, lanes):
        for lane in range(lanes):
            row = min(start + lane, n - 1)
            base = max(parents[row, 0], 0)
            for i in range(k + 1):
                other = parents[row, i + 1] if i < k - 1 else parents[row, 0] if i < k else row
                present[i, lane] = other >= 0
                for axis in range(3):
                    offsets[axis, i, lane] = positions[max(other, 0), axis] - positions[base, axis]
        _covariances(offsets, present, table, first, factor, solution)
        _factorise(factor, solution)
        _substitute(factor, solution)
        for lane in range(min(lanes, n - start)):
            row, rest = start + lane, 1 + solution[k - 1, lane]
            for i in range(k - 1):
                weights[row, i + 1] = solution[i, lane]
                rest -= solution[i, lane]
            weights[row, 0] = rest * present[k - 1, lane]
            deviations[row] = np.sqrt(max(factor[_at(k, k), lane], 0.0)) if parents[row, 0] >= 0 else 1.0


@kernel
def _covariances(
    offsets: Floats, present: Floats, table: Floats, first: int, out: Floats, own: Floats
) -> None:
    """Variables: k - 1 differences, the nearest parent, and the target's difference. `own` is scratch."""
    k, lanes = len(present) - 1, out.shape[1]
    x, y, z = offsets[0], offsets[1], offsets[2]
    jitter, squares = np.full(lanes, 1e-300), np.empty(lanes)
    for i in range(k + 1):
        for lane in range(lanes):
            segment, place = locate(first, len(table), x[i, lane] ** 2 + y[i, lane] ** 2 + z[i, lane] ** 2)
            own[i, lane] = value_at(table, segment, place) * present[i, lane]
            jitter[lane] = max(jitter[lane], _JITTER * own[i, lane])
    for i in range(k + 1):
        for j in range(i):
            cell = out[_at(i, j)]
            if k - 1 in (i, j):
                for lane in range(lanes):
                    cell[lane] = -own[i + j - (k - 1), lane]
                continue
            for lane in range(lanes):
                dx, dy, dz = x[i, lane] - x[j, lane], y[i, lane] - y[j, lane], z[i, lane] - z[j, lane]
                squares[lane] = dx * dx + dy * dy + dz * dz
            for lane in range(lanes):
                segment, place = locate(first, len(table), squares[lane])
                squares[lane] = value_at(table, segment, place)
            for lane in range(lanes):
                cell[lane] = (
                    (own[i, lane] + own[j, lane] - squares[lane]) * present[i, lane] * present[j, lane]
                )
        for lane in range(lanes):
            variance = 1.0 if i == k - 1 else 2 * own[i, lane]
            out[_at(i, i), lane] = variance + (jitter[lane] if i < k else 0.0)


@kernel
def _factorise(a: Floats, inverses: Floats) -> None:
    """Cholesky in place. The diagonal is left as conditional variances; `inverses` get 1 / their roots."""
    size, lanes = inverses.shape
    total = np.empty(lanes)
    for i in range(size):
        for j in range(i + 1):
            left, right, cell = i * (i + 1) // 2, j * (j + 1) // 2, _at(i, j)
            for lane in range(lanes):
                total[lane] = a[cell, lane]
            for p in range(0, j - 1, 2):
                u, v = np.uint64(left + p), np.uint64(right + p)
                u1, v1 = np.uint64(left + p + 1), np.uint64(right + p + 1)
                for lane in range(lanes):
                    total[lane] -= a[u, lane] * a[v, lane] + a[u1, lane] * a[v1, lane]
            if j % 2:
                u, v = np.uint64(left + j - 1), np.uint64(right + j - 1)
                for lane in range(lanes):
                    total[lane] -= a[u, lane] * a[v, lane]
            if j < i:
                for lane in range(lanes):
                    total[lane] *= inverses[j, lane]
            elif i < size - 1:
                for lane in range(lanes):
                    inverses[i, lane] = 1 / np.sqrt(total[lane]) if total[lane] > 0 else 0.0
            for lane in range(lanes):
                a[cell, lane] = total[lane]


@kernel
def _substitute(a: Floats, solution: Floats) -> None:
    """From the reciprocals of the diagonal to the coefficients of the last variable on the others."""
    k, lanes = len(solution) - 1, solution.shape[1]
    total = np.empty(lanes)
    for j in range(k - 1, -1, -1):
        for lane in range(lanes):
            total[lane] = a[_at(k, j), lane]
        for i in range(j + 1, k):
            cell = _at(i, j)
            for lane in range(lanes):
                total[lane] -= a[cell, lane] * solution[i, lane]
        for lane in range(lanes):
            solution[j, lane] *= total[lane]
