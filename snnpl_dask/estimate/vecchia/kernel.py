"""Each conditional's share of the likelihood, its score and its information (Guinness 2021).

Let R = L L' be the correlation of the neighbours and then the target, u the last row of L⁻¹, and D_k the
derivative of 1 - R by parameter k. With w_k = L⁻¹ D_k u, and ⟨,⟩ a product whose last term counts half:

    conditional variance      σ² = the last pivot         d log σ² = -(last of w_k)
    standardised residual     z = u · y                   dz = ⟨w_k, L⁻¹ y⟩
    information               ⟨w_k, w_l⟩

So after the factor, everything costs the square of the number of neighbours, not the cube.
"""

import numpy as np

from snnpl_dask.numerics import batch_cholesky
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.batch_cholesky import SPARE_ROWS
from snnpl_dask.numerics.jit import bare_kernel, inline, kernel
from snnpl_dask.numerics.lookup import locate
from snnpl_dask.numerics.simd import VECTOR_SIZE, Vector, larger, load, splat, store, transpose


@kernel
def conditional_terms(
    positions: Floats,
    columns: Floats,
    index: Ints,
    first: int,
    table: tuple[Floats, int],
    slopes: int,
    ratio: float,
    jitter: float,
) -> Floats:
    """Terms for entries `first` onward of each row of `index`, each given the entries before it.

    The result is (terms, entries, rows). The terms are 1 / σ, the least pivot as a share of the typical
    decorrelation, z for each column, then for each slope: the last of w, dz for each column, and information.

    The table is (groups, segments, powers, 4): the decorrelation and its slopes, four to a group. With a
    `ratio` above 0, the last two slopes are by log lag², and become those by azimuth and ratio.
    """
    size, width, batches = index.shape[1], columns.shape[1], -(-len(index) // VECTOR_SIZE)
    coefficients, entries = table[0].copy(), size * (size + 1) // 2  # Numba aligns what it allocates
    result = np.empty((2 + width + slopes * (1 + width + slopes), size - first, batches * VECTOR_SIZE))
    places, squares = np.empty((size, 3, VECTOR_SIZE)), np.empty((entries, VECTOR_SIZE))
    triangles = np.empty((len(coefficients) * VECTOR_SIZE, entries, VECTOR_SIZE))
    factor, w = (
        np.zeros((size + width + SPARE_ROWS, size, VECTOR_SIZE)),
        np.zeros((slopes + SPARE_ROWS, size, VECTOR_SIZE)),
    )
    inverses, u = np.empty((size, VECTOR_SIZE)), np.empty((size, VECTOR_SIZE))
    for batch in range(batches):
        _gather(positions, columns, index, batch, places, factor)
        _square_lags(places, squares)
        _look_up(coefficients, table[1], squares, triangles, slopes + 1)
        if ratio > 0:
            _turn_slopes(places, squares, ratio, triangles, slopes - 1)
        unit = _set_diagonals(triangles, slopes + 1, size, jitter)
        _eliminate_first(triangles, factor)
        least = batch_cholesky.factorise(factor, inverses, unit) / unit
        for last in range(first, size):
            if slopes:
                batch_cholesky.inverse_row(factor, inverses, last, u)
                for k in range(slopes):
                    batch_cholesky.multiply(triangles, k + 1, last, u, w, k)
                batch_cholesky.solve_forward(factor, inverses, last, w)
            _write_terms(
                factor, w, load(inverses, last), least, last, result, (last - first) * batches + batch
            )
    return result[:, :, : len(index)]


@bare_kernel
def _gather(
    positions: Floats, columns: Floats, index: Ints, batch: int, places: Floats, factor: Floats
) -> None:
    size = len(places)
    for lane in range(VECTOR_SIZE):
        row = np.uint64(min(batch * VECTOR_SIZE + lane, len(index) - 1))
        for i in range(size):
            point = index[row, i]
            for axis in range(3):
                places[i, axis, lane] = positions[point, axis]
            for column in range(columns.shape[1]):
                factor[np.uint64(size + column), i, lane] = columns[point, column]


@bare_kernel
def _square_lags(places: Floats, squares: Floats) -> None:
    at = 0
    for i in range(len(places)):
        x, y, z = load(places, 3 * i), load(places, 3 * i + 1), load(places, 3 * i + 2)
        for j in range(i + 1):
            dx, dy, dz = x - load(places, 3 * j), y - load(places, 3 * j + 1), z - load(places, 3 * j + 2)
            store(squares, at + j, dx * dx + dy * dy + dz * dz)
        at += i + 1


@inline
def _four_functions(coefficients: Floats, group: int, first: int, square: float) -> Vector:
    segments = coefficients.shape[1]
    segment, place = locate(first, segments, square)
    at, t = (group * segments + np.int64(segment)) * 6, splat(place)
    value = load(coefficients, at + 5) * t + load(coefficients, at + 4)
    value = (value * t + load(coefficients, at + 3)) * t + load(coefficients, at + 2)
    return (value * t + load(coefficients, at + 1)) * t + load(coefficients, at)


@bare_kernel
def _look_up(coefficients: Floats, first: int, squares: Floats, triangles: Floats, functions: int) -> None:
    """One lag's four functions fill a vector; four lags' are then turned so that each function has one."""
    entries = len(squares)
    for group in range(len(coefficients)):
        start, wanted = group * VECTOR_SIZE * entries, functions - group * VECTOR_SIZE
        for at in range(entries):
            values = transpose(
                _four_functions(coefficients, group, first, squares[at, 0]),
                _four_functions(coefficients, group, first, squares[at, 1]),
                _four_functions(coefficients, group, first, squares[at, 2]),
                _four_functions(coefficients, group, first, squares[at, 3]),
            )
            store(triangles, start + at, values[0])
            store(triangles, start + entries + at, values[1])
            if wanted > 2:
                store(triangles, start + 2 * entries + at, values[2])
            if wanted > 3:
                store(triangles, start + 3 * entries + at, values[3])


@bare_kernel
def _turn_slopes(places: Floats, squares: Floats, ratio: float, triangles: Floats, which: int) -> None:
    """Multiply two slopes by the derivatives of log lag². Places are (across / ratio, along)."""
    by_azimuth, by_ratio = splat(np.radians(2 * (ratio - 1 / ratio))), splat(-2 / ratio)
    entries, at = len(squares), 0
    for i in range(len(places)):
        for j in range(i + 1):
            across = load(places, 3 * i) - load(places, 3 * j)
            along = load(places, 3 * i + 1) - load(places, 3 * j + 1)
            share = across / larger(load(squares, at), splat(1e-300))
            here = which * entries + at
            store(triangles, here, load(triangles, here) * by_azimuth * share * along)
            store(triangles, here + entries, load(triangles, here + entries) * by_ratio * share * across)
            at += 1


@bare_kernel
def _set_diagonals(triangles: Floats, functions: int, size: int, jitter: float) -> Vector:
    """Return the mean decorrelation from the first point. The others' variance grows by `jitter` times it."""
    entries, mean = triangles.shape[1], splat(0.0)
    for function in range(functions - 1, -1, -1):
        start, total = function * entries, splat(0.0)
        for i in range(1, size):
            total = total + load(triangles, start + i * (i + 1) // 2)
        mean = total * splat(1 / (size - 1))
        store(triangles, start, splat(0.0))
        for i in range(1, size):
            store(triangles, start + i * (i + 3) // 2, mean * splat(-jitter))
    return mean


@bare_kernel
def _eliminate_first(triangles: Floats, factor: Floats) -> None:
    """The first step of the factor, from decorrelations d: ρ_ij - ρ_i0 ρ_j0 = d_i0 + ρ_i0 d_j0 - d_ij.

    The left side would lose every digit where the scale is long and each ρ is nearly 1.
    """
    size = factor.shape[1]
    for i in range(1, size):
        at = i * (i + 1) // 2
        own, above = load(triangles, at), 0
        correlation = splat(1.0) - own
        store(factor, i * size, correlation)
        for j in range(1, i + 1):
            above += j
            store(factor, i * size + j, own - load(triangles, at + j) + correlation * load(triangles, above))
    for row in range(size, len(factor) - SPARE_ROWS):
        value = load(factor, row * size)
        for j in range(1, size):
            rise = load(factor, row * size + j) - value
            store(factor, row * size + j, rise + value * load(triangles, j * (j + 1) // 2))


@bare_kernel
def _write_terms(
    factor: Floats, w: Floats, inverse: Vector, least: Vector, last: int, result: Floats, at: int
) -> None:
    size, slopes, stride = (
        factor.shape[1],
        len(w) - SPARE_ROWS,
        result.shape[1] * result.shape[2] // VECTOR_SIZE,
    )
    store(result, at, inverse)
    store(result, at + stride, least)
    at += 2 * stride
    for row in range(size, len(factor) - SPARE_ROWS):
        store(result, at, load(factor, row * size + last))
        at += stride
    for k in range(slopes):
        store(result, at, load(w, k * size + last))
        at += stride
        for row in range(size, len(factor) - SPARE_ROWS):
            store(result, at, batch_cholesky.half_product(w, k, factor, row, last))
            at += stride
        for other in range(slopes):
            store(result, at, batch_cholesky.half_product(w, k, w, other, last))
            at += stride
