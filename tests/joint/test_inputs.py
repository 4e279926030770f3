"""Reading and storing data in time and with a second variable, and what is refused."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.data.points import concatenate
from tests.support import joint
from tests.support.inputs import write_raster

FIXTURES = Path(__file__).parents[1] / "fixtures"
CUBE = joint.cloudy_cube(4, (8, 9))[0]
DAY = 18_687  # 2021-03-01


def series(data):
    """Each step's time, count and sum."""
    points = concatenate([data.read(tile) for tile in data.tiles])
    return pd.Series(points.values).groupby(points.keys).agg(["count", "sum"]).reset_index().to_numpy()


def as_stack(folder):
    for step in CUBE[::-1]:
        write_raster(folder / f"sst_{step.time.dt.strftime('%Y%m%d').item()}.tif", step.values)
    return str(folder / "sst_*.tif")


def written(method, name):
    def write(folder):
        method(folder / name)
        return folder / name

    return write


FORMS = {
    "array": lambda folder: CUBE,
    "time last": lambda folder: CUBE.transpose("x", "y", "time"),
    "shuffled": lambda folder: CUBE[[2, 0, 3, 1]],
    "netcdf": written(CUBE.to_netcdf, "cube.nc"),
    "zarr": written(lambda path: CUBE.to_zarr(path, consolidated=False), "cube.zarr"),
    "stack": as_stack,
    "table": written(CUBE.to_series().dropna().to_csv, "cube.csv"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_steps_and_keeps_them_in_a_store(form, tmp_path):
    source = FORMS[form](tmp_path)
    expected = np.column_stack([DAY + np.arange(4), CUBE.count(["y", "x"]), CUBE.sum(["y", "x"])])
    np.testing.assert_allclose(series(sn.open(source, time="time")), expected)
    sn.ingest(source, tmp_path / "store.zarr", time="time", tile_size=50)
    stored = sn.open(tmp_path / "store.zarr")
    np.testing.assert_allclose(series(stored), expected)
    assert len(stored.tiles) >= 4


def dated(folder, dates):
    rows = "".join(f'{x},{x * x % 7},"{date}",{x + at}\n' for at, date in enumerate(dates) for x in range(6))
    (folder / "dated.csv").write_text("x,y,date,z\n" + rows)
    return str(folder / "dated.csv")


@pytest.mark.parametrize(
    "dates, order, days",
    [
        (["2021-03-01", "2021-03-13"], None, [0, 12]),
        (["01/03/2021", "13/03/2021"], None, [0, 12]),
        (["3/1/2021", "3/13/2021"], None, [0, 12]),
        (["01.03.2021", "13.03.2021"], None, [0, 12]),
        (["1 March 2021", "Mar 13, 2021"], None, [0, 12]),
        (["20210301", "20210313"], None, [0, 12]),
        (["2021-03-01T12:00:00Z", "2021-03-01T20:00:00+02:00"], None, [0.5, 0.75]),
        (["01/03/2021", "02/03/2021"], "day-first", [0, 1]),
        (["03/01/2021", "03/02/2021"], "month-first", [0, 1]),
    ],
)
def test_dates_are_read_as_people_write_them(dates, order, days, tmp_path):
    found = series(sn.open(dated(tmp_path, dates), time="date", date_order=order))
    assert (found[:, 0] - DAY).tolist() == days and found[:, 1].tolist() == [6, 6]


@pytest.mark.parametrize(
    "dates, cause",
    [
        (["01/03/2021", "02/03/2021"], "--date-order"),
        (["2021-03-01", "the day after"], "the day after"),
        (["2021-03-01", "2021-02-30"], "2021-02-30"),
        (["2021-03-01"], "one time step"),
    ],
)
def test_bad_times_are_refused_by_name(dates, cause, tmp_path, capsys):
    assert main(["fit", dated(tmp_path, dates), "--time", "date"]) == 2
    assert cause in capsys.readouterr().err


def test_another_calendar_and_an_empty_step_come_back_in_the_filled_cube(tmp_path):
    days = xr.date_range("2021-02-28", periods=6, calendar="360_day", use_cftime=True)[[0, 1, 2, 5]]
    cube = CUBE.assign_coords(time=days)
    cube.where(cube.time != days[2]).to_netcdf(tmp_path / "in.nc")
    assert np.diff(series(sn.open(tmp_path / "in.nc", time="time"))[:, 0]).tolist() == [1, 4]
    fit = sn.fit(tmp_path / "in.nc", time="time", fix=joint.MODELS["persistent"])
    sn.predict(fit, fill=True, output=tmp_path / "out.nc")
    found = xr.load_dataset(tmp_path / "out.nc")["prediction"]
    xr.align(found, cube, join="exact")
    assert found.count(["y", "x"]).values.tolist() == [int(cube[[0, 1, 3]].notnull().any("time").sum())] * 4
    everywhere = sn.predict(fit, fill=True, mask=xr.ones_like(CUBE[0]).drop_vars("time"))
    assert everywhere["prediction"].notnull().all()


def test_second_variables_that_cannot_help_are_refused(tmp_path, capsys):
    rows = joint.two_rows(30, 30, 0)
    first, second = joint.two_tables(rows, joint.exact_values(rows, joint.BIVARIATE))
    first.to_csv(tmp_path / "first.csv", index=False)
    second.assign(x=second.x + 5000).to_csv(tmp_path / "far.csv", index=False)
    command = ["fit", str(tmp_path / "first.csv"), "--secondary", str(tmp_path / "far.csv")]
    assert main(command) == 2 and "nowhere comes near" in capsys.readouterr().err
    assert main([*command, "--time", "x"]) == 2 and "do not go together" in capsys.readouterr().err


def test_a_model_file_names_both_inputs(tmp_path):
    rows = joint.two_rows(30, 60, 10)
    tables = joint.two_tables(rows, joint.exact_values(rows, joint.BIVARIATE))
    for frame, name in zip(tables, ("first.csv", "second.csv"), strict=True):
        frame.to_csv(tmp_path / name, index=False)
    fit = sn.fit(tmp_path / "first.csv", secondary=tmp_path / "second.csv", fix=joint.BIVARIATE)
    fit.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 3
    xr.testing.assert_equal(sn.predict(tmp_path / "model.json", at=[[2, 3]]), sn.predict(fit, at=[[2, 3]]))
    sn.ingest(tmp_path / "first.csv", tmp_path / "both.zarr", secondary=tmp_path / "second.csv")
    assert sn.fit(tmp_path / "both.zarr", fix=joint.BIVARIATE).loglik == pytest.approx(fit.loglik)
    with pytest.raises(sn.InputError, match="overwrite"):
        sn.predict(tmp_path / "model.json", at=[[2, 3]], output=tmp_path / "second.csv")


@pytest.mark.parametrize("name", ["cube", "stations", "two"])
def test_stores_and_models_of_the_third_format_open(name):
    recorded = json.loads((FIXTURES / "model-v3" / "predictions.json").read_text())[name]
    if name == "two":
        data = sn.open(FIXTURES / "model-v3" / "two.csv", value="z", secondary="w")
    else:
        data = sn.open(FIXTURES / f"store-v3-{name}.zarr")
    found = sn.predict(FIXTURES / "model-v3" / f"{name}.json", data, at=pd.DataFrame(recorded["at"]))
    assert data.n == recorded["n"]
    np.testing.assert_allclose([found["prediction"], found["variance"]], recorded["results"], rtol=1e-8)
