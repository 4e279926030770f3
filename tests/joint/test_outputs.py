"""Variograms, simulations, validations, reports and pipelines in time."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.variography.empirical import Effort, semivariogram
from snnpl_dask.variography.pair_sums import Bins
from snnpl_dask.variography.series import in_time
from tests.support import joint
from tests.support.joint import MODELS
from tests.support.simulation import assert_covariance

CUBE, TRUTH = joint.cloudy_cube()


def test_the_variogram_by_lag_and_time_lag_is_that_of_every_pair():
    rows = joint.station_rows(20, [0, 1, 2, 3, 5, 6, 9], share=0.8)
    values = joint.exact_values(rows, MODELS["persistent"])
    found = sn.variogram(joint.table(rows, values), time="t", bins=4, max_lag=8, max_time_lag=3, tile_size=30)
    h, u, halves = pdist(rows[:, :2]), pdist(rows[:, 2:]), pdist(values[:, None]) ** 2 / 2
    near = (h <= 8) & (u <= 3)
    expected = pd.DataFrame({"h": h, "half": halves})[near].groupby([u[near], 2 * np.ceil(h[near] / 2)])
    assert list(zip(found.time_lag, found.upper, strict=True)) == list(expected.groups)
    np.testing.assert_allclose(np.column_stack([found.lag, found.semivariance]), expected.mean())
    assert found.pairs.tolist() == expected.size().tolist() and (found.fraction == 1).all()
    assert found.to_dict()["time_lag"] == found.time_lag.tolist() and len(found.plot().lines) == 4


def test_a_long_record_is_sampled_without_bias():
    like = xr.DataArray(
        np.zeros((300, 12, 12)),
        {name: np.arange(size) for name, size in zip("tyx", (300, 12, 12), strict=True)},
    )
    params = MODELS["separable"]
    data = sn.open(sn.simulate(like=like, time="t", time_model="separable", fix=params)["value"], time="t")
    metric = sn.fit(data, time_model="separable", fix=params, no_check=True).model.metric
    bins = in_time(Bins(np.array([1.0, 3.0])), data, metric, 2)
    found = semivariogram(data, metric, bins, effort=Effort(1000, 8000, 500_000, 5000))
    rows = np.array([[0.0, 0, 0]]), np.array([[h, 0, u] for u in (1.0, 2) for h in (0, 1)])
    expected = params["sill"] + params["nugget"] - joint.in_time(*rows, params).reshape(2, 2)
    np.testing.assert_allclose(found.semivariance[1:, :2], expected, rtol=0.12)
    assert found.chance.max() < 0.3


@pytest.mark.parametrize("name", MODELS)
def test_simulated_series_have_the_covariance_of_the_model(name):
    rows, params = joint.station_rows(4, [0, 1, 3.5], side=4), MODELS[name]
    options = {"components": 100, "simulator": "spectral"} if name == "gneiting" else {}
    drawn = sn.simulate(
        at=joint.table(rows), time="t", time_model=name, fix=params, realizations=1500, stack=True, **options
    )
    assert_covariance(drawn["value"].values.T - params["mean"], joint.moments(rows, params)[1])


@pytest.mark.parametrize("name", MODELS)
def test_one_seed_gives_one_cube_at_any_tiling(name):
    fit = sn.fit(CUBE, time="time", time_model=name, fix=MODELS[name], no_check=True)
    whole, tiled = (sn.simulate(fit, like=CUBE, seed=3, tile_size=size)["value"] for size in (None, 100))
    xr.align(whole, CUBE, join="exact")
    xr.testing.assert_allclose(whole, tiled)
    assert whole.notnull().all() and 0.5 < whole.std() < 4


def test_folds_hold_out_whole_stations(tmp_path):
    given = {"time": "time", "fix": MODELS["persistent"], "krige_neighbors": 40}
    sn.validate(CUBE.to_series().dropna().reset_index(), folds=3, output=tmp_path / "folds.csv", **given)
    folds = pd.read_csv(tmp_path / "folds.csv")
    assert len(folds) == CUBE.count() and (folds.groupby(["x", "y"]).fold.nunique() == 1).all()


@pytest.mark.parametrize("output", ["prediction.nc", "prediction.tif", "prediction.csv"])
def test_a_pipeline_in_time_reports_lag_against_time_lag(output, tmp_path):
    CUBE.to_netcdf(tmp_path / "in.nc")
    fit = {
        "time_model": "separable",
        "fix": MODELS["separable"],
        "local": "variance",
        "parameter_map": "sd.nc",
    }
    plan = {"version": 1, "input": "in.nc", "output": "out", "open": {"time": "time"}, "fit": fit}
    (tmp_path / "plan.yaml").write_text(json.dumps(plan | {"predict": {"fill": True, "output": output}}))
    assert sn.run(tmp_path / "plan.yaml")["outcome"] == "done"
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(part in page for part in ("Lag against time lag", "one step: time 2021-03-0", ">Prediction<"))
    assert xr.load_dataset(tmp_path / "out" / "sd.nc")["sd"].shape == CUBE.shape


def test_the_maps_of_each_step_are_gathered_in_one_cube(tmp_path, capsys):
    cube = CUBE[:3]
    cube.to_netcdf(tmp_path / "in.nc")
    plan = {
        "version": 1,
        "input": "in.nc",
        "output": "out",
        "each": "time",
        "gather": "all.nc",
        "report": False,
    }
    (tmp_path / "plan.yaml").write_text(json.dumps(plan | {"predict": True, "fit": {"fix": joint.SPATIAL}}))
    assert sn.run(tmp_path / "plan.yaml")["gather"]["status"] == "ran"
    found = xr.load_dataset(tmp_path / "out" / "all.nc")
    for step in range(3):
        alone = sn.predict(sn.fit(cube[step], fix=joint.SPATIAL), cube[step], fill=True)
        xr.testing.assert_allclose(found.isel(time=step), alone)
    assert sn.run(tmp_path / "plan.yaml")["gather"]["status"] == "skipped"
    (tmp_path / "plan.yaml").write_text(json.dumps(plan))
    assert main(["run", str(tmp_path / "plan.yaml")]) == 2 and "Add `predict`" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["csv", "parquet", "nc"])
def test_targets_keep_the_spelling_of_their_dates_only_in_csv(suffix, tmp_path):
    (tmp_path / "at.csv").write_text("x,y,date\n3,4,2 March 2021\n5,6,2021-04-01\n")
    fit, output = (
        sn.fit(CUBE, time="time", fix=MODELS["persistent"], no_check=True),
        tmp_path / f"out.{suffix}",
    )
    sn.predict(fit, CUBE, at=tmp_path / "at.csv", output=output)
    found = {"csv": pd.read_csv, "parquet": pd.read_parquet, "nc": xr.load_dataset}[suffix](output)
    written = ["2 March 2021", "2021-04-01"]
    assert list(found["date"].values) == (written if suffix == "csv" else list(map(pd.Timestamp, written)))
    assert found["variance"].values[0] < 1 < 3 < found["variance"].values[1]
