"""Set what `map` says of its maps against the truth, on real rasters, series and cubes whose values are held back.

python -m pipelines.verdicts FOLDER [STUDY...] [--seeds 10] [--save FILE]

FOLDER holds the public files that `RASTERS` and the functions below name. The studies are random, clusters, tracks,
series, cubes, gaps, layouts, defaults and suspects.
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from scipy.spatial import KDTree

import snnpl_dask as sn
from pipelines import cubes, suspects

# A file, its variable, and the rows and columns of a square that is nearly all valid.
RASTERS = {
    "SRTM": ("N00E010-utm.tif", None, 400, 400),
    "nClimGrid west": ("nclimgrid-tavg-189501.tif", None, 60, 130),
    "gridMET east": ("tmmx_20190121.nc", "air_temperature", 180, 700),
    "ETOPO1": ("etopo1.tif", None, 20, 110),
}
SIDE, SAMPLES, TARGETS = 240, 400, 3000


class Case(NamedTuple):
    name: str
    data: Any
    targets: pd.DataFrame  # with the `truth`, and each one's `distance` from the data
    options: dict[str, Any]


def square(folder: Path, name: str, side: int = SIDE) -> np.ndarray:
    file, variable, top, left = RASTERS[name]
    if variable:
        image = xr.load_dataset(folder / file)[variable].squeeze().values
    else:
        with rasterio.open(folder / file) as source:
            image = source.read(1, masked=True).astype(float).filled(np.nan)
    return image[top : top + side, left : left + side].astype(float)


def at_random(places: np.ndarray, rng: np.random.Generator, count: int = SAMPLES) -> np.ndarray:
    return rng.choice(len(places), count, replace=False)


def in_clusters(places: np.ndarray, rng: np.random.Generator, count: int = SAMPLES) -> np.ndarray:
    """Sixteen, each a fortieth of the area's side wide."""
    centres = places[rng.choice(len(places), 16)][rng.integers(16, size=count)]
    return np.unique(KDTree(places).query(centres + rng.normal(0, np.ptp(places) / 40, (count, 2)))[1])


