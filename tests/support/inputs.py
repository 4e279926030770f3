"""Small input files, and what is read from them."""

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from rasterio import Affine

from tests.support.layouts import everything

NORTH_UP = Affine(0.25, 0, 10, 0, -0.25, 50)


def rough_field(shape=(24, 32), seed=0):
    """A correlated field in steps of 1/64, which every format holds exactly, with a hole."""
    from scipy.ndimage import gaussian_filter

    noise = np.random.default_rng(seed).normal(size=shape)
    field = np.round((20 + 30 * gaussian_filter(noise, 2) + noise) * 64) / 64
    field[3:6, 4:9] = np.nan
    return field


def write_raster(path, array, transform=NORTH_UP, crs="EPSG:4326", driver="GTiff", edit=None, **profile):
    bands = array.reshape(-1, *array.shape[-2:])
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(
        path, "w", driver, **shape, dtype=array.dtype, crs=crs, transform=transform, **profile
    ) as file:
        file.write(bands)
        if edit:
            edit(file)
    return path


def cells_of(array, transform=NORTH_UP):
    """Rows of x, y and value for the valid cells, sorted."""
    rows, columns = np.nonzero(np.isfinite(array))
    return in_order(np.column_stack([*(transform @ (columns + 0.5, rows + 0.5)), array[rows, columns]]))


def rows_of(data):
    return in_order(np.column_stack(everything(data)))


def in_order(rows):
    return rows[np.lexsort(np.round(rows[:, :2], 6).T)]


def as_frame(array, transform=NORTH_UP):
    return pd.DataFrame(cells_of(array, transform), columns=["lon", "lat", "temp"])


def as_labelled(array, transform=NORTH_UP):
    lon = transform.c + transform.a * (np.arange(array.shape[1]) + 0.5)
    lat = transform.f + transform.e * (np.arange(array.shape[0]) + 0.5)
    return xr.DataArray(array, {"lat": lat, "lon": lon}, ("lat", "lon"), "temp")


def assert_reads(data, rows, tolerance=1e-12):
    np.testing.assert_allclose(
        rows_of(data), in_order(np.asarray(rows, float)), rtol=tolerance, atol=tolerance
    )
