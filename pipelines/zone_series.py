"""How often the 95% intervals of zones' means cover the truth, in time and with a second variable.

python -m pipelines.zone_series [CASE...]

The truths are drawn by Cholesky factors of covariances that are written out here, and not by `simulate`.
"""

import logging
import sys
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import snnpl_dask as sn
from pipelines.zones import INTERVAL, covered

SIDE, STEPS, STATIONS = 16, 8, 40
SPACE = {"mean": 1.0, "scale": 3.0, "sill": 0.4, "smoothness": 0.8, "nugget": 0.03}
TRUTHS = {
    "separable": SPACE | {"time_scale": 2.5},
    "gneiting": SPACE | {"time_scale": 2.5, "interaction": 0.6},
    "persistent": SPACE
    | {"time_scale": 1.5, "level_sill": 0.2, "level_time_scale": 2.0, "persistent_nugget": 0.05}
    | {"persistent_scale": 2.0, "persistent_sill": 0.3, "persistent_smoothness": 1.2},
    "secondary": SPACE
    | {"secondary_mean": 1.0, "secondary_sill": 2.0, "secondary_smoothness": 1.2, "secondary_nugget": 0.2}
    | {"correlation": 0.8, "nugget_correlation": 0.3},
}
# The model, whether the data are stations, the marginal, whether the parameters are estimated, and the seeds.
CASES = {
    "separable": ("separable", False, "gaussian", False, 60),
    "gneiting": ("gneiting", False, "gaussian", False, 30),
    "persistent": ("persistent", False, "gaussian", False, 60),
    "log": ("persistent", False, "log", False, 60),
    "estimated": ("persistent", False, "gaussian", True, 60),
    "stations": ("persistent", True, "gaussian", False, 60),
    "secondary": ("secondary", True, "gaussian", False, 300),
}
BOXES = [
    (x, y, x + size, y + size)
    for size in (4, SIDE)
    for x in range(0, SIDE, size)
    for y in range(0, SIDE, size)
]
AXES = {name: np.arange(SIDE) + 0.5 for name in "yx"}


def matern(lags: np.ndarray, scale: float, smoothness: float) -> np.ndarray:
    x = np.maximum(lags / scale, 1e-12)
    return 2 ** (1 - smoothness) / gamma(smoothness) * x**smoothness * kv(smoothness, x)


def covariance(name: str) -> np.ndarray:
    """Of all the cells, one slice after another."""
    p, cells = TRUTHS[name], np.indices((SIDE, SIDE)).reshape(2, -1).T
    h, same = cdist(cells, cells), np.eye(SIDE**2)
    own = p["sill"] * matern(h, p["scale"], p["smoothness"])
    if name == "secondary":
        other = p["secondary_sill"] * matern(h, p["scale"], p["secondary_smoothness"])
        shape = matern(h, p["scale"], (p["smoothness"] + p["secondary_smoothness"]) / 2)
        cross = p["correlation"] * np.sqrt(p["sill"] * p["secondary_sill"]) * shape
        cross += p["nugget_correlation"] * np.sqrt(p["nugget"] * p["secondary_nugget"]) * same
        return np.block([[own + p["nugget"] * same, cross], [cross, other + p["secondary_nugget"] * same]])

    def at(lag: int) -> np.ndarray:
        total, psi = own * np.exp(-lag / p["time_scale"]), 1 + lag / p["time_scale"]
        if name == "gneiting":
            total = (
                p["sill"]
                * psi**-1.5
                * matern(h * psi ** (-p["interaction"] / 2), p["scale"], p["smoothness"])
            )
        if name == "persistent":
            total += p["persistent_sill"] * matern(h, p["persistent_scale"], p["persistent_smoothness"])
            total += p["persistent_nugget"] * same + p["level_sill"] * np.exp(-lag / p["level_time_scale"])
        return total + p["nugget"] * same * (lag == 0)

    blocks = [at(lag) for lag in range(STEPS)]
    return np.block([[blocks[abs(i - j)] for j in range(STEPS)] for i in range(STEPS)])


def observed(truth: np.ndarray, name: str, stations: bool, random: np.random.Generator) -> Any:
    """A cube of which clouds hide 60%, or stations at some cells. A second variable is at every cell."""
    cube = xr.DataArray(truth, {"time": np.arange(len(truth), dtype=float), **AXES}, name="z")
    if not stations:
        clouds = gaussian_filter(random.standard_normal(truth.shape), (0, 2.5, 2.5), mode="wrap")
        return sn.open(cube.where(clouds > np.quantile(clouds, 0.6)), time="time")
    table: pd.DataFrame = cube.to_dataframe().reset_index()
    chosen = np.tile(random.permutation(SIDE**2) < STATIONS, len(truth))
    if name == "secondary":
        first, second = (
            table[rows].drop(columns="time") for rows in (chosen & (table.time == 0), table.time == 1)
        )
        return sn.open(first, secondary=second)
    return sn.open(table[chosen], time="time")


def coverage(name: str, stations: bool, marginal: str, estimated: bool, seeds: int) -> str:
    """For squares of 16 cells and for the whole domain, with standard errors from the spread between seeds."""
    factor, zones = np.linalg.cholesky(covariance(name)), gpd.GeoSeries(shapely.box(*np.transpose(BOXES)))
    options: dict[str, Any] = {"marginal": marginal} | ({} if name == "secondary" else {"time_model": name})
    options |= {"nugget": True} if estimated else {"fix": TRUTHS[name], "no_check": True}
    like = xr.DataArray(np.zeros((SIDE, SIDE)), AXES)
    hits, counts, fit = [], [], None
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        truth = 1 + (factor @ random.standard_normal(len(factor))).reshape(-1, SIDE, SIDE)
        truth = np.exp(truth) if marginal == "log" else truth
        data = observed(truth, name, stations, random)
        fit = sn.fit(data, **options) if estimated or fit is None else fit
        # A mask keeps the cells that are never observed, which --fill alone leaves out.
        targets = {"like": like} if stations else {"fill": True, "mask": like}
        result = sn.predict(fit, data, zones=zones, seed=seed, **targets, **INTERVAL)
        truth = truth[0] if name == "secondary" else truth
        means = [truth[..., south:north, west:east].mean(axis=(-2, -1)) for west, south, east, north in BOXES]
        uncertain = result["variance"].values > 0  # a zone with no gap is known
        for found, marks in ((hits, covered(result, np.array(means)) & uncertain), (counts, uncertain)):
            found.append([marks[:-1].sum(), marks[-1].sum()])
    totals = np.sum(counts, axis=0)
    shares = np.sum(hits, axis=0) / totals
    errors = np.linalg.norm(hits - shares * counts, axis=0) / totals
    return "; ".join(f"{a:.3f} ± {b:.3f} of {n:,}" for a, b, n in zip(shares, errors, totals, strict=True))


def main(*cases: str) -> None:
    logging.disable(logging.WARNING)
    for case in cases or CASES:
        print(f"{case}: {coverage(*CASES[case])}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