def along_tracks(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Five straight ones, from one side of the area to the opposite."""
    ends = rng.random((5, 2, 2))
    ends[np.arange(5), :, rng.integers(2, size=5)] = 0, 1
    shares = np.linspace(0, 1, SAMPLES // 5)[:, None, None]
    spots = (ends[:, 0] + shares * (ends[:, 1] - ends[:, 0])).reshape(-1, 2)
    return np.unique(KDTree(places).query(places.min(axis=0) + spots * np.ptp(places, axis=0))[1])


def frame_of(places: np.ndarray, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"x": places[:, 0], "y": places[:, 1], **columns})


def targets_among(
    places: np.ndarray, values: np.ndarray, known: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    rows = rng.permutation(np.setdiff1d(np.arange(len(places)), known))[:TARGETS]
    return frame_of(places[rows], truth=values[rows], distance=KDTree(places[known]).query(places[rows])[0])


def cells_of(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.nonzero(np.isfinite(image))
    return np.column_stack([columns, -rows]) * 1000.0, image[rows, columns]


def sampled(design: Callable[..., np.ndarray], folder: Path, seeds: range) -> Iterator[Case]:
    for number, name in enumerate(RASTERS):
        places, values = cells_of(square(folder, name))
        for seed in seeds:
            known = design(places, rng := np.random.default_rng([seed, number]))
            table = frame_of(places[known], value=values[known])
            yield Case(name, table, targets_among(places, values, known, rng), {})


def series(folder: Path, seeds: range) -> Iterator[Case]:
    """Some stations are the data, and the others are the targets."""
    cube = xr.load_dataset(folder / "bcsd_obs_1999.nc")["tas"]
    gridded = cube.to_dataframe("value").dropna().reset_index().set_axis(["time", "y", "x", "value"], axis=1)
    colorado = pd.read_csv(folder / "colorado-tmin-1990.csv")[["lon", "lat", "date", "tmin"]]
    tables = {"bcsd": gridded, "Colorado": colorado.set_axis(["x", "y", "time", "value"], axis=1)}
    for name, design, count in (
        ("bcsd", at_random, 60),
        ("bcsd", in_clusters, 100),
        ("Colorado", at_random, 100),
    ):
        table = tables[name]
        places, station = np.unique(table[["x", "y"]].to_numpy(float), axis=0, return_inverse=True)
        for seed in seeds:
            known = design(places, rng := np.random.default_rng([seed, count]), count)
            distances, own = KDTree(places[known]).query(places)[0][station], np.isin(station, known)
            targets = table.assign(distance=distances)[~own].rename(columns={"value": "truth"})
            targets = targets.sample(min(TARGETS, len(targets)), random_state=rng)
            options = {"time": "time", "crs": 4326, "x": "x", "y": "y"}
            yield Case(f"{name} {design.__name__}", table[own], targets, options)


def hidden_cubes(folder: Path, seeds: range) -> Iterator[Case]:
    from scipy.ndimage import distance_transform_edt

    for study in (cubes.modis, cubes.alboran, cubes.bcsd):
        for cube, step, hidden in list(study(folder))[: len(seeds)]:
            hidden, cut = hidden & cube[step].notnull().values, cube.copy()
            cut.values[step][hidden] = np.nan
            rows, columns = np.nonzero(hidden)
            targets = {
                "lon": cube[cube.dims[2]].values[columns],
                "lat": cube[cube.dims[1]].values[rows],
                "time": cube["time"].values[step],
                "truth": cube.values[step][hidden],
                "distance": distance_transform_edt(cut[step].isnull().values)[hidden],
            }
            yield Case(study.__name__, cut, pd.DataFrame(targets), {"time": "time"})


def cloudy(image: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """The image without the highest `share` of a random surface that has detail at every scale."""
    waves = np.hypot(np.fft.fftfreq(image.shape[0])[:, None], np.fft.rfftfreq(image.shape[1]))
    surface = np.fft.irfft2(
        np.fft.rfft2(rng.standard_normal(image.shape)) * (1 + (40 * waves) ** 2) ** -1.25, image.shape
    )
    return np.where(surface > np.quantile(surface, 1 - share), np.nan, image)


def with_gaps(
    folder: Path, seeds: range, shares: tuple[float, ...] = (0.1, 0.5, 0.9, 0.99)
) -> Iterator[Case]:
    for number, name in enumerate(RASTERS):
        image = square(folder, name, SIDE // 2)
        (places, values), (height, width) = cells_of(image), image.shape
        for seed in seeds:
            share = shares[(seed + number) % len(shares)]
            left = cloudy(image, share, rng := np.random.default_rng([seed, number]))
            raster = xr.DataArray(left, {"y": -1000.0 * np.arange(height), "x": 1000.0 * np.arange(width)})
            known = np.flatnonzero(np.isfinite(left[np.isfinite(image)]))
            yield Case(f"{share:.0%} gaps", raster, targets_among(places, values, known, rng), {})


def judge(case: Case, scratch: Path) -> dict[str, Any]:
    """What `map` claims, beside what is true."""
    targets, started = case.targets, time.process_time()
    at = targets.drop(columns=["truth", "distance"])
    made = sn.map(case.data, at=at, quantile=[0.025, 0.975], output=scratch / "map.parquet", **case.options)
    found, truth = pd.read_parquet(made["output"]), targets["truth"].to_numpy()
    covered = ((found["quantile_0.025"] <= truth) & (truth <= found["quantile_0.975"])).to_numpy()
    near, _, far = np.array_split(covered[np.argsort(targets["distance"].to_numpy(), kind="stable")], 3)
    rmse, facts = float(np.sqrt(np.mean((found["prediction"] - truth) ** 2))), made.get("validation", {})
    low, high = facts.get("rmse_interval", (np.nan, np.nan))
    chosen = made["fit"]["settings"]
    return {
        "case": case.name,
        "rmse": rmse,
        "claimed": made["scores"]["rmse"] / rmse,
        "in interval": low <= rmse <= high,
        "coverage": covered.mean(),
        "near": near.mean(),
        "far": far.mean(),
        "unchecked": facts.get("unchecked", np.nan),
        "seconds": time.process_time() - started,
        "model": " ".join(
            str(chosen[name]) for name in ("covariance", "marginal", "trend", "anisotropic", "local")
        ),
    }


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    runs = runs.assign(within=runs["claimed"].between(0.6, 1.6))
    means = dict.fromkeys(["within", "in interval", "coverage", "near", "far", "unchecked"], "mean")
    groups = pd.concat([runs, runs.assign(case="all")]).groupby("case", sort=False)
    return groups.agg({"rmse": "size", "claimed": "median", **means, "seconds": "median"}).rename(
        columns={"rmse": "runs", "claimed": "claimed / true", "within": "0.6 to 1.6"}
    )


def layouts(folder: Path, seeds: range, scratch: Path) -> pd.DataFrame:
    """The RMSE of a raster with wide gaps, and of the same cells as a table."""
    rows = []
    for case in with_gaps(folder, seeds[:2], (0.5,)):
        table = case.data.to_dataframe("value").dropna().reset_index()
        rows.append([judge(each, scratch)["rmse"] for each in (case, case._replace(data=table))])
    return pd.DataFrame(rows, columns=["raster", "table"]).eval("ratio = table / raster")


def defaults(folder: Path, seeds: range, scratch: Path) -> pd.DataFrame:
    """The RMSE on the cubes of `fit --auto`, and of `fit` with no options."""
    rows = []
    for case in hidden_cubes(folder, seeds):
        at, truth = case.targets.drop(columns=["truth", "distance"]), case.targets["truth"].to_numpy()
        fits = (sn.fit(case.data, auto=auto, **case.options) for auto in (True, False))
        errors = (sn.predict(fit, case.data, at=at)["prediction"].values - truth for fit in fits)
        rows.append([case.name, *(np.sqrt(np.mean(each**2)) for each in errors)])
    table = pd.DataFrame(rows, columns=["cube", "auto", "none"]).eval("ratio = auto / none")
    return table.groupby("cube").agg({"auto": "mean", "none": "mean", "ratio": ["mean", "max"]})


CLAIMS: dict[str, Callable[[Path, range], Iterator[Case]]] = {
    "random": partial(sampled, at_random),
    "clusters": partial(sampled, in_clusters),
    "tracks": partial(sampled, along_tracks),
    "series": series,
    "cubes": hidden_cubes,
    "gaps": with_gaps,
}
COMPARISONS = {"layouts": layouts, "defaults": defaults}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=[*CLAIMS, *COMPARISONS, "suspects"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="a folder for a table of each study's runs")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.studies:
            if name == "suspects":
                suspects.main(["--real", str(options.folder), "--seed", str(options.first_seed)])
                continue
            if name in CLAIMS:
                runs = pd.DataFrame(
                    [judge(case, Path(scratch)) for case in CLAIMS[name](options.folder, seeds)]
                )
                table = summary(runs)
            else:
                runs = table = COMPARISONS[name](options.folder, seeds, Path(scratch))
            print(name, table.round(3).to_string(), sep="\n", flush=True)
            if options.save:
                runs.to_csv(options.save / f"{name}.csv")


if __name__ == "__main__":
    main()
