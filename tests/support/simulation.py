"""Models and grids to simulate from."""

import numpy as np
import xarray as xr

from snnpl_dask.data.metric import Metric
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field

PLANE = Metric("planar", "unit")
SPHERE = Metric("chordal", "km")


def matern_model(scale, smoothness, **more):
    family = Family.named(anisotropic="ratio" in more)
    return Field(family, family.completed({"scale": scale, "smoothness": smoothness, "sill": 1, **more}))


def blank_grid(rows, columns, step=1.0, corner=(0.0, 0.0), names=("y", "x")):
    axes = [corner[1] + step * np.arange(rows), corner[0] + step * np.arange(columns)]
    return xr.DataArray(np.zeros((rows, columns)), dims=names, coords=dict(zip(names, axes, strict=True)))


def stretched(coords, azimuth, ratio):
    """Coordinates along the long axis, and across it divided by the ratio."""
    sin, cos = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    return np.column_stack([coords @ [sin, cos], coords @ [cos, -sin] / ratio])


def on_sphere(coords):
    lon, lat = np.radians(coords).T
    return 6371.0088 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def assert_covariance(fields, expected, limit=5.0):
    """(locations, count) fields of mean 0, against the SEs of Gaussian products; and so for every increment."""
    count, variances = fields.shape[1], np.diag(expected)
    found = fields @ fields.T / count
    errors = np.sqrt((np.outer(variances, variances) + expected**2) / count)
    assert np.abs((found - expected) / errors).max() < limit
    apart = ~np.eye(len(found), dtype=bool)
    ours, theirs = (
        (np.add.outer(np.diag(each), np.diag(each)) - 2 * each)[apart] for each in (found, expected)
    )
    assert np.abs(ours / theirs - 1).max() < limit * np.sqrt(2 / count)
