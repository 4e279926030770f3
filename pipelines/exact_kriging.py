"""Simple kriging from every cell of a raster at once: conjugate gradients, with products by Fourier transform."""

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg

import snnpl_dask as sn
from snnpl_dask.data.points import Points
from snnpl_dask.model.spatial import Model
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.simulation.sequential import Sequential


def exact_fill(values: Floats, x: Floats, y: Floats, model: Model) -> Floats:
    """The prediction in every cell of a regular grid, under a Gaussian model on a plane with a constant mean."""
    seen, mean = np.isfinite(values), model.field.params["mean"]
    shape = tuple(fft.next_fast_len(2 * side, real=True) for side in values.shape)
    down, across = np.meshgrid(*(fft.fftfreq(side, 1 / side) for side in shape), indexing="ij")
    corner, right, below = model.metric.embed(np.array([[x[0], y[0]], [x[-1], y[0]], [x[0], y[-1]]]))
    steps = (right - corner) / (len(x) - 1), (below - corner) / (len(y) - 1)
    lags = np.linalg.norm(across[..., None] * steps[0] + down[..., None] * steps[1], axis=-1)
    correlation = 1 - model.field.table(lags[lags > 0].min() / 2, 2 * lags.max())(lags.ravel() ** 2)
    correlation[0] = 1
    spectrum = fft.rfft2(correlation.reshape(shape))

    def spread(weights: Floats) -> Floats:
        grid = np.zeros(values.shape)
        grid[seen] = weights
        return fft.irfft2(fft.rfft2(grid, shape) * spectrum, shape)[: len(y), : len(x)]

    covariance = LinearOperator((seen.sum(),) * 2, lambda weights: spread(weights)[seen], dtype=float)
    coords = np.stack(np.meshgrid(x, y), axis=-1)[seen]
    weights, unfinished = cg(
        covariance, values[seen] - mean, rtol=1e-7, maxiter=500, M=_rough_inverse(coords, model)
    )
    if unfinished:
        raise RuntimeError("The conjugate gradients did not converge.")
    return mean + spread(weights)


def _rough_inverse(coords: Floats, model: Model) -> LinearOperator:
    """Vecchia's approximation. It sets the number of iterations, and not the answer."""
    data = sn.from_arrays(coords, np.zeros(len(coords)))
    plan = Sequential.of(data, model.field, model.metric, 0).plan(Points.of(coords))
    n, k = plan.parents.shape
    entries = plan.weights.ravel(), (np.repeat(np.arange(n), k), np.maximum(plan.parents, 0).ravel())
    root = sparse.diags(1 / plan.deviations) @ (sparse.eye(n) - sparse.csr_matrix(entries, (n, n)))
    root = root.tocsc()[:, plan.rows]
    return LinearOperator((n, n), lambda residual: root.T @ (root @ residual), dtype=float)
