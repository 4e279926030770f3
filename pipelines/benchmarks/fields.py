"""Simulated data for the benchmarks of the fit."""

import numpy as np

import snnpl_dask as sn
from snnpl_dask.numerics.arrays import Floats

TRUTH = {"mean": 10.0, "scale": 8.0, "sill": 2.0, "smoothness": 0.8}


def raster(side: int, **model: object):
    """An exact field on side × side unit cells, as an xarray.DataArray."""
    import rioxarray  # noqa: F401
    import xarray

    axis = np.arange(side) + 0.5
    like = xarray.DataArray(np.zeros((side, side)), {"y": axis[::-1], "x": axis}, ("y", "x")).rio.write_crs(
        32633
    )
    return sn.simulate(like=like, **{"fix": TRUTH, **model})["value"]


def scattered(n: int, **model: object) -> tuple[Floats, Floats]:
    """A field at n uniform random locations, one to a unit of area, in random order."""
    coords = np.random.default_rng(0).uniform(0, np.sqrt(n), (n, 2))
    return coords, sn.simulate(at=coords, **{"fix": TRUTH, **model})["value"].values
