"""How often a planted error is named, how often clean data has a suspect, and how far an error moves the map.

python -m pipelines.suspects [--trials N] [--maps N] [--real FOLDER]
"""

import argparse
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from pipelines.small_tables import matern
from snnpl_dask.modelling.outliers import Screening
from snnpl_dask.runtime.run import one_blas_thread
from snnpl_dask.settings.fitting import FitOptions

KINDS = ("gaussian", "noisy", "clustered", "skewed", "rain", "covariates", "raster", "series", "cube")
ERRORS = ("spike", "unit", "three")
SPIKE = 8  # standard deviations of the values

_TEMPERATURES = {"gaussian", "noisy", "clustered", "covariates", "raster", "series", "cube"}
_COVARIATE_TABLES = ("b204", "baltimore", "bb250", "boston", "g150", "mgs101", "lucas-train", "turnout-train")


@dataclass(frozen=True, eq=False)
class Case:
    kind: str
    table: pd.DataFrame  # x, y, value, and any time and covariates
    celsius: bool
    gridded: bool = False
    crs: str = "EPSG:32632"

    def open(self) -> Any:
        options: dict[str, Any] = {"crs": self.crs} | ({"time": "time"} if "time" in self.table else {})
        if self.gridded:
            axes = [name for name in ("time", "y", "x") if name in self.table]
            return sn.open(xr.DataArray.from_series(self.table.set_index(axes)["value"]), **options)
        covariates = [name for name in self.table if name not in ("x", "y", "value", "time")]
        return sn.open(self.table, x="x", y="y", value="value", covariate=covariates, **options)

    def suspects(self) -> set[tuple[float, ...]]:
        found = Screening.of(self.open(), FitOptions(auto=True)).suspects
        return {(round(each["y"], 6), each["value"]) for each in found}

    def planted(self, error: str, rng: np.random.Generator) -> tuple["Case", pd.DataFrame]:
        """With a spike, a value in °F or multiplied by 1,000, or three such values; and the changed rows."""
        values = self.table["value"].to_numpy(float, copy=True)
        open_to_it = (
            np.arange(len(values)) if self.celsius or error == "spike" else np.flatnonzero(values > 0)
        )
        rows = rng.choice(open_to_it, 3 if error == "three" else 1, replace=False)
        if error == "spike":
            values[rows] += SPIKE * values.std()
        else:
            values[rows] = values[rows] * 1.8 + 32 if self.celsius else values[rows] * 1000
        table = self.table.assign(value=values)
        return replace(self, table=table), table.iloc[rows]


