"""Matched validation: its folds against brute force, and its claims against a truth that is held back."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.report import page
from snnpl_dask.validation.matched import sample
from snnpl_dask.validation.matched.design import Design
from snnpl_dask.validation.matched.holes import Outside
from tests.support.dense import matern_field
from tests.support.fields import CASES, raster, stations

PLANE = Metric("planar", "unit")
TRUTH = {"mean": 0, "scale": 15, "sill": 1, "smoothness": 0.8}


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(page, "_page", lambda contents: "")


def clusters(seed):
    """240 observations in 20 clusters, then 600 targets all over."""
    rng = np.random.default_rng(seed)
    known = rng.uniform(0, 100, (20, 2)).repeat(12, axis=0) + rng.normal(0, 1, (240, 2))
    coords = np.vstack([known, rng.uniform(0, 100, (600, 2))])
    values = matern_field(coords, TRUTH["scale"], TRUTH["smoothness"], seed)
    return sn.from_arrays(known, values[:240]), coords[240:], values[240:]


def series(rng, count, days):
    places = rng.uniform(0, 100, (count, 2))
    table = pd.DataFrame(np.tile(places, (days, 1)), columns=["x", "y"])
    return table.assign(day=np.arange(days).repeat(count), value=rng.normal(size=count * days))


def test_held_out_values_are_as_far_from_the_rest_as_the_targets_are():
    data, targets, _ = clusters(0)
    design = Design.of(data, PLANE, Points.of(targets), 0)
    coords = design.points.coords
    distances = np.concatenate(
        [cdist(coords[fold.tested], coords[~fold.hidden]).min(axis=1) for fold in design.folds]
    )
    np.testing.assert_allclose(design.held.own, distances)
    wanted = cdist(targets, coords).min(axis=1)
    assert design.weights @ distances == pytest.approx(wanted.mean(), rel=0.15)
    assert distances[design.beside].mean() < wanted.mean() / 10


@pytest.mark.parametrize("kind", ["new place", "known place", "new step"])
def test_what_is_hidden_matches_the_targets_in_time(kind):
    table = series(rng := np.random.default_rng(1), 30, 12)
    lacking = {
        "new place": table.x > 80,
        "known place": rng.random(360) < 0.2,
        "new step": table.day % 4 == 2,
    }
    wanted, data = table[lacking[kind]], sn.open(table[~lacking[kind]], time="day")
    design = Design.of(data, PLANE, Points.of(wanted[["x", "y"]].values, time=wanted.day.values), 0)
    points, has_record, has_step = design.points, [], []
    for fold in design.folds:
        left, tested = points.take(~fold.hidden), points.take(fold.tested)
        has_record += np.isin(tested.coords[:, 0], left.coords[:, 0]).tolist()
        has_step += np.isin(tested.keys, left.keys).tolist()
    assert design.weights @ has_record == pytest.approx(float(kind != "new place"), abs=0.02)
    assert design.weights @ has_step == pytest.approx(float(kind != "new step"), abs=0.02)


def test_discs_of_several_sizes_hide_what_they_hold():
    rng = np.random.default_rng(2)
    coords, centres, radii = rng.uniform(0, 100, (900, 2)), rng.uniform(0, 100, (9, 2)), rng.uniform(1, 20, 9)
    kept = Outside(PLANE, PLANE.embed(centres), radii)(Points.of(coords)).ids
    assert kept.tolist() == np.flatnonzero((cdist(coords, centres) > radii).all(axis=1)).tolist()


def test_a_second_variable_is_hidden_only_where_the_targets_lack_it():
    coords, values = stations(400)
    first = slice(0, 100)
    second = sn.from_arrays(coords, 2 * values + np.random.default_rng(0).normal(0, 0.1, 400))
    data = sn.open(sn.from_arrays(coords[first], values[first]), secondary=second)
    known, new = (
        sn.validate(data, matched=True, at=at, likelihood="vecchia", nugget=True)["scores"]["rmse"]
        for at in (coords[100:], stations(300, seed=5)[0])
    )
    assert known < 0.4 * new


def test_the_claimed_error_is_the_true_one_where_leaving_one_out_is_far_off():
    claimed, beside, true = [], [], []
    for seed in range(5):
        data, targets, truth = clusters(seed)
        result = sn.validate(data, matched=True, at=targets, fix=TRUTH, krige_neighbors=40)
        errors = sn.predict(sn.fit(data, fix=TRUTH), data, at=targets, krige_neighbors=40).prediction - truth
        claimed += [result["scores"]["rmse"] ** 2]
        beside += [result["validation"]["rmse_beside"] ** 2]
        true += [float((errors**2).mean())]
    assert np.sqrt(np.mean(claimed) / np.mean(true)) == pytest.approx(1, abs=0.15)
    assert np.mean(beside) < np.mean(true) / 16


def test_calibration_mends_a_model_that_is_right_only_beside_the_data():
    """The fixed model has the right slope at the origin, and a quarter of the sill."""
    wrong, covered = {"scale": 15 / 4 ** (1 / 1.6), "sill": 0.25, "smoothness": 0.8}, {False: [], True: []}
    settled = {
        "marginal": "gaussian",
        "trend": "none",
        "anisotropic": False,
        "local": "none",
        "nugget": False,
    }
    for seed in range(4):
        data, targets, truth = clusters(seed)
        for auto in covered:
            options = settled | {"auto": auto, "fix": wrong, "covariance": "matern"}
            scores = sn.validate(data, test=sn.from_arrays(targets, truth), **options)["scores"]
            covered[auto].append(scores["coverage"])
    assert np.mean(covered[False]) < 0.85 < 0.9 < np.mean(covered[True]) < 0.99


def test_a_held_out_value_does_not_help_to_fit_its_slopes(tmp_path):
    rng, (coords, values) = np.random.default_rng(3), stations(60)
    covariates = {f"noise {at}": rng.normal(size=60) for at in range(20)}
    options = {"fix": TRUTH | {"scale": 8}, "likelihood": "vecchia", "matched": True, "krige_neighbors": 20}

    def predicted(values):
        sn.validate(
            sn.from_arrays(coords, values, covariates=covariates), output=tmp_path / "a.csv", **options
        )
        rows = pd.read_csv(tmp_path / "a.csv")
        return rows.prediction[np.isclose(rows.x, coords[7, 0])]

    first, second = predicted(values), predicted(values + 3 * (np.arange(60) == 7))
    assert len(first) and np.allclose(first, second, atol=1e-6)


def test_auto_sees_the_test_places_and_not_their_values():
    data, targets, truth = clusters(1)
    options = {"auto": True, "covariance": "exponential", "local": "none", "anisotropic": False}
    first, spoilt, near = (
        sn.validate(data, test=sn.from_arrays(at, values), **options)["fit"]["candidates"]
        for at, values in (
            (targets, truth),
            (targets, truth[::-1]),
            (data.read(0).coords + 0.1, np.zeros(240)),
        )
    )
    assert first == spoilt and near[0]["rmse"] < first[0]["rmse"] / 3


def test_gaps_are_a_case_of_it_and_tiles_do_not_matter():
    field = raster((60, 70))
    field[10:26, 10:24] = np.nan
    gaps = sn.validate(field, gaps=True, tile_size=500, krige_neighbors=20)
    matched = sn.validate(field, matched=True, fill=True, krige_neighbors=20)
    assert (gaps["validation"]["design"], matched["validation"]["design"]) == ("gaps", "matched")
    assert gaps["scores"]["crps"] == pytest.approx(matched["scores"]["crps"], rel=1e-5)
    assert gaps["scores"]["rmse"] > 1.5 * gaps["validation"]["rmse_beside"]


@pytest.mark.parametrize("in_time", [False, True])
def test_large_data_is_sampled_around_the_targets(in_time, monkeypatch):
    field = raster((150, 160))
    field[30:60, 30:60] = field[100:106, 120:126] = np.nan
    options = {"matched": True, "fill": True, "fix": TRUTH | {"scale": 3}, "krige_neighbors": 20}
    whole = sn.validate(field, **options)["scores"]["rmse"]
    if in_time:  # the other steps are all but independent of this one, so they do not lower its error
        field = xr.concat(
            [field, *(raster((150, 160), seed) for seed in (1, 2))], pd.Index([0, 1, 2], name="t")
        )
        options |= {"time": "t", "time_model": "separable", "fix": options["fix"] | {"time_scale": 0.2}}
    monkeypatch.setattr(sample, "WHOLE", 1000)
    monkeypatch.setattr(sample, "_PATCH", 150)
    first, second = (sn.validate(field, tile_size=size, **options)["scores"]["rmse"] for size in (3000, None))
    assert first == pytest.approx(second, rel=1e-6) and first == pytest.approx(whole, rel=0.3)


def test_what_cannot_be_checked_is_counted():
    coords, values = stations(150)
    data = sn.from_arrays(coords, values, covariates={"height": coords[:, 1]})

    def facts(at, height):
        table = pd.DataFrame({"x": at[:, 0], "y": at[:, 1], "height": height})
        return sn.validate(data, matched=True, at=table, fix=TRUTH, krige_neighbors=20)["validation"]

    places = stations(200, seed=1)[0]
    assert facts(places, places[:, 1])["unchecked"] == 0
    away = facts(places + [1000, 0] * (np.arange(200) < 50)[:, None], places[:, 1])
    assert away["causes"] == {"far": 0.25}
    high = facts(places, places[:, 1] + 120)
    assert high["unchecked"] > 0.9 and high["outside"] == high["unlike"] == ["height"]
    finer = sn.validate(raster((20, 20)), matched=True, resolution=0.25, fix=TRUTH, krige_neighbors=20)
    assert finer["validation"]["causes"] == {"finer": 1.0}


def test_a_masks_heights_show_that_the_stations_favour_the_valleys():
    coords, values = stations(300)
    axis = np.arange(100) + 0.5
    heights = xr.DataArray(np.abs(axis % 20 - 10) + 0 * axis[:, None], {"y": axis, "x": axis}, ("y", "x"))

    def unlike(rows):
        data = sn.from_arrays(coords[rows], values[rows])
        found = sn.validate(data, matched=True, resolution=2, mask=heights, fix=TRUTH, krige_neighbors=20)
        return found["validation"]["unlike_mask"]

    assert unlike(np.abs(coords[:, 0] % 20 - 10) < 3) and not unlike(slice(100))


def test_a_map_is_not_green_beside_other_scores_or_impossible_values(tmp_path):
    data, targets, _ = clusters(2)
    options = {
        "auto": False,
        "at": targets,
        "output": tmp_path / "map.csv",
        "fix": TRUTH,
        "krige_neighbors": 20,
    }
    assert "Those scores are not of this map" in " ".join(
        sn.map(data, leave_one_out=True, **options)["verdict"]
    )
    points = data.read(0)
    rain = sn.from_arrays(points.coords, np.maximum(points.values, 0) ** 2)
    assert "look impossible" in sn.map(rain, **options)["verdict"][-1]


def test_a_raster_that_is_nearly_all_gaps_is_mapped(tmp_path):
    made = sn.map(CASES / "mostly-gaps.tif", output=tmp_path / "map.tif", krige_neighbors=20)
    assert (made["fit"]["n"], made["predicted"], made["validation"]["design"]) == (103, 9897, "matched")


def test_a_series_is_judged_at_new_stations():
    """Leaving one value out claims 0.46."""
    options = {"time": "date", "crs": 32632, "krige_neighbors": 40}
    claimed = sn.validate(CASES / "net.csv", matched=True, resolution=10_000, **options)["scores"]["rmse"]
    true = sn.validate(CASES / "net.csv", test=CASES / "net-new.csv", **options)["scores"]["rmse"]
    assert claimed == pytest.approx(true, rel=0.2) and true == pytest.approx(2.05, rel=0.05)


def test_a_calibration_is_stored_and_a_damaged_one_refused(tmp_path):
    data, targets, _ = clusters(3)
    fit = sn.fit(data, auto=True, covariance="exponential", local="none")
    fit.save(path := tmp_path / "model.json")
    plain = replace(fit, model=replace(fit.model, calibration=None))
    kept, own, without = (sn.predict(each, data, at=targets).variance for each in (path, fit, plain))
    assert kept.equals(own) and not np.allclose(own, without, rtol=1e-3)
    path.write_text(path.read_text().replace('"factors": [', '"factors": [-1, '))
    with pytest.raises(sn.InputError, match="damaged"):
        sn.load(path)


def test_targets_need_the_matched_design():
    with pytest.raises(sn.InputError, match="only matched=True asks"):
        sn.validate(clusters(0)[0], holdout=0.1, resolution=5)


def test_a_file_of_version_4_keeps_its_calibration():
    folder = CASES.with_name("model-v4")
    rows = pd.read_csv(folder / "repeats.csv").drop_duplicates(["x", "y"])
    found = sn.predict(folder / "calibrated.json", rows, at=[[0.5, 0.5], [300, 300]])
    np.testing.assert_allclose(found.variance, [0.33149759, 0.81442781], rtol=1e-6)
