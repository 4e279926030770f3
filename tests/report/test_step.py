"""The report shows a step with something to see."""

import numpy as np
import pandas as pd
import xarray as xr

import snnpl_dask as sn
from snnpl_dask.report.step import sample_of_all_steps, telling_time


def shown(data, times=None):
    return telling_time(data, sample_of_all_steps(data), data.slices.keys if times is None else times)


def cube(values):
    coords = {
        name: np.arange(float(size)) for name, size in zip(("time", "y", "x"), values.shape, strict=True)
    }
    return sn.open(xr.DataArray(values, coords, name="rain"), time="time")


def test_a_cube_shows_a_wet_step_with_gaps_and_not_a_dry_one_or_a_wild_one():
    values = np.zeros((30, 12, 12))
    values[20:] = np.random.default_rng(0).exponential(size=(10, 12, 12))
    values[[0, 24], :4] = np.nan
    values[27, 5, 5] = 1e4
    assert shown(cube(values)) == 24


def test_steps_that_are_all_flat_are_chosen_by_their_gaps():
    values = np.arange(5.0)[:, None, None] * np.ones((6, 6))
    values[3, :2] = np.nan
    assert shown(cube(values)) == 3


def test_a_series_shows_a_wet_day_with_many_stations_among_the_times_predicted():
    rng = np.random.default_rng(0)
    x, y, rain = rng.random((3, 30))
    days = [(0, 30, 0), (1, 20, 0), (2, 20, 1), (3, 30, 1)]  # the day, its stations and its rain
    rows = [pd.DataFrame({"x": x, "y": y, "t": t, "rain": wet * rain}).head(n) for t, n, wet in days]
    data = sn.open(pd.concat(rows), time="t")
    assert shown(data) == 3
    assert shown(data, np.array([0.0, 1.6, 2.0])) == 2
