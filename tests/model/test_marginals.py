import numpy as np
import pytest

from snnpl_dask.model.marginals import MARGINALS


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("gaussian", {}),
        ("sinh-arcsinh", {"skew": 0.6, "tail": 0.7}),
        ("tukey-h", {"tail": 0.0}),
        ("tukey-h", {"tail": 0.2}),
        ("tukey-h", {"tail": 0.49}),
    ],
)
def test_the_two_maps_are_inverses_with_the_stated_slope(name, params):
    marginal, g = MARGINALS[name], np.linspace(-8, 8, 401)
    back, log_derivative = marginal.to_gaussian(marginal.from_gaussian(g, params), params)
    np.testing.assert_allclose(back, g, atol=1e-12)
    forward = (marginal.from_gaussian(g + 1e-6, params) - marginal.from_gaussian(g - 1e-6, params)) / 2e-6
    np.testing.assert_allclose(log_derivative, -np.log(forward), atol=1e-7)
