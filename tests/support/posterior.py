"""Small conditioning problems, and their answers by dense algebra."""

import numpy as np
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from tests.support.dense import matern

PARAMS = {"mean": 3.0, "scale": 3.0, "sill": 2.0, "smoothness": 1.0}


def covariance(first, second):
    return 2 * matern(cdist(first, second), 3, 1)


def observations(n=25, side=8.0, seed=0):
    rng = np.random.default_rng(seed)
    coords = rng.uniform(-1, side, (n, 2))
    return coords, 3 + np.linalg.cholesky(covariance(coords, coords)) @ rng.standard_normal(n)


def fixed_fit(coords, values, fix=PARAMS, crs=None, **options):
    """A model with given parameters, and its data."""
    data = sn.from_arrays(coords, values, crs=crs)
    return sn.fit(data, fix=fix, neighbors=5, **options), data


def posterior(coords, values, targets, covariance=covariance, mean=3.0, noise=0.0, drift=None):
    """The mean and covariance of the field at the targets. `drift` gives terms whose coefficients are unknown."""
    matrix = covariance(coords, coords) + np.diag(np.broadcast_to(noise, len(coords)))
    links, residuals = covariance(coords, targets), values - mean
    if drift is not None:
        terms = drift(coords)
        matrix = np.block([[matrix, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
        links, residuals = np.vstack([links, drift(targets).T]), np.pad(residuals, (0, terms.shape[1]))
    weights = np.linalg.solve(matrix, links)
    return mean + residuals @ weights, covariance(targets, targets) - links.T @ weights


def cells_of(grid):
    return np.stack(np.meshgrid(grid[grid.dims[1]], grid[grid.dims[0]]), axis=-1).reshape(-1, 2)
