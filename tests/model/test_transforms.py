"""The log, Box-Cox and censored marginals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.estimate.pairwise.terms import pair_terms
from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.validation.scores import Scored
from tests.support.dense import matern
from tests.support.fields import raster, stations
from tests.support.kriging import model_of

SHAPE = {"scale": 3, "sill": 0.49, "smoothness": 0.8}


@pytest.mark.parametrize(
    ("marginal", "own", "value"),
    [
        ("log", {}, np.exp),
        ("box-cox", {"lambda": 0.4}, lambda z: max(1 + 0.4 * z, 0) ** 2.5),
        ("censored", {"lambda": 0.5, "floor": 0}, lambda z: max(1 + 0.5 * z, 0) ** 2),
        ("censored", {"lambda": 0.8, "floor": -3}, lambda z: max(1 + 0.8 * z, 0) ** 1.25 - 3),
        ("censored", {"lambda": 0, "floor": 0.5}, lambda z: max(np.exp(z), 0.5)),
    ],
)
@pytest.mark.parametrize("mean", [-1.5, 1.0])
def test_back_transforms_equal_quadrature(marginal, own, value, mean):
    forecast = Forecast(
        model_of(SHAPE | own, marginal=marginal).field, np.array([mean]), np.array([0.3]), np.array([1.2])
    )
    x = np.linspace(-9, 12, 40_001)
    values, weights = (
        np.array([value(z) for z in mean + 0.7 * (0.3 + 1.2 * x)]),
        stats.norm.pdf(x) * (x[1] - x[0]),
    )
    expected, level = values @ weights, value(mean + 0.7 * (0.3 + 1.2 * 1.1))
    assert np.ravel(forecast.moments()) == pytest.approx(
        [expected, (values - expected) ** 2 @ weights], rel=2e-5
    )
    assert forecast.quantile(1.1) == pytest.approx([level])
    for limit in (level, values[0], values[0] - 1):
        assert forecast.exceedance(limit) == pytest.approx([weights[values > limit].sum()], abs=3e-4)
    for observed in (values[0], level):
        crps = 2 * integrate.trapezoid(
            ((observed < values) - stats.norm.cdf(x)) * (values - observed) * stats.norm.pdf(x), x
        )
        assert Scored.of(forecast, np.array([observed])).crps == pytest.approx([crps], rel=1e-4)


def test_the_log_marginal_is_the_gaussian_model_of_the_logarithms():
    coords, values = stations(200)
    error, at = np.full(200, 0.1), [[50, 50], [0, 300]]
    logs = sn.fit(sn.from_arrays(coords, values, error=error), trend="linear")
    fit = sn.fit(
        sn.from_arrays(coords, np.exp(values), error=error * np.exp(values)), trend="linear", marginal="log"
    )
    assert fit.params == pytest.approx(logs.params, rel=1e-4)
    latent = logs.predict(at=at)
    np.testing.assert_allclose(
        fit.predict(at=at).prediction, np.exp(latent.prediction + latent.variance / 2), rtol=1e-3
    )


@pytest.mark.parametrize("power", [0.0, 0.5])
def test_box_cox_recovers_its_power(power):
    z = 2 + 0.8 * raster((45, 45))
    fit = sn.fit((1 + power * z) ** (1 / power) if power else np.exp(z), marginal="box-cox")
    assert fit.params["lambda"] == pytest.approx(power, abs=0.1) and "lambda" in fit.estimated


@pytest.mark.parametrize(("power", "floor", "mean"), [(0.5, 0.0, -2.0), (0.0, 0.8, 0.3)])
def test_censored_values_give_back_their_latent_field(power, floor, mean):
    z = mean + 1.5 * raster((110, 110), scale=2)
    values = np.maximum(np.maximum(1 + power * z, 0) ** (1 / power) if power else np.exp(z), floor)
    fit = sn.fit(values, marginal="censored", pairs_per_obs=1.5)
    assert (
        fit.converged
        and fit.params["floor"] == floor
        and fit.params["lambda"] == pytest.approx(power, abs=0.08)
    )
    assert fit.params["mean"] == pytest.approx(mean, abs=0.25)
    assert [fit.params[name] for name in SHAPE] == pytest.approx([2, 2.25, 0.8], rel=0.25)


def test_pair_terms_equal_the_bivariate_gaussian():
    g, below = (
        np.array([[0.3, -0.4, 0.5, 0.0, -1.0], [1.1, -0.9, -0.2, 0.7, -2.0]]),
        np.arange(5) >= np.array([[2], [1]]),
    )
    gaps = np.array([0.2, 0.05, 0.6, 0.3, 0.1])
    loglik, by_g, by_rho = pair_terms(g, below, gaps)
    for at, rho in enumerate(1 - gaps):
        both, (a, b) = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]), g[:, at]

        def given(x, rho=rho, b=b):
            return stats.norm.pdf(x) * stats.norm.cdf((b - rho * x) / np.sqrt(1 - rho**2))

        wanted = both.pdf([a, b]) if at == 0 else given(a) if at == 1 else integrate.quad(given, -10, a)[0]
        assert loglik[at] == pytest.approx(np.log(wanted))
    steps = [(np.array([[1e-6], [0]]), 0), (np.array([[0], [1e-6]]), 0), (0, -1e-6)]
    slopes = [(pair_terms(g + a, below, gaps + b)[0] - loglik) / 1e-6 for a, b in steps]
    np.testing.assert_allclose([*by_g, by_rho], slopes, rtol=1e-3, atol=1e-4)


def test_censored_neighbours_are_close_to_exact_conditioning():
    coords = np.array([[0, 0], [1, 0], [0, 1], [1.2, 1], [2, 2], [-1, 1], [2, 0], [3, 1], [-2, 0]])
    values = np.array([1, 1, 1, 1, 1.4, 1.2, 2.0, 1.7, 3.0])
    fix = {"mean": 0, "scale": 2, "sill": 1, "smoothness": 0.5, "lambda": 1}
    found = sn.fit(sn.from_arrays(coords, values), marginal="censored", fix=fix).predict(
        at=[[0.6, 0.4]], exceed=1
    )
    places = np.vstack([[0.6, 0.4], coords])
    full = matern(cdist(places, places), 2, 0.5)
    gain = full[:5, 5:] @ np.linalg.inv(full[5:, 5:])
    draws = np.random.default_rng(0).multivariate_normal(
        gain @ (values[4:] - 1), full[:5, :5] - gain @ full[5:, :5], 1_000_000
    )
    kept = draws[(draws[:, 1:] <= 0).all(axis=1), 0]
    assert found.exceed_1.item() == pytest.approx(np.mean(kept > 0), abs=0.015)
    assert found.prediction.item() == pytest.approx(1 + np.maximum(kept, 0).mean(), abs=0.01)


def test_detection_limits_need_the_censored_marginal(tmp_path):
    coords, values = stations(150)
    cells = np.where(values < -0.5, "<0.6", np.exp(values).round(3).astype(str))
    pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "value": cells}).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.raises(sn.InputError, match='marginal="censored"'):
        sn.fit(tmp_path / "a.csv")
    sn.fit(tmp_path / "a.csv", marginal="censored").save(tmp_path / "model.json")
    found = sn.predict(tmp_path / "model.json", at=coords + 0.5, quantile=0.01)
    assert found["quantile_0.01"].min() == 0.6 <= found.prediction.min()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"marginal": "log"}, "only positive values"),
        ({"marginal": "box-cox"}, "only positive values"),
        ({"marginal": "censored", "censor_below": 99}, "above the floor of 99"),
        ({"marginal": "censored", "likelihood": "conditional"}, "every value to be exact"),
        ({"censor_below": 0}, 'Use marginal="censored"'),
    ],
)
def test_values_that_a_marginal_cannot_take(options, cause):
    with pytest.raises(sn.InputError, match=cause):
        sn.fit(sn.from_arrays(*stations(60)), **options)


def test_rain(real_data):
    with xr.open_dataset(real_data("stageiv-rain.nc")) as dataset:
        (rain,) = (array[0].load() for array in dataset.data_vars.values() if array.ndim == 3)
    coords, values = np.column_stack([rain.lon.values.ravel(), rain.lat.values.ravel()]), rain.values.ravel()
    gauges = np.arange(len(values)) % 10 == 0
    fit = sn.fit(sn.from_arrays(coords[gauges], values[gauges], crs=4326), marginal="censored")
    found, rained = fit.predict(at=coords[~gauges][::3], exceed=0), values[~gauges][::3] > 0
    assert found.prediction.min() >= 0
    by_chance = (
        pd.DataFrame({"chance": found.exceed_0, "rained": rained})
        .groupby(found.exceed_0.values // 0.34)
        .mean()
    )
    np.testing.assert_allclose(by_chance.chance, by_chance.rained, atol=0.1)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("exponential", lambda x: np.exp(-x)),
        ("spherical", lambda x: np.where(x < 1, 1 - 1.5 * x + 0.5 * x**3, 0)),
    ],
)
def test_the_classical_covariances(name, shape):
    coords = stations(700)[0]
    values = np.linalg.cholesky(shape(cdist(coords, coords) / 12)) @ np.random.default_rng(2).normal(size=700)
    fit = sn.fit(sn.from_arrays(coords, values), covariance=name, likelihood="vecchia")
    assert (fit.params["scale"], fit.params["sill"]) == pytest.approx((12, 1), rel=0.35)
    lags = np.linspace(0.1, 30, 50)
    np.testing.assert_allclose(
        1 - fit.model.field.decorrelation(lags), shape(lags / fit.params["scale"]), atol=1e-12
    )
