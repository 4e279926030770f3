"""Which times are steps, when few stations report or their clocks differ."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import snnpl_dask as sn
from tests.support import joint

POOLED = Path(__file__).parents[1] / "fixtures" / "pooled-times"
START = pd.Timestamp("2021-01-01")


def network(stations, steps, unit="D", share=1.0, late=0.0):
    """`late` is each reading's delay in seconds, by step and station."""
    random = np.random.default_rng(0)
    step, station = np.divmod(np.arange(steps * stations), stations)
    frame = pd.DataFrame(random.uniform(0, 10, (stations, 2))[station], columns=["x", "y"])
    delay = pd.to_timedelta(np.broadcast_to(late, (steps, stations)).ravel(), "s")
    frame["date"] = START + pd.to_timedelta(step, unit) + delay
    frame["value"] = random.normal(size=len(frame))
    return frame[random.random(len(frame)) < share]


@pytest.mark.parametrize("unit", ["D", "h"])
@pytest.mark.parametrize(("stations", "share"), [(1, 1), (3, 1), (4, 0.97), (7, 0.3), (300, 0.01)])
def test_every_time_is_a_step_however_few_report(stations, share, unit):
    frame = network(stations, 150, unit, share)
    for tile_size in (None, 40):
        facts = sn.info(frame, time="date", tile_size=tile_size)
        assert (facts["time"]["steps"], facts["warnings"]) == (frame.date.nunique(), [])


@pytest.mark.parametrize(
    ("stations", "share", "late"),
    [
        (10, 1, 7 * np.arange(10)),
        (2, 1, [0, 7]),
        (10, 0.6, np.random.default_rng(1).integers(-120, 120, (20, 10))),
        (100, 0.9, np.arange(100) % 5),
    ],
)
def test_loggers_whose_clocks_differ_share_the_hour(stations, share, late):
    data = sn.open(network(stations, 20, "h", share, late), time="date")
    fit = sn.fit(data, time_model="separable", fix=joint.MODELS["separable"], no_check=True)
    times = sn.predict(fit, data, resolution=5).date.values
    assert list(times) == list(pd.date_range(START, periods=20, freq="h"))


def test_a_burst_of_readings_from_the_same_stations_is_not_one_step():
    bursts = [network(3, 5, "D", late=60 * minute) for minute in range(4)]
    assert sn.info(pd.concat(bursts), time="date")["time"]["steps"] == 20


def test_a_track_says_that_its_times_are_too_many_to_map():
    frame = network(500, 1, late=61 * np.arange(500))
    facts = sn.info(frame, time="date")
    assert facts["time"]["steps"] == 5
    assert "a new grid gets 5 steps" in facts["warnings"][0]


@pytest.mark.parametrize("late", [0, 7 * np.arange(4)])
def test_kriging_from_few_stations_is_near_the_dense_solution(late):
    p, frame = joint.MODELS["separable"], network(4, 90, share=0.97, late=late)
    rows = np.column_stack([frame.x, frame.y, (frame.date - START) / pd.Timedelta(days=1)])
    frame["value"] = joint.exact_values(rows, p)
    at = pd.DataFrame(
        {"x": frame.x.iloc[0] + 0.5, "y": frame.y.iloc[0], "date": pd.date_range(START, periods=90)}
    )
    mean, covariance = joint.moments(rows, p)
    across = joint.in_time(np.column_stack([at.x, at.y, np.arange(90)]), rows, p)
    expected = p["mean"] + across @ np.linalg.solve(covariance, frame.value - mean)
    data = sn.open(frame, time="date")
    fit = sn.fit(data, time_model="separable", fix=p, no_check=True)
    assert np.abs(sn.predict(fit, data, at=at).prediction.values - expected).max() < 0.02


def test_a_store_of_pooled_times_is_read_rightly_and_its_model_says_why_not(tmp_path, monkeypatch):
    shutil.copytree(POOLED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    assert sn.info("three.zarr")["time"]["steps"] == 30
    assert sn.load("model.json").params == json.loads(Path("model.json").read_text())["params"]
    for data in (None, "three.zarr"):
        with pytest.raises(
            sn.InputError, match=r"pooled the data's 30 time steps into about 2.*fit it again"
        ):
            sn.predict("model.json", data, resolution=5)
