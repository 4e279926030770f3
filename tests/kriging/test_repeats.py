"""Repeated measurements at one place tell the noise."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.data.points import concatenate
from snnpl_dask.io import tiling
from tests.support.dense import matern
from tests.support.fields import CASES, stations

SD = 0.3
VECCHIA = {"nugget": True, "likelihood": "vecchia", "no_check": True}
COORDS, FIELD = stations(200, scale=12, smoothness=1.5)


def measured(seed=0, most=5, sd=SD):
    """From one to `most` noisy values at each station."""
    rng = np.random.default_rng(seed)
    at = rng.permutation(np.repeat(np.arange(200), rng.integers(1, most + 1, 200)))
    return pd.DataFrame({"x": COORDS[at, 0], "y": COORDS[at, 1], "value": rng.normal(FIELD[at], sd)})


def coverage(fit, new):
    found = fit.predict(at=new[["x", "y"]], quantile=[0.025, 0.975], krige_neighbors=30)
    low, high = (found[name].to_numpy() for name in found.data_vars if name.startswith("q"))
    return np.mean((low < new.value.to_numpy()) & (new.value.to_numpy() < high))


@pytest.mark.parametrize("route", ["memory", "disk", "store", "store from disk", "mosaic", "two stores"])
def test_every_route_keeps_the_scatter_and_the_checksum_of_the_means(route, tmp_path, monkeypatch):
    rows = measured().assign(value=lambda rows: np.exp(rows.value).round(6))
    rows = pd.concat([rows[rows.x < 50], rows[rows.x >= 50].drop_duplicates(["x", "y"])])
    rows.to_csv(path := tmp_path / "a.csv", index=False)
    if "disk" in route:
        monkeypatch.setattr(tiling, "MEMORY_ROWS", 50)
    parts = {"mosaic": [rows[rows.x < 50], rows[rows.x >= 50]], "two stores": [rows[::2], rows[1::2]]}
    if route in parts:
        path = [tmp_path / "first.zarr", tmp_path / "second.zarr"]
        for part, store in zip(parts[route], path, strict=True):
            sn.ingest(part, store)
    if route not in ("memory", "disk"):
        sn.ingest(path, path := tmp_path / "a.zarr", tile_size=64)
    data = sn.open(path, tile_size=64)
    points = concatenate(list(map(data.read, data.tiles)))
    groups = rows.assign(log=np.log(rows.value)).groupby(["x", "y"])
    wanted = {"repeats": groups.size() - 1, "scatter": groups.value.std(), "log_scatter": groups.log.std()}
    for name in list(wanted)[: 2 if route == "two stores" else 3]:  # a store keeps no mean of logarithms
        found = points.attributes[name][np.argsort(points.coords[:, 0])]
        np.testing.assert_allclose(found, wanted[name].fillna(0), atol=1e-9)
    assert data.summary.checksum == sn.from_arrays(points.coords, points.values).summary.checksum


@pytest.mark.parametrize(
    "options",
    [
        {"auto": True},
        {"nugget": True},
        VECCHIA | {"covariance": "exponential"},
        VECCHIA | {"local": "all"},
        VECCHIA | {"marginal": "sinh-arcsinh"},
    ],
    ids=str,
)
def test_new_measurements_at_known_places_are_covered(options):
    fit = sn.fit(measured(), **options)
    assert fit.model.noise**0.5 == pytest.approx(SD, rel=0.15)
    assert 0.92 < coverage(fit, measured(1)) < 0.99
    assert "the noise has an SD" in repr(fit)


@pytest.mark.parametrize("marginal", ["log", "box-cox"])
def test_the_noise_of_skewed_values_is_that_of_their_logarithms(marginal):
    rows, new = (measured(seed, sd=0.8).assign(value=lambda rows: np.exp(rows.value)) for seed in (0, 1))
    fit = sn.fit(rows, marginal=marginal, **VECCHIA)
    assert fit.model.noise**0.5 == pytest.approx(0.8, rel=0.1)
    medians = fit.predict(at=COORDS, quantile=0.5)
    # The logarithms of the means are 0.17 too high.
    assert abs(np.mean(np.log(medians[list(medians.data_vars)[-1]]) - FIELD)) < 0.08
    assert 0.92 < coverage(fit, new) < 0.98


def test_kriging_from_the_means_equals_dense_kriging_from_every_row(tmp_path):
    (rows := measured()).to_csv(tmp_path / "a.csv", index=False)
    sn.fit(tmp_path / "a.csv", **VECCHIA).save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 4
    fit, targets = sn.load(tmp_path / "model.json"), np.vstack([COORDS[:5], COORDS[:5] + 3])
    params, places = fit.params, rows[["x", "y"]].to_numpy()
    lags = cdist(places, places)
    within, across = (
        params["sill"] * matern(each, params["scale"], params["smoothness"])
        for each in (lags, cdist(places, targets))
    )
    within += (params["nugget"] - fit.model.noise) * (lags == 0) + fit.model.noise * np.eye(len(rows))
    weights = np.linalg.solve(within, across)
    found = fit.predict(at=targets, krige_neighbors=200)
    wanted = params["mean"] + (rows.value.to_numpy() - params["mean"]) @ weights
    np.testing.assert_allclose(found.prediction, wanted, atol=1e-6)
    variances = params["sill"] + params["nugget"] - (weights * across).sum(axis=0)
    np.testing.assert_allclose(found.variance, variances, atol=1e-6)


def test_conditional_fields_agree_with_kriging_and_both_ignore_the_tiles():
    rows = measured().assign(h=lambda rows: np.sin(rows.x / 9) + np.cos(7 * rows.y))
    options = VECCHIA | {"value": "value", "covariate": "h", "kriging": "universal"}
    fit, at = sn.fit(rows, **options), {"at": rows.drop_duplicates("x")[:6], "krige_neighbors": 20}
    found, tiled = fit.predict(**at), sn.fit(rows, tile_size=40, **options).predict(**at)
    np.testing.assert_allclose(tiled.variance, found.variance, rtol=1e-4)
    fields = sn.simulate(fit, rows, conditional=True, stack=True, realizations=2000, **at)["value"]
    np.testing.assert_allclose(fields.mean("realization"), found.prediction, atol=0.04)
    np.testing.assert_allclose(fields.var("realization"), found.variance, rtol=0.12)


def test_censored_values_get_the_noise_too():
    rows, new = (measured(seed).assign(value=lambda rows: np.maximum(rows.value + 1, 0)) for seed in (0, 1))
    fit = sn.fit(rows, marginal="censored", nugget=True, no_check=True)
    assert 0.9 < coverage(fit, new[new.value > 0.5]) < 0.995


def test_held_out_means_are_scored_as_means():
    scores = sn.validate(measured(most=12), test=measured(1, most=12), **VECCHIA)["scores"]
    assert 0.9 < scores["coverage"] < 0.99 and 0.4 < scores["coverage_50"] < 0.62


def test_a_plain_fit_uses_the_means_and_gives_a_tip():
    fit, merged = sn.fit(measured()), sn.fit(measured().groupby(["x", "y"], as_index=False).mean())
    assert fit.params == pytest.approx(merged.params, rel=1e-4)
    assert "tell the model the noise" in " ".join(fit.notes)


def test_copies_of_rows_say_nothing_of_noise():
    once, rows = measured(most=1), measured()
    assert sn.fit(pd.concat([once, once[:80]]), **VECCHIA).params == pytest.approx(
        sn.fit(once, **VECCHIA).params
    )
    twice = sn.fit(pd.concat([rows, rows]), **VECCHIA)
    assert twice.params == pytest.approx(sn.fit(rows, **VECCHIA).params, rel=1e-4)


def test_the_poles_and_the_edge_of_a_global_table_say_nothing_of_noise():
    lon, lat = (each.ravel() for each in np.meshgrid(np.arange(-180, 181, 20), np.arange(-90, 91, 20)))
    values = np.cos(np.radians(lon)) + np.random.default_rng(0).normal(0, 0.1, len(lon))
    assert not sn.fit(pd.DataFrame({"lon": lon, "lat": lat, "value": values}), **VECCHIA).model.noise


@pytest.mark.parametrize(("stated", "rest"), [(SD, 0), (0.1, (SD**2 - 0.1**2) ** 0.5)])
def test_only_what_stated_errors_do_not_explain_is_added(stated, rest):
    fit = sn.fit(measured().assign(sd=stated), value="value", error="sd", **VECCHIA)
    assert fit.model.noise**0.5 == pytest.approx(rest, rel=0.1)


def test_one_blunder_among_the_repeats_is_not_taken_for_noise():
    rows, once = measured(), measured(most=1, sd=0.01)
    rows = pd.concat([rows, rows[:1].assign(value=12)])
    assert sn.fit(rows, **VECCHIA).model.noise ** 0.5 == pytest.approx(SD, rel=0.1)
    pair = pd.concat(
        [once[1:], once[:1].assign(value=once.value[0] + 5), once[:1].assign(value=once.value[0] - 5)]
    )
    fit = sn.fit(pair, **VECCHIA)
    assert fit.params == pytest.approx(sn.fit(once, **VECCHIA).params, rel=1e-4)
    assert "not noise alone" in " ".join(fit.warnings)


def test_a_series_read_without_its_times_keeps_the_map_of_its_means():
    once = measured(most=1, sd=0.01)
    rows = pd.concat([once.assign(value=once.value + season) for season in (-3, -1, 1, 3)])
    fit = sn.fit(rows, **VECCHIA)
    found, wanted = (each.predict(at=COORDS[:20] + 1) for each in (fit, sn.fit(once, **VECCHIA)))
    np.testing.assert_allclose(found.prediction, wanted.prediction, atol=1e-3)
    assert found.variance.min() > 4.9 and "not noise alone" in " ".join(fit.warnings)


def test_repeats_at_one_place_and_time():
    days = [
        measured(day, 3).assign(value=lambda rows, day=day: rows.value + day, day=day) for day in range(4)
    ]
    fit = sn.fit(pd.concat(days).query("x < 40"), time="day", time_model="separable", **VECCHIA)
    assert fit.model.noise**0.5 == pytest.approx(SD, rel=0.15)
    assert fit.predict(at=days[1].query("x < 40")[["x", "y", "day"]]).variance.min() > 0.8 * SD**2


def test_repeats_of_the_first_of_two_variables():
    second = pd.DataFrame({"x": COORDS[:, 0], "y": COORDS[:, 1]})
    second["other"] = np.random.default_rng(3).normal(3 * FIELD, 0.3)
    fit = sn.fit(measured().query("x < 60"), secondary=second, **VECCHIA)
    assert fit.model.noise**0.5 == pytest.approx(SD, rel=0.15)
    assert 0.92 < coverage(fit, measured(1)) < 0.99


def test_a_stored_model_with_noise_predicts_as_it_did():
    folder = CASES.with_name("model-v4")
    rows = pd.read_csv(folder / "repeats.csv")
    found = sn.predict(folder / "repeats.json", rows, at=rows[["x", "y"]][:1])
    assert (found.prediction.item(), found.variance.item()) == pytest.approx((-0.718401983, 0.123059797))
