"""Fits and fills in time against spatial ones of as many observations, and large cubes on two workers of 2 GiB.

python -m pipelines.benchmarks.cube [cost|growth]...
"""

import logging
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

import snnpl_dask as sn
from pipelines.benchmarks.fields import TRUTH, raster, scattered
from pipelines.benchmarks.measure import best_in_turns, report_cost
from pipelines.benchmarks.scale_stage import measure
from pipelines.gaps import clouds

IN_TIME = TRUTH | {
    "time_scale": 2.0,
    "persistent_scale": 5.0,
    "persistent_sill": 2.0,
    "persistent_smoothness": 1.0,
    "level_sill": 4.0,
    "level_time_scale": 3.0,
}


def cloudy_cube(side: int, steps: int) -> xr.DataArray:
    like = raster(side).expand_dims(time=pd.date_range("2020-01-01", periods=steps))
    cube = sn.simulate(like=like, time="time", fix=IN_TIME, dtype="float32")["value"]
    return cube.where(~np.array([clouds(np.ones((side, side), bool), step) for step in range(steps)]))


def station_series(stations: int, steps: int) -> pd.DataFrame:
    places = np.random.default_rng(0).uniform(0, np.sqrt(stations), (stations, 2))
    frame = pd.DataFrame(np.tile(places, (steps, 1)), columns=["x", "y"])
    frame["time"] = np.repeat(np.arange(steps), stations)
    return frame.assign(z=sn.simulate(at=frame, time="time", fix=IN_TIME)["value"].values)


def cost(folder: Path) -> None:
    cube = cloudy_cube(500, 16)
    image = raster(2000).astype(np.float32)
    image = image.where(~clouds(np.ones(image.shape, bool), 0))
    pairs = {
        "4 million cells": (partial(sn.open, cube, time="time"), partial(sn.open, image)),
        "a million rows": (
            partial(sn.open, station_series(10_000, 100), time="time"),
            partial(sn.from_arrays, *scattered(10**6)),
        ),
    }
    for work, opening in pairs.items():
        fits = (lambda each=each: sn.fit(each(), likelihood="marginal", no_check=True) for each in opening)
        report_cost(f"A pairwise fit in time, {work}", *best_in_turns(*fits, 2, 1), 3)
    cube, image = cube[:, :125, :125], image[:500, :500]
    fits = sn.fit(cube, time="time", fix=IN_TIME | {"persistent_nugget": 0}), sn.fit(image, fix=TRUTH)
    fills = (partial(sn.predict, fit, data, fill=True) for fit, data in zip(fits, (cube, image), strict=True))
    seconds = np.array(best_in_turns(*fills, 2, 1)) / [int(each.isnull().sum()) for each in (cube, image)]
    report_cost("Filling in time, for each target", *(1e6 * seconds), 3, "µs")


def growth(folder: Path, side: int = 1000) -> None:
    """Ten and a hundred steps. The long cube runs through the short one and back, under moving clouds."""
    whole = raster(side).expand_dims(time=pd.date_range("2020-01-01", periods=10))
    whole = sn.simulate(like=whole, time="time", fix=IN_TIME, dtype="float32")["value"]
    cloud = clouds(np.ones((side, side), bool), 0) & clouds(np.ones((side, side), bool), 1)

    def step(number: int) -> np.ndarray:
        repeat, own = divmod(number, 10)
        values = whole.values[own if repeat % 2 == 0 else 9 - own]
        return np.where(np.roll(cloud, (137 * number, 291 * number), (0, 1)), np.nan, values)

    measured = []
    for steps, size in ((4, 100), (10, side), (100, side)):
        values = dask.array.stack(
            [dask.array.from_delayed(dask.delayed(step)(at), (side, side), np.float32) for at in range(steps)]
        )
        coords = {"time": pd.date_range("2020-01-01", periods=steps), "y": whole.y, "x": whole.x}
        cube = xr.DataArray(values, coords, name="value").rio.write_crs(32633)[:, :size, :size]
        cube.chunk({"y": 500, "x": 500}).to_zarr(path := folder / f"{steps}.zarr", consolidated=False)
        sn.fit(path, time="time").save(model := folder / f"{steps}.json")
        fill = {"fill": True, "dtype": "float32", "output": folder / f"filled-{steps}.zarr"}
        measured.append({"Fit": ["fit", [path], {"time": "time"}], "Fill": ["predict", [model], fill]})
    warm, short, long = measured
    for work in warm:
        before, after = (measure(warm[work], calls[work]) for calls in (short, long))
        print(f"{work}, {100 * side**2:,} cells: {after['seconds']:.0f} s")
        report_cost(
            f"{work}, ten times the steps, workers' time", after["worker_cpu"], before["worker_cpu"], 12
        )
        for process in ("worker", "driver"):
            report_cost(f"{work}, {process}", after[f"{process}_mib"], before[f"{process}_mib"], 1.3, "MiB")


def main(*names: str) -> None:
    parts: dict[str, Callable[[Path], None]] = {"cost": cost, "growth": growth}
    logging.disable()
    for name in names or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
