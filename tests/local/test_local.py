"""Variances and parameters that change from place to place."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import snnpl_dask as sn
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.predictor import Predictor
from tests.support.fields import raster

HOLDOUT = {"holdout": 0.15, "krige_neighbors": 16}
SHAPE = (60, 150)
RISING = 10 ** np.linspace(-0.5, 0.5, SHAPE[1])


@cache
def uneven():
    """The standard deviation grows tenfold from west to east."""
    return raster(SHAPE, scale=1.5) * RISING


@cache
def fitted():
    return sn.fit(uneven(), local="variance")


def test_local_variance_makes_the_intervals_right_everywhere():
    plain = sn.validate(uneven(), **HOLDOUT)
    local = sn.validate(uneven(), local="variance", **HOLDOUT)["scores"]
    assert (
        np.ptp(plain["scores"]["coverage_by_fifth"]) > 0.12 and 'local="variance"' in plain["fit"]["notes"][0]
    )
    assert (
        np.abs(np.array(local["coverage_by_fifth"]) - 0.95).max() < 0.04
        and abs(local["coverage_50"] - 0.5) < 0.05
    )
    assert local["crps"] < 0.94 * plain["scores"]["crps"] and local["rmse"] == pytest.approx(
        plain["scores"]["rmse"]
    )


def test_the_map_of_the_variance_follows_the_truth():
    sd = fitted().parameter_map().sd
    assert np.corrcoef(np.log(sd.values).ravel(), np.log(np.broadcast_to(RISING, SHAPE)).ravel())[0, 1] > 0.97
    assert 6 < sd[:, -5:].mean() / sd[:, :5].mean() < 12


def test_the_variance_is_continuous_and_free_of_tiles():
    line = Points.of(np.column_stack([np.linspace(40, 46, 3000), np.linspace(20, 23, 3000)]))
    first, second = (
        Predictor.of(fitted().model, sn.open(uneven(), tile_size=size), 16).local_sd(line)
        for size in (400, None)
    )
    np.testing.assert_allclose(first, second, rtol=1e-8)
    assert np.abs(np.diff(np.log(first))).max() < 1e-3 and np.ptp(np.log(first)) > 0.02


@pytest.mark.parametrize("local", ["variance", "all"])
def test_a_stationary_field_loses_nothing_and_has_flat_maps(local):
    field, options = raster((70, 70), 5), {"likelihood": "vecchia", "no_check": True}
    plain, varied = (
        sn.validate(field, local=each, **HOLDOUT, **options)["scores"]["crps"] for each in (None, local)
    )
    assert varied < 1.01 * plain
    maps = sn.fit(field, local=local, **options).parameter_map()
    assert all(np.log(maps[name]).std() < 0.15 for name in maps.data_vars if name != "nugget")


def test_windows_follow_a_scale_that_changes_tenfold():
    scales = np.geomspace(0.6, 6, 5)
    field = xr.concat(
        [raster(SHAPE, 2, scale=scale)[:, 30 * at : 30 * at + 30] for at, scale in enumerate(scales)], "x"
    )
    fit = sn.fit(field, local="all", fix={"smoothness": 0.8}, no_check=True)
    found = fit.parameter_map().scale[:, 15::30].mean("y").values
    assert np.corrcoef(np.log(found), np.log(scales))[0, 1] > 0.9 and found[-1] > 3.5 * found[0]


def test_each_window_has_its_own_direction_on_the_globe():
    halves = [raster((50, 100), 3, scale=4, azimuth=azimuth, ratio=0.3) for azimuth in (45, 135)]
    values = np.hstack([halves[0][:, :50], halves[1][:, 50:]])
    field = xr.DataArray(
        values, {"lat": np.arange(50) * 0.9 - 22, "lon": np.arange(100) * 0.9 + 135}, name="z"
    )
    options = {"local": "all", "anisotropic": True, "no_check": True}
    fit = sn.fit(field, **options)
    maps = fit.parameter_map()
    assert fit.model.metric.name == "chordal"
    assert [maps.azimuth[25, 20].item(), maps.azimuth[25, 80].item()] == pytest.approx([45, 135], abs=12)
    retiled = sn.fit(field, tile_size=700, **options).parameter_map()
    np.testing.assert_allclose(retiled.ratio, maps.ratio, rtol=1e-3)
    plain, local = (
        sn.validate(field, **HOLDOUT, **each)["scores"]["rmse"]
        for each in ({"likelihood": "vecchia"}, options)
    )
    assert local < 0.9 * plain


@pytest.mark.parametrize("local", ["variance", "all"])
def test_a_gap_in_a_lake_keeps_some_variance(local):
    field = raster((60, 90))
    field[:, :50] = 0.25
    field[28:31, 10:13] = np.nan
    filled = sn.fit(field, local=local, likelihood="vecchia", no_check=True).predict(
        fill=True, krige_neighbors=16
    )
    assert np.isfinite(filled.to_dataarray()).all()
    assert 0 < filled.variance[28:31, 10:13].min() <= filled.variance.max() < 0.02


def test_points_with_a_trend_and_a_marginal_on_a_cluster(two_workers, tmp_path):
    field = np.exp(0.3 * uneven() + 0.01 * uneven().x)
    frame = field.to_dataframe("value").reset_index()[["x", "y", "value"]].sample(2500, random_state=0)
    frame.to_csv(tmp_path / "a.csv", index=False)
    options = {"local": "variance", "trend": "linear", "marginal": "log", "tile_size": 500}
    away = {"scheduler": two_workers.scheduler_address}
    sn.fit(tmp_path / "a.csv", parameter_map=tmp_path / "map.tif", **options, **away).save(
        tmp_path / "model.json"
    )
    there = sn.predict(tmp_path / "model.json", at=[[5, 30], [145, 30]], **away)
    xr.testing.assert_allclose(there, sn.fit(tmp_path / "a.csv", **options).predict(at=[[5, 30], [145, 30]]))
    with rasterio.open(tmp_path / "map.tif") as file:
        assert (
            file.descriptions == ("sd", "sill", "nugget")
            and file.read(1)[:, -20:].mean() > 4 * file.read(1)[:, :20].mean()
        )
    assert (tmp_path / "model.json").stat().st_size < 5000


def test_a_model_file_of_version_2_predicts_as_it_did():
    folder = Path(__file__).resolve().parents[1] / "fixtures"
    found = sn.predict(
        folder / "model-v2" / "local.json", folder / "cases" / "noisy-train.csv", at=[[20, 30], [70, 75]]
    )
    recorded = json.loads((folder / "model-v2" / "local-prediction.json").read_text())
    np.testing.assert_allclose([found.prediction, found.variance], recorded, rtol=1e-6)


def test_parameter_maps_need_a_local_model():
    with pytest.raises(sn.InputError, match='local="variance"'):
        sn.fit(uneven(), parameter_map="a.tif")


def test_a_smooth_field_keeps_its_variance_deep_in_a_gap():
    """Errors between adjacent cells are far smaller than an exponential model expects, but those in the gap are not."""
    field = raster((100, 100), scale=8, smoothness=2.5)
    field[20:80, 20:80] = np.nan
    fix = {"scale": 30, "sill": 1}
    sd = sn.fit(field, covariance="exponential", fix=fix, local="variance").parameter_map()["sd"].values
    assert sd[50, 50] > 5 * np.median(sd[:10]) and np.abs(np.diff(np.log(sd[50]))).max() < 1.5
