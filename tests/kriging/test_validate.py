"""`validate`, and the calibration of every model."""

import json

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer
from scipy import stats

import snnpl_dask as sn
from pipelines import gaps
from pipelines.benchmarks import fields
from pipelines.benchmarks.models import MODELS
from snnpl_dask.cli.main import main
from snnpl_dask.data.sampling import draw_exactly
from tests.support.inputs import as_frame, rough_field, write_raster
from tests.support.reference import FIELDS

QUICK = {"value": "rough", "krige_neighbors": 20}


def first_five(result):
    return {name: result["scores"][name] for name in ("mae", "rmse", "crps", "coverage", "interval_score")}


def flat(result):
    return np.hstack(list(result["scores"].values())).tolist()


def test_the_command_scores_what_fit_and_predict_give(tmp_path, capsys):
    frame, train, test = pd.read_csv(FIELDS), tmp_path / "train.csv", tmp_path / "test.csv"
    frame[:1500].to_csv(train, index=False)
    frame[1500:].to_csv(test, index=False)
    assert main(["validate", str(train), "--value", "rough", "--test", str(test), "--json"]) == 0
    printed, fit = json.loads(capsys.readouterr().out), sn.fit(train, value="rough")
    kriged = sn.predict(fit, at=test)
    errors, sd = (
        frame["rough"].values[1500:] - kriged["prediction"].values,
        np.sqrt(kriged["variance"].values),
    )
    z, half = errors / sd, stats.norm.ppf(0.975) * sd
    assert (printed["n_test"], printed["fit"]["params"]) == (500, fit.params)
    assert first_five(printed) == pytest.approx(
        {
            "mae": np.abs(errors).mean(),
            "rmse": np.sqrt(np.mean(errors**2)),
            "crps": np.mean(sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)),
            "coverage": np.mean(np.abs(errors) <= half),
            "interval_score": np.mean(2 * half + 40 * np.maximum(np.abs(errors) - half, 0)),
        }
    )
    assert printed["pit"] == np.histogram(stats.norm.cdf(z), 100, (0, 1))[0].tolist()


def test_the_holdout_is_exact_and_depends_on_the_seed_alone():
    shuffled = pd.read_csv(FIELDS).sample(frac=1, random_state=0)
    first, again, other = (
        sn.validate(data, holdout=0.3, **QUICK, **options)
        for data, options in [(FIELDS, {}), (shuffled, {"tile_size": 70}), (FIELDS, {"seed": 1})]
    )
    assert (first["n_test"], first["fit"]["n"], sum(first["pit"])) == (600, 1400, 600)
    assert flat(again) == pytest.approx(flat(first), rel=1e-6)
    assert flat(other) != pytest.approx(flat(first), rel=1e-3)


def test_held_out_values_reach_neither_the_trend_nor_the_covariance():
    frame = pd.read_csv(FIELDS)[["x", "y", "rough"]]
    options = {"holdout": 0.2, "trend": "spline", "trend_size": 12, **QUICK}
    before = sn.validate(frame, **options)
    frame["rough"] += 1000 * draw_exactly(sn.open(frame), 400, 0, "holdout").contains(
        frame[["x", "y"]].to_numpy().copy()
    )
    after = sn.validate(frame, **options)
    assert after["fit"]["params"] == before["fit"]["params"]
    assert after["scores"]["mae"] == pytest.approx(1000, abs=1)


def test_test_data_is_brought_into_the_crs_and_window_of_the_fit(tmp_path):
    field, options = rough_field(), {"bbox": (10, 44, 16, 50), "krige_neighbors": 9}
    hidden = np.random.default_rng(0).random(field.shape) < 0.2
    train = write_raster(tmp_path / "train.tif", np.where(hidden, np.nan, field))
    test = as_frame(np.where(hidden, field, np.nan))
    test["lon"] += 0.013  # so that no two distances are equal
    x, y = Transformer.from_crs(4326, 32633, always_xy=True).transform(test["lon"], test["lat"])
    projected = sn.from_arrays(np.column_stack([x, y]), test["temp"], crs="EPSG:32633")
    plain, moved = (sn.validate(train, test=each, **options) for each in (test, projected))
    assert plain["n_test"] == moved["n_test"] == (test["lon"] < 16).sum()
    assert first_five(moved) == pytest.approx(first_five(plain))


def test_testing_on_the_fitted_locations_draws_a_warning():
    result = sn.validate(FIELDS, test=FIELDS, **QUICK)
    assert "2,000 of the 2,000 test values" in result["warnings"][-1]
    assert first_five(result) == pytest.approx(dict.fromkeys(first_five(result), 0) | {"coverage": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of"),
        ({"holdout": 0.1, "test": FIELDS}, "exactly one of"),
        ({"holdout": 10}, "a share in"),
        ({"holdout": float("nan")}, "finite"),
        ({"holdout": 1e-5}, "nothing to test"),
        ({"holdout": 0.99999}, "nothing to fit"),
        ({"test": pd.DataFrame({"x": [1], "y": [2], "other": [3]})}, "rough"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sn.InputError, match=message):
        sn.validate(FIELDS, value="rough", **options)


def simulated(name):
    model, truth, _ = MODELS[name]
    truth = {key: value / 3 if key.endswith("scale") else value for key, value in truth.items()}
    return fields.raster(250, fix=truth, **model), model


@pytest.mark.parametrize("name", MODELS)
def test_intervals_cover_95_percent(name):
    field, model = simulated(name)
    likelihood = name if name == "conditional" else "marginal"
    result = sn.validate(field, holdout=0.1, krige_neighbors=40, likelihood=likelihood, **model)
    assert 0.935 < result["scores"]["coverage"] < 0.965
    deciles = np.reshape(result["pit"], (10, 10)).sum(axis=1) / result["n_test"]
    assert deciles == pytest.approx(0.1, abs=0.015)
    if "marginal" in model:
        gaussian = sn.validate(field, holdout=0.1, krige_neighbors=40)
        assert result["scores"]["crps"] < 0.99 * gaussian["scores"]["crps"]


def test_the_papers_analysis_on_nclimgrid(real_data):
    result = sn.validate(real_data("nclimgrid-tavg-189501.tif"), holdout=0.1, trend="spline")
    scores = result["scores"]
    assert result["n_test"] == 46_976
    assert scores["rmse"] <= 0.18 and scores["crps"] <= 0.082 and 0.93 <= scores["coverage"] <= 0.97


def test_nested_fills_clouds_best_on_nclimgrid(real_data, tmp_path):
    cloudy, hidden = gaps.cut(real_data("nclimgrid-tavg-189501.tif"), tmp_path, seed=0)
    some = sn.open(hidden, sample=5000)
    matern, nested = (
        sn.validate(cloudy, test=some, covariance=name)["scores"] for name in ("matern", "nested")
    )
    assert sn.open(hidden).n == pytest.approx(0.3 * 469_758, abs=1)
    assert nested["rmse"] < 0.9 * matern["rmse"] and 0.9 <= nested["coverage"] <= 0.98
