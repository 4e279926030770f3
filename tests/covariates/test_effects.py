"""Shrunk and smooth effects equal dense algebra, predict better than free slopes, and survive a model file."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import snnpl_dask as sn
from snnpl_dask.data.points import Points
from snnpl_dask.estimate import effects
from snnpl_dask.modelling.problem_setup import metric_for
from tests.properties.test_combinations import READ, data_for, whole


def table(n, seed, bend=0.0, slope=1.0, noise=0):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 100, (2, n))
    a, b = rng.normal(size=(2, n))
    value = np.sin(x / 15) + np.cos(y / 20) + slope * a + bend * np.sin(2 * b) + 0.3 * rng.normal(size=n)
    more = {f"noise{at}": rng.normal(size=n) for at in range(noise)}
    return pd.DataFrame({"x": x, "y": y, "value": value, "a": a, "b": b, **more})


def fitted(rows, kind, **options):
    plain = {"likelihood": "vecchia", "nugget": True, "covariance": "exponential", "no_check": True}
    return sn.fit(rows, covariate="*", covariate_effects=kind, **plain | options)


def errors(fit, rows):
    found = fit.predict(at=rows.drop(columns="value"))
    return found.prediction.values - rows.value.values, np.sqrt(found.variance.values)


def rmse(fit, rows):
    return np.sqrt(np.mean(errors(fit, rows)[0] ** 2))


def matern(first, second):
    lags = cdist(first, second)
    return (1 + lags) * np.exp(-lags)


def test_the_likelihood_and_its_gradient_equal_dense_algebra():
    rng = np.random.default_rng(0)
    z, x, y, noise = rng.normal(size=(30, 5)), rng.normal(size=(30, 2)), rng.normal(size=30), rng.random(30)
    apart, logs = cdist(z[:, :3], z[:, :3]), rng.normal(-1, 0.5, 10)

    def dense(logs):
        nugget, sill, rate, common, first, second, smooth, space, *rates = np.exp(logs)
        scaled = z * [space, space, space, *rates]
        slopes = common * (x * [first, second]) @ x.T
        rest = 10 + np.diag(nugget + noise) + sill * np.exp(-rate * apart)
        return multivariate_normal(cov=rest + slopes + smooth * matern(scaled, scaled)).logpdf(y)

    value, gradient = effects._likelihood(logs, effects._Sample(z, x, y, noise), apart)
    assert value - 15 * np.log(2 * np.pi) == pytest.approx(dense(logs))
    differences = [(dense(logs + step) - dense(logs - step)) / 2e-5 for step in 1e-5 * np.eye(10)]
    assert gradient == pytest.approx(differences, abs=1e-5)


def test_the_trend_plus_its_kriged_residuals_is_the_whole_process_kriged():
    rows = table(90, 1, bend=1).to_numpy()
    every = Points.of(rows[:, :2], rows[:, 2], rows[:, 3:])
    seen, metric = every.take(slice(80)), metric_for(sn.from_arrays(rows[:, :2], rows[:, 2]), None)[0]
    slopes, smooth, tuning = effects.fit_effects(seen, metric, smooth=True)
    terms, z = effects._Terms.of(np.array(tuning), 2), smooth.scaling(every.coords, every.covariates)
    centred, y = every.covariates - seen.covariates.mean(axis=0), seen.values - seen.values.mean()
    x = centred / seen.covariates.std(axis=0)
    spatial = 10 + terms.sill * np.exp(-terms.rate * cdist(z[:, :3], z[:, :3]))
    whole = spatial + (x * terms.slopes) @ x.T + terms.smooth * matern(z * terms.rates, z * terms.rates)

    def kriged(covariance, nugget, values):
        return covariance[80:, :80] @ np.linalg.solve(covariance[:80, :80] + nugget * np.eye(80), values)

    trend = centred @ slopes + smooth.without_own(every)
    rest = kriged(spatial, terms.nugget + smooth.own * terms.smooth, y - trend[:80])
    assert trend[80:] + rest == pytest.approx(kriged(whole, terms.nugget, y), abs=1e-5)


def test_shrinking_spares_a_small_table_its_noise_covariates():
    rows, new = table(60, 2, noise=20), table(300, 3, noise=20)
    fit = fitted(rows, "shrunk")
    assert rmse(fit, new) < 0.92 * rmse(fitted(rows, "linear"), new)
    assert fit.importance["a"] > 0.95
    assert sum(fit.importance.values()) == pytest.approx(1)


@pytest.mark.parametrize("kind", ["linear", "shrunk"])
def test_covariates_that_add_nothing_are_said_to(kind):
    fit = fitted(table(150, 4, slope=0, noise=6), kind)
    assert set(fit.importance.values()) == {0}
    assert "covariates add nothing" in repr(fit)


def test_smooth_effects_find_a_bend_with_honest_intervals_and_an_honest_check():
    rows, new = table(250, 5, bend=1.5), table(600, 6, bend=1.5)
    fit = fitted(rows, "smooth", no_check=False)
    misses, sds = errors(fit, new)
    assert rmse(fit, new) < 0.6 * rmse(fitted(rows, "shrunk"), new)
    assert 0.9 < np.mean(abs(misses) < 1.96 * sds) < 0.99
    assert fit.check["rmse"] == pytest.approx(rmse(fit, new), rel=0.2)
    assert fit.importance["b"] > 0.3


def test_a_power_is_estimated_beside_redundant_covariates():
    rows = table(60, 12).eval("value = exp(value / 2)")
    both, plain = (fitted(each, "linear", marginal="box-cox") for each in (rows.assign(c=rows.a, d=1), rows))
    assert both.params["lambda"] == pytest.approx(plain.params["lambda"], abs=0.02)  # the search's tolerance


def test_effects_stay_level_beyond_the_data_and_a_given_slope_is_kept():
    rows = table(80, 7, bend=1)
    fit = fitted(rows, "smooth", fix={"b": 0.25}, kriging="universal")
    targets = pd.DataFrame({"x": 50.0, "y": 50.0, "a": [rows.a.max(), 1e3], "b": 0.0})
    edge, beyond = fit.predict(at=targets).prediction.values
    assert (beyond, fit.coefficients["b"]) == (pytest.approx(edge), 0.25)


def test_a_saved_model_predicts_the_same_whatever_the_order_and_the_tiles(tmp_path):
    rows, new, path = table(120, 8, bend=1), table(20, 9), tmp_path / "model.json"
    rows[::-1].to_csv(tmp_path / "rows.csv", index=False)
    fitted(tmp_path / "rows.csv", "smooth", tile_size=32).save(path)
    fit, loaded = fitted(rows, "smooth"), sn.load(path)
    assert errors(loaded, new)[0] == pytest.approx(errors(fit, new)[0], abs=1e-4)
    assert loaded.importance == pytest.approx(fit.importance, abs=1e-4)
    content = json.loads(path.read_text())
    assert content["format_version"] == 4
    content["model"]["effects"]["smooth"]["weights"].pop()
    path.write_text(json.dumps(content))
    with pytest.raises(sn.InputError, match="is damaged"):
        sn.load(path)


def test_a_map_chooses_smooth_effects_and_ranks_the_covariates(tmp_path):
    new = table(200, 11, bend=1.5)
    rows = table(150, 10, bend=1.5).rename(columns={"a": "<a>"})
    targets = new.drop(columns="value").rename(columns={"a": "<a>"})
    made = sn.map(rows, covariate="*", at=targets, output=tmp_path / "map.csv")
    found = pd.read_csv(tmp_path / "map.csv").prediction
    assert made["fit"]["settings"]["covariate_effects"] == "smooth"
    assert made["scores"]["rmse"] == pytest.approx(np.sqrt(np.mean((found - new.value) ** 2)), rel=0.3)
    page = (tmp_path / "map.report.html").read_text(encoding="utf-8")
    assert "<h2>Covariates</h2>" in page
    assert "&lt;a&gt;" in page
    assert "<a>" not in page
    in_memory = sn.map(rows, covariate="*", at=targets)
    assert in_memory.prediction.values == pytest.approx(found, abs=1e-4)
    assert in_memory.attrs["verdict"].splitlines() == made["verdict"]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("points", {"error": "sd", "marginal": "log", "trend": "linear", "local": "variance"}),
        ("points", {"secondary": "other"}),
        ("grid", {"stderr": "bootstrap", "nugget": True, "kriging": "universal"}),
        ("series", {"covariate_effects": "shrunk"}),
    ],
)
def test_effects_work_with_other_options(kind, options):
    fit = sn.fit(
        data_for(kind, {"covariate": "height", **options}),
        **{"covariate_effects": "smooth", "replicates": 10}
        | {name: value for name, value in options.items() if name not in READ},
    )
    given = whole(kind)
    where = {"fill": True} if kind == "grid" else {"at": given[given.z.isna()].drop(columns="z")}
    assert fit.model.trend.tuning
    assert 0.5 < np.nanmedian(fit.predict(**where, krige_neighbors=20).prediction) < 5


def test_conditional_fields_average_to_the_prediction_of_smooth_effects():
    rows, targets = table(100, 13, bend=1.5), table(15, 14).drop(columns="value")
    fit = fitted(rows, "smooth")
    fields = sn.simulate(fit, rows, at=targets, conditional=True, realizations=200, stack=True).value
    expected = fit.predict(at=targets)
    means = fields.mean([dim for dim in fields.dims if fields.sizes[dim] == 200]).values
    assert (abs(means - expected.prediction.values) < 4 * np.sqrt(expected.variance.values / 200)).all()
