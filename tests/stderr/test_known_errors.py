"""Standard errors of a pairwise fit to values with known errors, against the spread of its estimates."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import snnpl_dask as sn


def test_both_methods_give_the_spread_over_many_fields():
    rng = np.random.default_rng(0)
    coords, errors = rng.uniform(0, 60, (900, 2)), rng.uniform(0.1, 1.0, 900)
    factor = np.linalg.cholesky(np.exp(-cdist(coords, coords) / 2) + np.diag(errors**2))

    def fit(**options):
        table = pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "sd": errors})
        table["z"] = factor @ rng.standard_normal(900)
        given = {"error": "sd", "covariance": "exponential", "likelihood": "marginal", "no_check": True}
        return sn.fit(table, **given, **options)

    spread = pd.DataFrame([fit().params for _ in range(50)]).std()
    for method in ("blocks", "bootstrap"):
        claimed = pd.DataFrame([fit(stderr=method).stderr for _ in range(4)]).mean()
        np.testing.assert_allclose(claimed / spread[claimed.index], 1, atol=0.3)