def simulated(kind: str, rng: np.random.Generator) -> Case:
    n, steps = round(30 * (500 / 30) ** rng.random()), {"series": 20, "cube": 6}.get(kind, 1)
    coords = rng.uniform(0, 100, (min(n // 3, 60) if kind == "series" else n, 2))
    if gridded := kind in ("raster", "cube"):
        axis = np.arange(0, 100, 2.5 if kind == "raster" else 5.0)
        coords = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    elif kind == "clustered":
        coords[: 3 * n // 4] = coords[-6:][rng.integers(6, size=3 * n // 4)] + rng.normal(
            0, 4, (3 * n // 4, 2)
        )
    nugget = rng.uniform(0.2, 1) if kind == "noisy" else rng.uniform(0.02, 0.2)
    covariance = matern(cdist(coords, coords), rng.uniform(5, 20), rng.uniform(0.5, 1.5))
    factor = np.linalg.cholesky((covariance + nugget * np.eye(len(coords))) / (1 + nugget))
    fields = factor @ rng.standard_normal((len(coords), steps + 1))
    field = fields[:, 0] if steps == 1 else (0.7 * (fields[:, :1] + fields[:, 1:])).T.ravel()
    table = pd.DataFrame(np.tile(1000 * coords, (steps, 1)), columns=["x", "y"]).assign(value=15 + 3 * field)
    if steps > 1:
        table["time"] = np.repeat(np.arange(steps), len(coords))
        table["value"] += 3 * np.sin(table["time"] / 3)
    elif kind == "skewed":
        table["value"] = np.exp(rng.uniform(0.5, 1.2) * field)
    elif kind == "rain":
        table["value"] = np.round(
            5 * np.maximum(field - np.quantile(field, rng.uniform(0.2, 0.6)), 0) ** 2, 1
        )
    elif kind == "covariates":
        table = table.assign(height=500 * np.exp(0.6 * fields[:, 1]), other=rng.standard_normal(n))
        table["value"] = 20 + field - 0.0065 * table["height"] + 0.5 * table["other"]
    return Case(kind, table, kind in _TEMPERATURES, gridded)


def real(folder: Path, count: int, rng: np.random.Generator) -> Iterator[Case]:
    """Published tables, which may hold true outliers, and samples and windows of real rasters."""

    def table(kind: str, name: str, columns: Sequence[str], celsius: bool = False, **more: Any) -> Case:
        frame = pd.read_csv(folder / f"{name}.csv")[list(columns)].dropna()
        names = dict(zip(columns, ("x", "y", "value"), strict=False)) | {"date": "time", "DATE": "time"}
        frame = frame.rename(columns=names)
        places = [name for name in ("x", "y", "time") if name in frame]
        return Case(kind, frame.drop_duplicates(places), celsius, **more)

    for metal in ("Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn"):
        yield table("real soil", "jura-train", ["Xloc", "Yloc", metal])
    for name in ("zinc", "elev", "om"):
        yield table("real soil", "meuse", ["x", "y", name])
    for name in _COVARIATE_TABLES:
        numeric = pd.read_csv(folder / "covariates" / f"{name}.csv").select_dtypes("number")
        covariates = [column for column in numeric if column not in ("x", "y", "value", "fold")]
        yield table("real covariates", f"covariates/{name}", ["x", "y", "value", *covariates])
    degrees = {"celsius": True, "crs": "EPSG:4326"}
    yield table("real stations", "colorado-tmax", ["lon", "lat", "tmax", "elev"], **degrees)
    months = table("real stations", "colorado-tmin-1990", ["lon", "lat", "tmin", "date"], **degrees)
    yield months
    for _, month in months.table.groupby("time"):
        yield replace(months, table=month.drop(columns="time"))
    days = table("real rain", "boulder-rain", ["LONGITUDE", "LATITUDE", "PRCP", "DATE"], crs="EPSG:4326")
    for _, day in days.table.groupby("time"):
        if (day["value"] > 0).mean() > 0.3:
            yield replace(days, table=day.drop(columns="time"))
    for name in ("nclimgrid-tavg-189501", "N00E010-utm", "boulder-dem"):
        yield from _from_raster(folder / f"{name}.tif", name.startswith("nclimgrid"), count // 3, rng)


def _from_raster(path: Path, celsius: bool, count: int, rng: np.random.Generator) -> Iterator[Case]:
    import rasterio

    with rasterio.open(path) as file:
        cells = file.read(1, masked=True).astype(float).filled(np.nan)
    rows, columns = np.nonzero(np.isfinite(cells))
    table = pd.DataFrame({"x": 100.0 * columns, "y": 100.0 * rows, "value": cells[rows, columns]})
    for _ in range(count):
        yield Case("real samples", table.sample(int(rng.integers(50, 500)), random_state=rng), celsius)
        at = rng.integers(len(table))
        window = table[(np.abs(rows - rows[at]) < 25) & (np.abs(columns - columns[at]) < 25)]
        yield Case("real windows", window, celsius, gridded=True)


def named(case: Case, rng: np.random.Generator) -> dict[str, Any]:
    found: dict[str, Any] = {"kind": case.kind, "clean has one": bool(case.suspects())}
    for error in ERRORS:
        changed, rows = case.planted(error, rng)
        found[error] = set(zip(rows["y"].round(6), rows["value"], strict=True)) <= changed.suspects()
    return found


def moved(case: Case, error: str, rng: np.random.Generator) -> dict[str, Any]:
    """The changes in the half of the map that is farther from the error, in the clean map's standard deviations."""
    changed, rows = case.planted(error, rng)
    targets = rng.uniform(0, 100_000, (400, 2))
    lags = cdist(targets, rows[["x", "y"]]).min(axis=1)
    far, found = targets[lags > np.median(lags)], {"kind": case.kind, "error": error}
    clean = sn.fit(case.open(), auto=True).predict(at=far)
    for outliers in ("keep", "drop"):
        other = sn.fit(changed.open(), auto=True, outliers=outliers).predict(at=far)
        shifts = np.abs(other.prediction - clean.prediction) / np.sqrt(clean.variance)
        found |= {f"{outliers}: mean": float(shifts.mean()), f"{outliers}: greatest": float(shifts.max())}
    return found


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40, help="of each simulated kind")
    parser.add_argument("--maps", type=int, default=5, help="of each kind whose map is compared")
    parser.add_argument("--real", type=Path, help="the folder of public data files")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rng = np.random.default_rng(options.seed)
    logging.disable()
    with one_blas_thread():
        rows = [named(simulated(kind, rng), rng) for kind in KINDS for _ in range(options.trials)]
        if options.real:
            rows += [named(case, rng) for case in real(options.real, max(options.trials, 15), rng)]
        groups = pd.DataFrame(rows).groupby("kind", sort=False)
        print(f"The share of clean data with a suspect, and of planted errors named (a spike is {SPIKE} SD)")
        print(groups.mean().round(2).assign(trials=groups.size()).to_string())
        rows = [
            moved(simulated(kind, rng), error, rng)
            for kind in ("gaussian", "skewed")
            for error in ERRORS[:2]
            for _ in range(options.maps)
        ]
        if rows:
            print("How far the farther half of the map moves, in its SD: medians over the trials")
            print(pd.DataFrame(rows).groupby(["kind", "error"]).median().round(3).to_string())


if __name__ == "__main__":
    main()
