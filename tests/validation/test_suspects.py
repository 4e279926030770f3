"""Suspects are named, steer nothing under --auto, and are dropped only when asked."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage, stats
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.errors import InputError
from snnpl_dask.validation import suspects

SPOTS = np.array([[10.0, 10.0], [50.0, 60.0], [90.0, 20.0]])


def table(n=120, seed=0, skewed=False):
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, 100, (n, 2))
    field = np.linalg.cholesky(np.exp(-cdist(coords, coords) / 30) + 0.05 * np.eye(n)) @ rng.normal(size=n)
    values = np.exp(1.2 * field) if skewed else 15 + 3 * field
    return pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "value": values})


def changed(frame, row, value):
    return frame.assign(value=frame["value"].mask(frame.index == row, value))


def raster(side, seed=0):
    cells = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), 3)
    cells = cells / cells.std() + np.random.default_rng(seed + 1).normal(0, 0.1, cells.shape)
    return xr.DataArray(cells, {"y": np.arange(side) + 0.5, "x": np.arange(side) + 0.5})


def test_a_plain_fit_names_the_line_and_keeps_the_value(tmp_path):
    clean = table()
    changed(clean, 40, 60.0).to_csv(tmp_path / "t.csv", index=False)
    lines = (tmp_path / "t.csv").read_text().splitlines()
    lines[5:5] = ["", "1,2,"]  # rows that give no observation still count
    (tmp_path / "t.csv").write_text("\n".join(lines))
    fit = sn.fit(tmp_path / "t.csv")
    (found,) = fit.to_dict()["suspects"]
    assert lines[found["row"] - 1].endswith(",60.0")
    assert [found[key] for key in ("x", "y", "value")] == pytest.approx([*clean.iloc[40][["x", "y"]], 60])
    assert found["expected"] == pytest.approx(clean["value"][40], abs=4)
    assert any(f"row {found['row']}" in warning for warning in fit.warnings)
    assert fit.n == 120
    assert fit.check["rmse"] > 2 * sn.fit(tmp_path / "t.csv", outliers="drop").check["rmse"]
    assert sn.fit(clean).suspects == []


def test_auto_gives_the_model_of_the_other_values_and_maps_the_suspect(tmp_path):
    clean = table()
    changed(clean, 40, 600.0).to_csv(tmp_path / "t.csv", index=False)
    fit, without = sn.fit(tmp_path / "t.csv", auto=True), sn.fit(clean.drop(40), auto=True)
    assert fit.params == pytest.approx(without.params, rel=1e-3)
    fit.save(tmp_path / "m.json")
    assert sn.load(tmp_path / "m.json").suspects == fit.suspects
    assert sn.predict(tmp_path / "m.json", at=clean[["x", "y"]].to_numpy()[[40]]).prediction.item() > 100


@pytest.mark.parametrize("skewed", [False, True])
def test_a_kept_suspect_shows_at_its_place_and_moves_nothing_beyond_its_neighbours(skewed):
    clean = table(skewed=skewed)
    wild, place = changed(clean, 40, 15_000.0), clean.loc[[40], ["x", "y"]].values
    spots = np.vstack([place + 0.1, np.random.default_rng(0).uniform(0, 100, (300, 2))])
    kept, dropped = (sn.fit(wild, auto=True, outliers=each).predict(at=spots) for each in ("keep", "drop"))
    shifts = np.abs(kept.prediction - dropped.prediction) / np.sqrt(dropped.variance)
    far = cdist(spots, place)[:, 0] > np.sort(cdist(clean[["x", "y"]], place)[:, 0])[8]
    assert kept.prediction[0] > 10_000 and far.sum() > 250 and shifts[far].max() < 0.1


def test_a_model_that_dropped_a_suspect_drops_it_again(tmp_path):
    clean, model = table(), tmp_path / "m.json"
    changed(clean, 40, 600.0).to_csv(tmp_path / "t.csv", index=False)
    sn.fit(tmp_path / "t.csv", outliers="drop", nugget=True).save(model)
    without, at = sn.fit(clean.drop(40), nugget=True), clean[["x", "y"]].to_numpy()[[40]] + 0.1
    assert json.loads(model.read_text())["format_version"] == 4
    assert sn.load(model).n == 119
    np.testing.assert_allclose(
        sn.predict(model, at=at).prediction, without.predict(at=at).prediction, rtol=1e-4
    )
    assert sn.simulate(model, at=at, conditional=True, realizations=4).to_array().max() < 40
    corrected = sn.predict(model, changed(clean, 40, 30.0), at=at).prediction.item()
    assert corrected > without.predict(at=at).prediction.item() + 3


def test_a_file_of_version_4_still_drops_its_suspect():
    fit = sn.load(Path(__file__).parents[1] / "fixtures" / "model-v4" / "dropped.json")
    assert [(each["value"], each["dropped"]) for each in fit.suspects] == [(600, True)]
    at = table()[["x", "y"]].to_numpy()[[40]]
    found = sn.predict(fit, changed(table(), 40, 600.0), at=at).prediction
    np.testing.assert_allclose(found, sn.predict(fit, table().drop(40), at=at).prediction)


def test_the_report_rings_a_suspect(tmp_path):
    made = sn.map(
        changed(table(), 40, 60.0), output=tmp_path / "m.tif", resolution=10, auto=False, nugget=True
    )
    assert any("row 40" in warning for warning in made["warnings"])
    assert "Red rings are the suspects" in (tmp_path / "m.report.html").read_text(encoding="utf-8")


def test_a_damaged_suspect_is_refused(tmp_path):
    sn.fit(changed(table(), 40, 600.0)).save(tmp_path / "m.json")
    content = json.loads((tmp_path / "m.json").read_text())
    del content["suspects"][0]["x"]
    (tmp_path / "m.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="damaged"):
        sn.load(tmp_path / "m.json")


def test_a_negative_suspect_does_not_rule_out_the_logarithm():
    clean = table(200, seed=3, skewed=True)
    fit, without = sn.fit(changed(clean, 7, -99.0), auto=True), sn.fit(clean.drop(7), auto=True)
    assert fit.settings["marginal"] == without.settings["marginal"] != "gaussian"
    assert [(each["row"], each["dropped"]) for each in fit.suspects] == [(7, True)]
    np.testing.assert_allclose(
        fit.predict(at=SPOTS).prediction, without.predict(at=SPOTS).prediction, rtol=1e-3
    )


def test_neighbouring_errors_do_not_hide_each_other():
    frame = table()
    rows = np.argsort(np.hypot(frame["x"] - 50, frame["y"] - 50))[:3]
    frame.loc[rows, "value"] *= [1000, 1000, 10]
    assert {each["row"] for each in sn.fit(frame).suspects} == set(rows)


def test_a_covariate_explains_one_value_and_exposes_another():
    frame = table().assign(height=np.random.default_rng(1).uniform(0, 100, 120))
    frame.loc[3, "height"] = 400
    frame["value"] += frame["height"]
    frame.loc[9, "value"] += 25
    assert [each["row"] for each in sn.fit(frame, value="value", covariate="height").suspects] == [9]


def test_a_value_with_a_covariate_of_its_own_is_still_fitted():
    frame = changed(table(), 40, 6000.0).assign(mine=np.arange(120) == 40).astype(float)
    fit = sn.fit(frame, value="value", covariate="mine", outliers="drop")
    assert fit.coefficients["mine"] == pytest.approx(6000, rel=0.01)


def test_a_value_within_its_known_error_is_no_suspect():
    frame = changed(table(), 40, 60.0).assign(sd=np.where(np.arange(120) == 40, 40, 0.1))
    assert sn.fit(frame, value="value", error="sd").suspects == []


def test_a_series_loses_one_date_of_a_station():
    places = table(25)
    noise = np.random.default_rng(2).normal(size=(8, 25))
    days = [places.assign(value=places["value"] + noise[at], date=f"2020-03-0{at + 1}") for at in range(8)]
    frame = changed(pd.concat(days, ignore_index=True), 60, 70.0)
    fit = sn.fit(frame, value="value", time="date", outliers="drop")
    assert [(each["row"], each["time"]) for each in fit.suspects] == [(60, "2020-03-03")]
    assert fit.n == 199


def test_a_dropped_cell_is_filled():
    cells = raster(40)
    truth = float(cells[20, 11])
    cells[20, 11] = 9
    fit = sn.fit(cells, outliers="drop")
    assert [(each["x"], each["y"], "row" in each) for each in fit.suspects] == [(11.5, 20.5, False)]
    filled = fit.predict(fill=True).sel(x=11.5, y=20.5)
    assert filled.prediction.item() == pytest.approx(truth, abs=0.5)
    assert filled.variance.item() > 0


@pytest.mark.parametrize("tile_size", [None, 1024])
def test_a_large_raster_is_searched_at_its_extremes(tile_size):
    cells = raster(400)
    cells[20, 11], cells[300, 255] = 12, -9
    found = sn.fit(cells, tile_size=tile_size).suspects
    assert sorted((each["x"], each["y"]) for each in found) == [(11.5, 20.5), (255.5, 300.5)]


def test_a_table_in_memory_does_not_travel_with_the_data():
    frame = table().assign(remark=[f"{at:01000}" for at in range(120)])
    assert len(pickle.dumps(sn.open(frame, value="value"))) < 50_000


def test_the_tail_limit_holds_for_exponential_errors():
    rng = np.random.default_rng(0)
    limits = [suspects.tail_limit(np.append(0, rng.exponential(size=20))) for _ in range(4000)]
    assert np.mean(rng.exponential(size=(4000, 20)).max(axis=1) > limits) == pytest.approx(0.045, abs=0.012)


@pytest.mark.parametrize(("n", "freedom"), [(10, 7), (100, 99), (10**9, 999)])
def test_the_limit_is_that_of_students_t(n, freedom):
    assert suspects.student_limit(n, freedom) == pytest.approx(stats.t.isf(0.025 / n, freedom), rel=0.02)
