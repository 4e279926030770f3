"""Each conditional's share of the likelihood, its score and its information (Guinness 2021).

Let R = L L' be the correlation of the neighbours and then the target, u the last row of L⁻¹, and D_k the
derivative of 1 - R by parameter k. With w_k = L⁻¹ D_k u, and ⟨,⟩ a product whose last term counts half:

    conditional variance      σ² = the last pivot         d log σ² = -(last of w_k)
    standardised residual     z = u · y                   dz = ⟨w_k, L⁻¹ y⟩
    information               ⟨w_k, w_l⟩

So after the factor, everything costs the square of the number of neighbours, not the cube.
"""

import numpy as np

from snnpl_dask.conditioning.batched import Neighbourhoods, Observations, assemble, factor_batch, new_batch
from snnpl_dask.conditioning.terms import TermWork, assemble_terms
from snnpl_dask.model.anisotropy import Stretch, log_lag_derivatives
from snnpl_dask.numerics import batch_cholesky
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.batch_cholesky import SPARE_ROWS
from snnpl_dask.numerics.jit import bare_kernel, kernel
from snnpl_dask.numerics.lookup import LagTable
from snnpl_dask.numerics.simd import VECTOR_SIZE, Vector, load, splat, store


@kernel
def conditional_terms(
    observations: Observations,
    index: Ints,
    first: int,
    table: LagTable,
    stretch: Stretch,
    turning: bool,
    jitter: float,
    sliced: TermWork | None = None,
) -> Floats:
    """Terms for entries `first` onward of each row of `index`, each given the entries before it.

    The result is (terms, entries, rows). The terms are 1 / σ, the least pivot as a share of the typical
    decorrelation, z for each column, then for each derivative: the last of w, dz for each column, and information.
    The table is a `Correlation`'s, and the positions are stretched already. Observations with noise add a last
    derivative: that by the logarithm of the variance, of which their noise is a share. A `sliced`
    covariance brings all of its own derivatives, those of the diagonal too, and the table then has no function.
    """
    size, width, batches = index.shape[1], observations.columns.shape[1], -(-len(index) // VECTOR_SIZE)
    shaping, noisy = len(table.coefficients) - 1 + turning, len(observations.noise) > 0
    if sliced is not None:
        shaping, noisy = sliced.table.derivative_count + turning, False
    derivatives = shaping + noisy
    result = np.empty(
        (2 + width + derivatives * (1 + width + derivatives), size - first, batches * VECTOR_SIZE)
    )
    batch = new_batch(size, width, shaping + 1)
    factor, inverses = batch.factor, batch.inverses
    w, u = np.zeros((derivatives + SPARE_ROWS, size, VECTOR_SIZE)), np.empty((size, VECTOR_SIZE))
    noise = np.empty((size, VECTOR_SIZE))
    for at in range(batches):
        assemble(observations, index, at * VECTOR_SIZE, table, batch)
        if sliced is not None:
            assemble_terms(sliced, observations.positions, index, at * VECTOR_SIZE, batch)
        if turning:
            _anisotropy_derivatives(batch, stretch)
        for i in range(size * noisy):
            store(noise, i, load(batch.noise, i))
        least = factor_batch(batch, _add_jitter(batch, jitter, splat(0.0 if sliced is None else 1.0)))
        for last in range(first, size):
            if derivatives:
                batch_cholesky.inverse_row(factor, inverses, last, u)
                for k in range(shaping):
                    batch_cholesky.multiply(batch.triangles, k + 1, last, u, w, k)
                for i in range((last + 1) * noisy):
                    store(w, shaping * size + i, load(noise, i) * load(u, i))
                batch_cholesky.solve_forward(factor, inverses, last, w)
            _write_terms(factor, w, load(inverses, last), least, last, result, (last - first) * batches + at)
    return result[:, :, : len(index)]


@bare_kernel
def _anisotropy_derivatives(batch: Neighbourhoods, stretch: Stretch) -> None:
    """Compute the derivatives by azimuth and ratio, which come last, from the derivative by log lag²."""
    places, triangles, entries, at = batch.places, batch.triangles, batch.triangles.shape[1], 0
    start, by_azimuth, by_ratio = (
        (len(triangles) - 2) * entries,
        splat(stretch.by_azimuth),
        splat(stretch.by_ratio),
    )
    for i in range(len(places)):
        for j in range(i + 1):
            across = load(places, 3 * i) - load(places, 3 * j)
            along = load(places, 3 * i + 1) - load(places, 3 * j + 1)
            weight = load(triangles, start + at) / load(batch.squares, at)
            by_azimuth_at, by_ratio_at = log_lag_derivatives(across, along, weight, by_azimuth, by_ratio)
            store(triangles, start + at, by_azimuth_at)
            store(triangles, start + entries + at, by_ratio_at)
            at += 1


@bare_kernel
def _add_jitter(batch: Neighbourhoods, jitter: float, kept: Vector) -> Vector:
    """Add jitter to a batch of neighbourhoods.

    Returns the mean decorrelation from the anchor. The others' noise and its derivatives grow by `jitter` times it.
    `kept` is 1 where the diagonals hold derivatives already, and otherwise 0.
    """
    triangles, size, mean = batch.triangles, len(batch.places), splat(0.0)
    for function in range(len(triangles) - 1, -1, -1):
        start, total = function * triangles.shape[1], splat(0.0)
        for i in range(1, size):
            total = total + load(triangles, start + i * (i + 1) // 2)
        mean = total * splat(1 / (size - 1))
        store(triangles, start, kept * load(triangles, start))
        for i in range(1, size):
            at = start + i * (i + 3) // 2
            store(triangles, at, kept * load(triangles, at) - mean * splat(jitter))
    for i in range(1, size):
        store(batch.noise, i, load(batch.noise, i) + mean * splat(jitter))
    return mean


@bare_kernel
def _write_terms(
    factor: Floats, w: Floats, inverse: Vector, least: Vector, last: int, result: Floats, at: int
) -> None:
    size, derivatives, stride = (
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
    for k in range(derivatives):
        store(result, at, load(w, k * size + last))
        at += stride
        for row in range(size, len(factor) - SPARE_ROWS):
            store(result, at, batch_cholesky.half_product(w, k, factor, row, last))
            at += stride
        for other in range(derivatives):
            store(result, at, batch_cholesky.half_product(w, k, w, other, last))
            at += stride
