"""The curves must lie on the data when the model is the true one."""

import numpy as np
import pytest
from scipy import stats

import snnpl_dask as sn
from snnpl_dask.plots.calibration import coverage_curve
from snnpl_dask.plots.fit_charts import Comparison, marginal_density
from snnpl_dask.plots.maps import residuals_of
from snnpl_dask.plots.overview import Overview
from tests.support.inputs import as_labelled

BASE = {"mean": 3.0, "scale": 2.0, "sill": 4.0, "smoothness": 0.7}
MODELS = {
    "noisy": {"fix": BASE | {"nugget": 1.0}},
    "stretched": {"fix": BASE | {"scale": 3.0, "azimuth": 30.0, "ratio": 0.3}, "anisotropic": True},
    "skewed": {"fix": BASE | {"skew": 0.8, "tail": 0.7}, "marginal": "sinh-arcsinh"},
}


@pytest.mark.parametrize("name", MODELS)
def test_the_true_model_matches_its_data(name):
    like = as_labelled(np.zeros((250, 250))).rename(lat="y", lon="x")
    like = like.assign_coords(y=np.arange(250.0), x=np.arange(250.0))
    field = sn.simulate(like=like, **MODELS[name])["value"]
    data = sn.open(field, sample=12_000)
    model = sn.fit(data, **MODELS[name]).model
    comparison = Comparison.of(data, model)
    assert len(comparison.directions) == (4 if name == "stretched" else 1)
    for direction in comparison.directions:
        lags, semivariances = comparison.empirical(direction)
        assert len(lags) >= 10
        np.testing.assert_allclose(semivariances, comparison.fitted(direction, lags), rtol=0.12)
    residuals = residuals_of(model, Overview.of(data).points)
    assert np.mean(residuals > 0) == pytest.approx(0.5, abs=0.03)
    between = np.linspace(*np.quantile(residuals, [0.1, 0.7]), 200)
    assert np.trapezoid(marginal_density(model.field, between), between) == pytest.approx(0.6, abs=0.03)


def test_coverage_of_intervals_that_are_too_narrow():
    nominal, actual = coverage_curve(np.diff(stats.norm.cdf(stats.norm.ppf(np.linspace(0, 1, 101)) / 2)))
    np.testing.assert_allclose(
        actual, 2 * stats.norm.cdf(stats.norm.ppf(0.5 + nominal / 2) / 2) - 1, atol=1e-12
    )
