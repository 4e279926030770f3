"""Small simulated data sets."""

from pathlib import Path

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr

import snnpl_dask as sn
from tests.support.dense import matern_field

CASES = Path(__file__).resolve().parents[1] / "fixtures" / "cases"


def stations(n, scale=8.0, smoothness=0.8, seed=0):
    coords = np.random.default_rng(seed).uniform(0, 100, (n, 2))
    return coords, matern_field(coords, scale, smoothness, seed)


def raster(shape, seed=0, crs=None, **params):
    like = xr.DataArray(np.zeros(shape), {"y": np.arange(shape[0]) + 0.5, "x": np.arange(shape[1]) + 0.5})
    fix = {"scale": 3, "sill": 1, "smoothness": 0.8} | params
    field = sn.simulate(like=like, fix=fix, seed=seed, anisotropic="ratio" in fix)["value"]
    return field.rio.write_crs(crs) if crs else field
