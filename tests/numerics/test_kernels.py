"""The vector type, both Cholesky factors and the look-up table, against NumPy and SciPy."""

import numba
import numpy as np
import pytest
from scipy.linalg import solve_triangular

from snnpl_dask.numerics import batch_cholesky, shared_cholesky, simd
from snnpl_dask.numerics.batch_cholesky import SPARE_ROWS
from snnpl_dask.numerics.lookup import LagTable, look_up
from snnpl_dask.numerics.simd import load, splat, store

RNG = np.random.default_rng(0)


def positive_definite(size):
    root = RNG.normal(size=(size, size + 3))
    return root @ root.T


def test_vector_arithmetic_and_shuffles():
    @numba.njit
    def compute(x, out):
        a, b = load(x, 0), simd.read(x, 3)
        results = (
            a + b,
            a - b,
            a * b,
            a / b,
            simd.sqrt(a),
            simd.larger(a, b),
            simd.smaller(a, b),
            simd.lane(a, 2),
        )
        for at, result in enumerate(results + simd.transpose(load(x, 0), load(x, 1), load(x, 2), load(x, 3))):
            store(out, at, result)
        simd.write(out, 49, simd.with_bits(splat(-1.5), 2**63 - 1, 0))
        flags = simd.at_most(a, b)
        return (
            flags,
            simd.lowest_bit(np.uint64(40)),
            simd.count_below(np.arange(32).astype(np.int32), 32, np.int32(7)),
        )

    x, out = RNG.uniform(1, 2, 16), np.zeros((14, 4))
    a, b = x[:4], x[3:7]
    assert compute(x, out) == ((a <= b) @ [1, 2, 4, 8], 3, 7)
    wanted = [a + b, a - b, a * b, a / b, np.sqrt(a), np.maximum(a, b), np.minimum(a, b), np.full(4, a[2])]
    np.testing.assert_array_equal(out[:12], [*wanted, *x.reshape(4, 4).T])
    assert out.ravel()[48:54].tolist() == [0, 1.5, 1.5, 1.5, 1.5, 0]


@numba.njit
def factorise(matrix, inverses):
    batch_cholesky.factorise(matrix, inverses, splat(1.0))


@pytest.mark.parametrize("size", [2, 3, 4, 5, 8, 31])
def test_four_factors_at_once(size):
    covariances = [(each := positive_definite(size)) / each[0, 0] for _ in range(4)]
    factors, sides = np.linalg.cholesky(covariances), RNG.normal(size=(4, 2, size))
    matrix, inverses = np.zeros((size + 2 + SPARE_ROWS, size, 4)), np.zeros((size, 4))
    for lane, covariance in enumerate(covariances):
        rows = np.vstack([covariance, sides[lane]])
        rows[:, 1:] -= np.outer(rows[:, 0], covariance[0, 1:])  # the caller does the first column
        matrix[: size + 2, :, lane] = rows
    factorise(matrix, inverses)
    last, vectors = np.zeros((size, 4)), np.zeros((2 + SPARE_ROWS, size, 4))
    vectors[:2] = sides.transpose(1, 2, 0)
    batch_cholesky.inverse_row(matrix, inverses, size - 1, last)
    batch_cholesky.solve_forward(matrix, inverses, size - 1, vectors)
    packed, products = np.array(covariances)[:, *np.tril_indices(size)].T[None].copy(), np.zeros((1, size, 4))
    batch_cholesky.multiply(packed, 0, size - 1, last, products, 0)
    for lane, factor in enumerate(factors):
        whitened = solve_triangular(factor, sides[lane].T, lower=True).T
        np.testing.assert_allclose(np.tril(matrix[:size, :, lane]), factor, atol=1e-10)
        np.testing.assert_allclose(matrix[size : size + 2, :, lane], whitened, atol=1e-9)
        np.testing.assert_allclose(vectors[:2, :, lane], whitened, atol=1e-9)
        np.testing.assert_allclose(last[:, lane], np.linalg.inv(factor)[-1], atol=1e-9)
        np.testing.assert_allclose(products[0, :, lane], covariances[lane] @ last[:, lane], atol=1e-9)


@pytest.mark.parametrize("steps", [[1], [4], [3, 6], [7, 1, 13], [40]])
def test_a_factor_grows_by_any_steps_with_its_rows_anywhere(steps):
    size, stride = sum(steps) + 3, 52
    covariance, rows = positive_definite(size), RNG.permutation(size) * stride
    factor, done = np.zeros(size * stride), 0
    for count in steps:
        for i in range(done, size):
            factor[rows[i] + done :][:count] = covariance[i, done : done + count]
        assert shared_cholesky.extend(factor, rows[done:], done, count, np.zeros(4 * (stride + 4)))
        done += count
    found = np.tril([factor[row : row + done] for row in rows])
    np.testing.assert_allclose(found, np.linalg.cholesky(covariance)[:, :done], atol=1e-10)


def test_a_matrix_that_is_not_positive_is_refused():
    factor = np.zeros(24)
    factor[[0, 8, 9]] = 1, 2, 1
    assert not shared_cholesky.extend(factor, np.array([0, 8]), 0, 2, np.zeros(64))


def test_vectors_of_lags_read_every_function_and_are_clamped():
    table = LagTable.of(lambda lags: np.array([-np.expm1(-lags), lags]), 0.01, 50).with_log_slope()
    lags = np.append(np.geomspace(0.01, 50, 38), [0, 1e9])
    out = np.empty((3, 40))
    numba.njit(lambda *arguments: look_up(*arguments))(table, 3, lags**2, 10, out, 10)
    np.testing.assert_allclose(out[:2, :38], [-np.expm1(-lags[:38]), lags[:38]], rtol=1e-12)
    np.testing.assert_allclose(out[2, :38], (lags * np.exp(-lags) / 2)[:38], atol=1e-9)
    assert 0 < out[1, 38] <= 0.01 and 50 <= out[1, 39] < 200
