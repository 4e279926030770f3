"""Whole fits: accuracy, invariance and hard cases."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg
from scipy.spatial.distance import pdist, squareform

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.scoring import FisherScoring
from snnpl_dask.estimate.vecchia import conditionals
from snnpl_dask.neighbours import levels
from tests.support.dense import matern
from tests.support.reference import EXACT, FIELDS, field, table


def vecchia(coords, values, **options):
    return sn.fit(sn.from_arrays(coords, values), likelihood="vecchia", **options)


def dense(coords, p):
    between = p["sill"] * squareform(matern(pdist(coords), p["scale"], p["smoothness"]))
    return between + (p["sill"] + p["nugget"]) * np.eye(len(coords))


def assert_same(fit, other):
    assert fit.pairs == other.pairs
    assert fit.loglik == pytest.approx(other.loglik, rel=1e-10)
    assert fit.params == pytest.approx(other.params, rel=1e-6)


def assert_finite(fit):
    assert np.isfinite([fit.loglik, *fit.params.values(), *(fit.stderr or {}).values()]).all()


@pytest.fixture(scope="module")
def raster():
    """Large enough to be fitted on a sample first, and with a hole."""
    axis = np.arange(80) + 0.5
    like = xr.DataArray(np.zeros((80, 80)), {"y": axis[::-1], "x": axis}, ("y", "x"))
    values = sn.simulate(like=like, fix={"mean": 5, "scale": 3, "sill": 2, "smoothness": 1.2})["value"]
    values[20:40, 10:50] = np.nan
    return values


@pytest.fixture(scope="module")
def raster_fit(raster):
    return sn.fit(raster, likelihood="vecchia")


@pytest.mark.parametrize("name", EXACT)
def test_the_estimate_is_within_a_tenth_of_the_exact_maximum(name):
    case = EXACT[name]
    coords, values = field(case["value"])
    fit = vecchia(coords, values, nugget="nugget" in case["estimates"])
    factor = np.linalg.cholesky(dense(coords, fit.params))
    z = linalg.solve_triangular(factor, values - fit.params["mean"], lower=True)
    exact = -np.log(np.diag(factor)).sum() - (z @ z + len(z) * np.log(2 * np.pi)) / 2
    assert fit.converged and not fit.warnings and fit.settings["neighbors"] == 30
    assert -1e-4 < case["loglik"] - exact < 0.1


def test_coefficients_and_their_errors_are_those_of_generalised_least_squares():
    frame = pd.DataFrame(table("fields.csv"))[:150]
    fit = sn.fit(
        frame, value="sloped", covariate="height", trend="linear", likelihood="vecchia", neighbors=149
    )
    design = np.column_stack([np.ones(150), frame[["height", "x", "y"]]])
    weighted = np.linalg.solve(dense(frame[["x", "y"]].values, fit.params), design)
    spread = np.linalg.inv(design.T @ weighted)
    found, names = fit.params | fit.coefficients, ["mean", "height", "trend_x", "trend_y"]
    np.testing.assert_allclose([found[name] for name in names], spread @ weighted.T @ frame["sloped"], 1e-7)
    np.testing.assert_allclose([fit.stderr[name] for name in names], np.sqrt(np.diag(spread)), 1e-6)


def test_a_covariate_too_rare_for_the_samples_is_still_estimated(raster):
    frame = raster.to_dataframe().dropna().reset_index()[["x", "y", "value"]]
    frame["mark"] = (frame.index == 1234).astype(float)
    frame["value"] += 3 * frame["mark"]
    fit = sn.fit(frame, value="value", covariate="mark", likelihood="vecchia")
    assert fit.converged and abs(fit.coefficients["mark"] - 3) < 3 * fit.stderr["mark"] < 1.5


@pytest.mark.parametrize("fix", [{"sill": 1.0}, {"nugget": 0.2}, {"mean": 4.0, "smoothness": 1.0}])
def test_with_fixed_parameters_the_rest_are_at_a_maximum(fix):
    coords, values = (each[:600] for each in field("noisy"))
    fit = vecchia(coords, values, fix=fix)
    assert fit.converged and fix.items() <= fit.params.items() and not fix.keys() & fit.stderr.keys()
    assert vecchia(coords, values, fix=fit.params).loglik == pytest.approx(fit.loglik, abs=1e-8)
    for name, error in fit.stderr.items():
        for shift in (-error / 50, error / 50):
            assert (
                vecchia(coords, values, fix=fit.params | {name: fit.params[name] + shift}).loglik < fit.loglik
            )


@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({"covariance": "nested"}, {"scale": 1, "smoothness": 1.5, "long_scale": 20, "long_sill": 3}),
        ({"covariance": "wendland"}, {"scale": 12, "smoothness": 1}),
        ({"anisotropic": True}, {"scale": 5, "smoothness": 1, "azimuth": 170, "ratio": 0.4}),
        ({"marginal": "sinh-arcsinh"}, {"scale": 2, "smoothness": 1, "skew": 0.5, "tail": 0.8}),
        ({"marginal": "tukey-h"}, {"scale": 2, "smoothness": 1, "tail": 0.2}),
    ],
)
def test_other_models_are_recovered_within_their_errors(raster, options, truth):
    truth = {"mean": 1, "sill": 2} | truth
    values = sn.simulate(like=raster, fix=truth, **options)["value"]
    fit = sn.fit(values, likelihood="vecchia", neighbors=15, **options)
    assert fit.converged
    assert fit.loglik > sn.fit(values, likelihood="vecchia", neighbors=15, fix=truth, **options).loglik
    for name, value in truth.items():
        found = fit.params[name]
        miss = found * np.log(found / value) if "scale" in name or "sill" in name else found - value
        assert abs(miss) < 3.5 * fit.stderr[name]
    assert fit.stderr["sill"] < truth["sill"] / 2


def test_tiles_layout_and_row_order_change_nothing(raster, raster_fit):
    assert_same(sn.fit(raster, likelihood="vecchia", tile_size=900), raster_fit)
    frame = raster.to_dataframe().dropna().reset_index()[["x", "y", "value"]].sample(frac=1, random_state=0)
    assert_same(sn.fit(frame, likelihood="vecchia", tile_size=1000), raster_fit)


def test_it_is_the_same_with_nothing_held_or_gathered(raster, raster_fit, monkeypatch):
    monkeypatch.setattr(conditionals, "MOST_HELD_BYTES", 0)
    monkeypatch.setattr(conditionals, "MOST_GATHERED", 0)
    monkeypatch.setattr(levels, "IN_MEMORY", 0)
    assert_same(sn.fit(raster, likelihood="vecchia", tile_size=2000), raster_fit)


def test_a_cluster_gives_the_same(raster, raster_fit, cluster):
    assert_same(sn.fit(raster, likelihood="vecchia", tile_size=2000), raster_fit)


def test_a_fraction_uses_that_share_whatever_the_tiles(raster, raster_fit):
    fit = sn.fit(raster, likelihood="vecchia", fraction=0.25)
    assert fit.settings["conditionals"] == pytest.approx(fit.n / 4, rel=0.1)
    assert raster_fit.settings["conditionals"] == fit.n
    assert fit.stderr["smoothness"] == pytest.approx(2 * raster_fit.stderr["smoothness"], rel=0.25)
    assert abs(fit.params["smoothness"] - 1.2) < 3 * fit.stderr["smoothness"]
    assert_same(sn.fit(raster, likelihood="vecchia", fraction=0.25, tile_size=900), fit)


def test_a_fit_that_stalls_says_so(raster, monkeypatch):
    monkeypatch.setattr(FisherScoring, "_advance", lambda *_: (None, 1.0))
    monkeypatch.setattr(FisherScoring, "one_step", lambda _, state: state.params)
    fit = sn.fit(raster, likelihood="vecchia")
    assert not fit.converged and any("did not converge" in warning for warning in fit.warnings)


def test_near_twins_are_singular_and_do_no_harm():
    coords, values = (each[:800] for each in field("smooth"))
    fit = vecchia(np.vstack([coords, coords[:10] + 1e-10]), np.concatenate([values, values[:10]]))
    assert fit.converged and any("singular" in warning for warning in fit.warnings)
    assert fit.params == pytest.approx(vecchia(coords, values).params, rel=0.15)


@pytest.mark.parametrize("fix", [{}, {"smoothness": 10, "scale": 100}, {"smoothness": 40, "scale": 1e12}])
def test_an_analytic_surface_is_singular_and_gives_numbers(fix):
    coords = field("smooth")[0][:500]
    fit = vecchia(coords, np.sin(coords[:, 0] / 30) + np.cos(coords[:, 1] / 50), fix=fix)
    assert_finite(fit)
    assert fit.converged and fit.settings["jitter"] > 0
    assert any("singular" in warning for warning in fit.warnings)


def test_pure_noise_is_reported():
    fit = vecchia(field("smooth")[0][:500], np.random.default_rng(0).normal(size=500))
    assert_finite(fit)
    assert any("almost no spatial correlation" in warning for warning in fit.warnings)


@pytest.mark.parametrize("n", [5, 31, 32, 33])
def test_few_observations(n):
    fit = vecchia(*(each[:n] for each in field("rough")))
    assert_finite(fit)
    assert fit.settings["conditionals"] == n


@pytest.mark.parametrize("n", [1, 2, 4])
def test_too_few_observations_are_refused(n):
    with pytest.raises(InputError, match="needs more data"):
        vecchia(*(each[:n] for each in field("rough")))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"stderr": "bootstrap"}, "`stderr`"),
        ({"stderr": "blocks"}, "`stderr`"),
        ({"simulator": "circulant"}, "`simulator`"),
        ({"evaluation": "pairs"}, 'evaluation="pairs"'),
        ({"pairs_per_obs": 2}, "`pairs_per_obs`"),
        ({"thinning": "bernoulli"}, 'thinning="bernoulli"'),
        ({"thinning": "none", "fraction": 0.5}, "`thinning`"),
        ({"lag_power": 1}, "`lag_power`"),
        ({"fraction": 1.5}, "share in .* of the conditionals"),
    ],
)
def test_pairwise_options_are_refused_by_name(options, named):
    with pytest.raises(InputError, match=named):
        vecchia(*field("rough"), **options)


def test_the_command_writes_a_model_that_predicts(tmp_path, capsys):
    model = tmp_path / "model.json"
    arguments = ["fit", FIELDS, "--value", "smooth", "--likelihood", "vecchia", "-o", model, "--json"]
    assert main(list(map(str, arguments))) == 0
    printed, loaded = json.loads(capsys.readouterr().out), sn.load(model)
    assert printed["stderr"].keys() == {"mean", "scale", "sill", "smoothness"}
    assert (loaded.params, loaded.stderr) == (printed["params"], printed["stderr"])
    coords, values = field("smooth")
    kriged = sn.predict(
        loaded, sn.from_arrays(coords[200:], values[200:]), at=coords[:200], krige_neighbors=30
    )
    standardised = (kriged["prediction"].values - values[:200]) / np.sqrt(kriged["variance"].values)
    assert standardised.std() == pytest.approx(1, abs=0.15)
