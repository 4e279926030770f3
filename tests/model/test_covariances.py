from pathlib import Path

import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.errors import InputError
from snnpl_dask.model.covariances import COVARIANCES
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from tests.support.dense import matern


def field(covariance="matern", **params):
    family = Family.named(covariance)
    return Field(family, family.completed(params))


@pytest.mark.parametrize("smoothness", [0.02, 0.3, 0.5, 1, 1.5, 2.7, 10, 50])
def test_matern_equals_the_bessel_form(smoothness):
    lags = np.geomspace(1e-2, 300, 200)
    ours = field(scale=2, sill=3, smoothness=smoothness).decorrelation(lags)
    np.testing.assert_allclose(ours, 1 - matern(lags, 2, smoothness), atol=2e-13)


def test_matern_keeps_its_digits_at_tiny_lags():
    x = np.geomspace(1e-12, 1e-5, 30)
    exponential = field(scale=1, sill=1, smoothness=0.5).decorrelation(x)
    np.testing.assert_allclose(exponential, -np.expm1(-x), rtol=1e-13)
    smooth = field(scale=1, sill=1, smoothness=1.5).decorrelation(x)
    np.testing.assert_allclose(smooth, x**2 / 2 - x**3 / 3 + x**4 / 8, rtol=1e-13)


@pytest.mark.parametrize(("kappa", "q"), [(0.2, 1.7), (0.7, 4), (1, 4), (2.3, 9)])
def test_wendland_equals_the_hypergeometric_form(kappa, q):
    x = np.linspace(0.01, 0.999, 100)
    gamma = special.gamma
    factor = (
        gamma(kappa) * gamma(2 * kappa + q + 1) / (gamma(2 * kappa) * gamma(kappa + q + 1) * 2 ** (q + 1))
    )
    expected = (
        factor * (1 - x**2) ** (kappa + q) * special.hyp2f1(q / 2, (q + 1) / 2, kappa + q + 1, 1 - x**2)
    )
    ours = field("wendland", scale=5, sill=2, smoothness=kappa, power=q)
    np.testing.assert_allclose(ours.decorrelation(5 * x), 1 - expected, atol=1e-11)
    assert ours.decorrelation(np.array([5.0, 50.0])).tolist() == [1, 1]


def test_wendland_keeps_its_digits_at_tiny_lags():
    x = np.geomspace(1e-9, 1e-5, 20)
    ours = field("wendland", scale=1, sill=1, smoothness=1).decorrelation(x)
    np.testing.assert_allclose(ours, 15 * x**2 - 40 * x**3 + 45 * x**4, rtol=1e-10)


def test_wendland_refuses_an_invalid_power():
    with pytest.raises(InputError, match=r"smoothness \+ 1.5"):
        field("wendland", scale=1, sill=1, smoothness=3)


def test_nested_is_the_sum_of_its_parts():
    lags = np.geomspace(0.1, 500, 50)
    ours = field("nested", scale=2, sill=1, smoothness=1.2, long_scale=80, long_sill=3, nugget=1)
    expected = (matern(lags, 2, 1.2) + 3 * np.exp(-lags / 80)) / 5
    np.testing.assert_allclose(1 - ours.decorrelation(lags), expected, atol=1e-13)


def typical(name):
    parameters = COVARIANCES[name].parameters
    return field(name, nugget=0.1, **{each.name: each.starts[-1] for each in parameters})


@pytest.mark.parametrize("name", COVARIANCES)
def test_every_covariance_is_positive_definite(name):
    coords = np.random.default_rng(0).uniform(0, 5, (150, 2))
    lags = np.linalg.norm(coords[:, None] - coords, axis=2) + np.eye(150)
    model = typical(name)
    correlation = 1 - model.decorrelation(lags.ravel()).reshape(lags.shape) * (1 - np.eye(150))
    assert np.linalg.eigvalsh(correlation).min() > 0.999 * 0.1 / model.variance


@pytest.mark.parametrize("name", COVARIANCES)
def test_the_table_equals_the_function_and_its_slopes(name):
    model = typical(name)
    names = [each.name for each in COVARIANCES[name].parameters] + ["nugget"]
    lags = np.exp(np.random.default_rng(1).uniform(np.log(1e-6), np.log(100), 2000))
    table = model.table(1e-6, 100, names)
    np.testing.assert_allclose(table(lags**2), model.decorrelation(lags), rtol=1e-10)
    for row, changed in enumerate(names, start=1):
        step = 1e-4 * model.params[changed]
        above, below = (
            Field(model.family, {**model.params, changed: model.params[changed] + shift}).decorrelation(lags)
            for shift in (step, -step)
        )
        np.testing.assert_allclose(table(lags**2, row), (above - below) / (2 * step), atol=1e-7)


def test_the_practical_range_of_an_exponential_is_three_scales():
    assert field(scale=7, sill=2, smoothness=0.5, nugget=1).practical_range == pytest.approx(7 * np.log(20))


def test_the_manuals_new_covariance_fits_and_predicts(monkeypatch):
    page = (Path(__file__).resolve().parents[2] / "docs" / "contributing.md").read_text(encoding="utf-8")
    example = {}
    exec(page.split("```python")[1].split("```")[0], example)
    monkeypatch.setitem(COVARIANCES, "cauchy", example["Cauchy"]())
    rng = np.random.default_rng(2)
    coords = rng.uniform(0, 60, (1500, 2))
    values = np.linalg.cholesky(1 / (1 + cdist(coords, coords) ** 2)) @ rng.standard_normal(1500)
    data = sn.from_arrays(coords, values)
    fit = sn.fit(data, covariance="cauchy", thinning="none")
    assert (fit.params["scale"], fit.params["decay"]) == pytest.approx((1, 1), rel=0.35)
    np.testing.assert_allclose(sn.predict(fit, data, at=coords[:5])["prediction"], values[:5], atol=1e-6)
