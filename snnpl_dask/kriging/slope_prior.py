"""A prior for one neighbourhood's slopes on the covariates in universal kriging, estimated from all the data.

A neighbourhood's slopes differ from the fitted ones by the fit's own error, and by real changes from place to place.
Both are taken as Gaussian. Without them, a covariate that hardly varies among the neighbours could get any slope.
"""

import numpy as np

from snnpl_dask.numerics.arrays import Floats

# Of real changes in a slope, in variances of the field for one of the covariate: from none to no restraint.
_VARIANCES = np.append(0.0, np.logspace(-5, 4, 73))


def slope_precision(products: Floats, sizes: Floats, covariates: int, others: float) -> Floats:
    """The prior precision of the drift terms' coefficients, from a sample of neighbourhoods of these `sizes`.

    `products` are their B' C⁻¹ B, where B has the values, ones, the `covariates` and then any other terms. Only the
    covariates get a prior. The rest of the data would make so many `others` neighbourhoods.
    """
    width, own = products.shape[1], np.arange(2, 2 + covariates)
    kept, free = np.append(0, own), np.append(1, np.arange(2 + covariates, width))
    cross = products[:, kept][:, :, free]
    inverses = np.linalg.pinv(products[:, free][:, :, free], 1e-12, hermitian=True)
    reduced = products[:, kept][:, :, kept] - cross @ inverses @ cross.transpose(0, 2, 1)
    variance = _likeliest_variance(reduced, np.maximum(sizes - len(free), 0))
    # A rare class may be in none of the sample, so the rest counts for at least one observation of each covariate.
    information = others * reduced[:, 1:, 1:].mean(axis=0) + others / (1 + others) * np.eye(covariates)
    precision = np.zeros((width - 1, width - 1))
    precision[1 : 1 + covariates, 1 : 1 + covariates] = np.linalg.solve(
        np.eye(covariates) + variance * information, information
    )
    return precision


def _likeliest_variance(reduced: Floats, freedom: Floats) -> float:
    """Estimate how much the slopes vary between neighbourhoods.

    By restricted likelihood. Each neighbourhood has its own sill, so that rough is not taken for steep.
    """
    information, axes = np.linalg.eigh(reduced[:, 1:, 1:])
    pulls = np.einsum("na,nab->nb", reduced[:, 0, 1:], axes) ** 2
    growth = 1 + _VARIANCES[:, None, None] * np.maximum(information, 0)
    left = reduced[:, 0, 0] - _VARIANCES[:, None] * (pulls / growth).sum(axis=2)
    deviances = np.log(np.maximum(left, 1e-12)) @ freedom + np.log(growth).sum(axis=(1, 2))
    return float(_VARIANCES[deviances.argmin()])
