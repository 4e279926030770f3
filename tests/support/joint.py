"""Covariances in time and of two variables, by plain formulas that share no code with the product."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from tests.support.dense import matern

SPATIAL = {"mean": 2.0, "scale": 2.0, "sill": 1.5, "smoothness": 0.8, "nugget": 0.1}
MODELS = {
    "separable": SPATIAL | {"time_scale": 2.5},
    "gneiting": SPATIAL | {"time_scale": 2.5, "interaction": 0.6},
    "persistent": SPATIAL
    | {
        "time_scale": 1.5,
        "persistent_scale": 1.5,
        "persistent_sill": 1.0,
        "persistent_smoothness": 1.2,
        "persistent_nugget": 0.2,
        "level_sill": 2.0,
        "level_time_scale": 2.0,
    },
}
BIVARIATE = SPATIAL | {
    "secondary_mean": -300.0,
    "secondary_sill": 900.0,
    "secondary_smoothness": 1.2,
    "secondary_nugget": 40.0,
    "correlation": -0.7,
    "nugget_correlation": 0.3,
}


def _matern(lags, scale, smoothness):
    distinct, rows = np.unique(lags, return_inverse=True)
    return matern(distinct, scale, smoothness)[rows].reshape(lags.shape)


def in_time(first, second, p):
    """Between rows of x, y and time, without the nugget."""
    h, u = cdist(first[:, :2], second[:, :2]), np.abs(first[:, 2, None] - second[:, 2])
    if "interaction" in p:
        psi = 1 + u / p["time_scale"]
        return (
            p["sill"] * psi**-1.5 * _matern(h * psi ** (-p["interaction"] / 2), p["scale"], p["smoothness"])
        )
    total = p["sill"] * _matern(h, p["scale"], p["smoothness"]) * np.exp(-u / p["time_scale"])
    if "level_sill" in p:
        total += p["persistent_sill"] * _matern(h, p["persistent_scale"], p["persistent_smoothness"])
        total += p["persistent_nugget"] * (h == 0) + p["level_sill"] * np.exp(-u / p["level_time_scale"])
    return total


def of_two(first, second, p):
    """Between rows of x, y and a key, which is 1 for the first variable. It has only the nuggets' cross term."""
    h, keys = cdist(first[:, :2], second[:, :2]), first[:, 2, None] + second[:, 2]
    own, other = p["smoothness"], p["secondary_smoothness"]
    cross = (
        p["correlation"]
        * np.sqrt(p["sill"] * p["secondary_sill"])
        * _matern(h, p["scale"], (own + other) / 2)
    )
    cross += p["nugget_correlation"] * np.sqrt(p["nugget"] * p["secondary_nugget"]) * (h == 0)
    alike = p["sill"] * _matern(h, p["scale"], own), p["secondary_sill"] * _matern(h, p["scale"], other)
    return np.select([keys == 2, keys == 0], alike, cross)


def moments(rows, p):
    """The mean and the covariance of observations."""
    if "correlation" not in p:
        return np.full(len(rows), p["mean"]), in_time(rows, rows, p) + p["nugget"] * np.eye(len(rows))
    mean, noise = (np.where(rows[:, 2] == 1, p[name], p[f"secondary_{name}"]) for name in ("mean", "nugget"))
    return mean, of_two(rows, rows, p) + np.diag(noise)


def exact_values(rows, p, seed=0, count=None):
    mean, covariance = moments(rows, p)
    normals = np.random.default_rng(seed).standard_normal((count or 1, len(rows)))
    values = mean + normals @ np.linalg.cholesky(covariance).T
    return values if count else values[0]


def station_rows(stations, times, side=10.0, share=1.0, seed=0):
    random = np.random.default_rng(seed)
    places = random.uniform(0, side, (stations, 2))
    rows = np.array([[*place, time] for time in times for place in places])
    return rows[random.random(len(rows)) < share]


def two_rows(first, second, shared, side=10.0, seed=0):
    """`shared` places have both variables."""
    places = np.random.default_rng(seed).uniform(0, side, (first + second - shared, 2))
    return np.column_stack([np.vstack([places[:first], places[-second:]]), [1] * first + [0] * second])


def table(rows, values=None):
    frame = pd.DataFrame(rows, columns=["x", "y", "t"])
    return frame if values is None else frame.assign(z=values)


def two_tables(rows, values):
    frame = table(rows, values)
    return (frame[frame.t == key].drop(columns="t") for key in (1, 0))


def cloudy_cube(steps=6, shape=(12, 14), seed=0, p=MODELS["persistent"]):
    """Daily, with a cloud on each day, and a corner that is never observed. Also gives the truth."""
    time, y, x = np.indices((steps, *shape), dtype=float)
    values = exact_values(np.column_stack([x.ravel(), y.ravel(), time.ravel()]), p, seed).reshape(x.shape)
    coords = {"time": pd.date_range("2021-03-01", periods=steps), "y": y[0, :, 0], "x": x[0, 0]}
    truth = xr.DataArray(values, coords, name="sst").where((x > 1) | (y > 1))
    return truth.where(np.hypot(x - 2 * time - 2, y - 5 - time % 3) > 2.5), truth
