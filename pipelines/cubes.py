"""Hide cells of real cubes, fill them in time and in two simpler ways, and score each against the hidden cells.

python -m pipelines.cubes FOLDER [modis] [alboran] [bcsd] [--option NAME=VALUE]

FOLDER holds modis-lst-petersburg.nc, alboranSST_small.nc and bcsd_obs_1999.nc. Each case hides cells of one step,
and fits again to what is left.
"""

import argparse
import ast
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import snnpl_dask as sn
from pipelines.gaps import clouds

Case = tuple[xr.DataArray, int, np.ndarray]  # a cube, a step, and its cells to hide


def modis(folder: Path) -> Iterator[Case]:
    """The eight masks of SSGP-toolbox's benchmark."""
    dataset = xr.load_dataset(folder / "modis-lst-petersburg.nc")
    step = dataset.indexes["time"].get_loc("2019-06-05")
    for mask in dataset["hidden"].values:
        yield dataset["lst"], step, mask > 0


def alboran(folder: Path) -> Iterator[Case]:
    """Each day that is half clear, under the clouds of the day that is two later."""
    dataset = xr.load_dataset(folder / "alboranSST_small.nc")
    cube = dataset["SST"].where(dataset["mask"] == 1)
    clear = cube.notnull().values
    for step in np.flatnonzero(clear.sum(axis=(1, 2)) > dataset["mask"].values.sum() / 2).tolist():
        yield cube, step, ~clear[(step + 2) % len(clear)]


def bcsd(folder: Path) -> Iterator[Case]:
    """Every other month, with made-up holes."""
    cube = xr.load_dataset(folder / "bcsd_obs_1999.nc")["tas"]
    for step in range(1, len(cube), 2):
        yield cube, step, clouds(cube[step].notnull().values, step)


def adjacent(values: np.ndarray, step: int) -> np.ndarray:
    """The mean of each cell's last value before a step and its first after, plus the step's mean difference from it."""
    frame = pd.DataFrame(np.delete(values, step, axis=0).reshape(len(values) - 1, -1))
    ends = pd.concat([frame[:step].ffill().tail(1), frame[step:].bfill().head(1)])
    mean = ends.mean().to_numpy().reshape(values.shape[1:])
    mean = np.where(np.isnan(mean), np.nanmean(mean), mean)
    return mean + np.nanmean(values[step] - mean)


def scores(case: Case, options: dict[str, Any]) -> dict[str, float]:
    cube, step, hidden = case
    hidden = hidden & cube[step].notnull().values
    truth, cut = cube.values[step][hidden], cube.copy()
    cut.values[step][hidden] = np.nan
    rows, columns = np.nonzero(hidden)
    at = pd.DataFrame({"lon": cube[cube.dims[2]][columns], "lat": cube[cube.dims[1]][rows]})
    alone = sn.predict(sn.fit(cut[step], covariance="nested"), cut[step], at=at)["prediction"].values
    joint = sn.predict(sn.fit(cut, time="time", **options), cut, at=at.assign(time=cube["time"].values[step]))
    errors = joint["prediction"].values - truth
    return {
        "step": step,
        "hidden": len(truth),
        "MAE": np.abs(errors).mean(),
        "coverage": np.mean(errors**2 <= 1.96**2 * joint["variance"].values),
        "RMSE": np.sqrt(np.mean(errors**2)),
        "RMSE alone": np.sqrt(np.mean((alone - truth) ** 2)),
        "RMSE adjacent": np.sqrt(np.mean((adjacent(cut.values, step)[hidden] - truth) ** 2)),
    }


def main() -> None:
    studies = {study.__name__: study for study in (modis, alboran, bcsd)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--option", action="append", default=[], help="of the fit in time, such as auto=True")
    arguments = parser.parse_args()
    options = {
        name: ast.literal_eval(value) for name, value in (each.split("=") for each in arguments.option)
    }
    logging.disable()
    for name in arguments.studies:
        table = pd.DataFrame([scores(case, options) for case in studies[name](arguments.folder)], dtype=float)
        table.loc["mean"] = table.mean()
        print(name, table.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
