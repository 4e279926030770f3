"""Predictive moments and scores, against SciPy's quadrature and closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.validation.scores import ScoreSums
from tests.support.kriging import model_of

BASE = {"scale": 1, "sill": 4, "smoothness": 0.5}
MARGINALS = {
    "gaussian": ({}, lambda g: g),
    "sinh-arcsinh": ({"skew": 0.7, "tail": 0.6}, lambda g: np.sinh((np.arcsinh(g) + 0.7) / 0.6)),
    "tukey-h": ({"tail": 0.2}, lambda g: g * np.exp(0.1 * g * g)),
}


def one(marginal, params, centre, spread):
    field = model_of(BASE | params, marginal=marginal).field
    return Forecast(field, np.array([10.0]), np.array([centre]), np.array([spread]))


@pytest.mark.parametrize(("centre", "spread", "score"), [(0.3, 1, -0.4), (-2, 0.4, 2.5), (1, 1e-3, -14)])
@pytest.mark.parametrize("marginal", MARGINALS)
def test_moments_and_scores_are_those_of_the_transformed_distribution(marginal, centre, spread, score):
    params, transform = MARGINALS[marginal]

    def quantile(x):
        return 10 + 2 * transform(centre + spread * x)

    def over_values(function, low, high):
        """∫ function(F(y)) dy, from the definition of the CRPS."""
        x = np.linspace(low, high, 200_001)
        return integrate.trapezoid(function(stats.norm.cdf(x)), quantile(x))

    x = np.linspace(-20, 20, 40_001)
    mean = integrate.simpson(quantile(x) * stats.norm.pdf(x), x=x)
    variance = integrate.simpson((quantile(x) - mean) ** 2 * stats.norm.pdf(x), x=x)
    value, (low, high) = quantile(score), quantile(stats.norm.ppf([0.025, 0.975]))
    expected = {
        "mae": abs(value - mean),
        "rmse": abs(value - mean),
        "crps": over_values(np.square, -15, score) + over_values(lambda p: (1 - p) ** 2, score, 15),
        "coverage": float(low <= value <= high),
        "interval_score": high - low + 40 * max(low - value, value - high, 0),
    }
    forecast = one(marginal, params, centre, spread)
    sums = ScoreSums.of(forecast, np.array([value]))
    np.testing.assert_allclose(np.ravel(forecast.moments()), [mean, variance], rtol=1e-7)
    assert sums.scores == pytest.approx(expected, rel=1e-6)
    assert sums.pit.argmax() == int(100 * stats.norm.cdf(score))


def test_the_heaviest_tail_keeps_its_variance():
    variance = one("tukey-h", {"tail": 0.49}, 0, 1).moments()[1]
    assert variance == pytest.approx(4 * (1 - 2 * 0.49) ** -1.5, rel=1e-4)


@pytest.mark.parametrize("marginal", MARGINALS)
def test_a_certain_prediction_scores_its_absolute_error(marginal):
    params, transform = MARGINALS[marginal]
    forecast, value = one(marginal, params, 0.5, 0.0), 10 + 2 * transform(0.5)
    sums = ScoreSums.of(forecast, np.array([value])) + ScoreSums.of(forecast, np.array([value + 3]))
    expected = {"mae": 1.5, "rmse": 4.5**0.5, "crps": 1.5, "coverage": 0.5, "interval_score": 60}
    assert sums.scores == pytest.approx(expected)
    assert forecast.moments()[1] == 0 and sums.certain == 2 and not sums.pit.any()
