"""Covariates that come from rasters, on whatever grid and in whatever CRS."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from snnpl_dask.errors import InputError
from snnpl_dask.io import files
from snnpl_dask.io.crs import reprojector
from snnpl_dask.io.inputs import open_input
from snnpl_dask.io.options import ReadOptions
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.raster.resample import resample
from snnpl_dask.tiles.data import Data
from snnpl_dask.tiles.jit import Floats
from snnpl_dask.tiles.points import Points


def split_layer(address: str) -> tuple[str, str | None]:
    """FILE#LAYER names a variable or a band of a file."""
    match = re.fullmatch(r"(.+)#([^/#]+)", address)
    return (match[1], match[2]) if match and not os.path.exists(address) else (address, None)


def raster_name(address: str) -> str:
    path, layer = split_layer(address)
    stem = os.path.splitext(files.base_name(path))[0]
    return stem if layer is None else f"{stem}_{layer}" if layer.isdigit() else layer


class RasterCovariate:
    """Called with (n, 2) coordinates in `crs`, it gives the raster's values there, or NaN. It pickles."""

    def __init__(self, path: files.Address, crs: str | None) -> None:
        address, layer = split_layer(files.locate(path))
        band = int(layer) if layer and layer.isdigit() else None
        raster = open_input(address, ReadOptions(band=band, variable=None if band else layer))
        if not isinstance(raster, Raster):
            raise InputError(
                f"The covariate {files.public_address(address)} is not a regular raster. "
                "A covariate is a raster, or a column of the input."
            )
        self._raster = raster
        self._reproject = reprojector(crs, raster.reference.crs)

    def __call__(self, coords: Floats) -> Floats:
        return resample(self._raster, self._reproject(coords)) if len(coords) else np.empty(0)


@dataclass(frozen=True, eq=False)
class SetCovariates:
    """A step that gives points these covariates, and drops the points that lack one.

    Each is a raster, or the position of a covariate that the points have already.
    """

    covariates: Sequence[RasterCovariate | int]

    def __call__(self, points: Points) -> Points:
        table = np.empty((len(points), len(self.covariates)))
        for at, covariate in enumerate(self.covariates):
            table[:, at] = (
                points.covariates[:, covariate] if isinstance(covariate, int) else covariate(points.coords)
            )
        return Points(points.coords, points.values, table, points.ids).take(np.isfinite(table).all(axis=1))


def covariate_rasters(data: Data) -> dict[str, str]:
    """The address, without credentials, of each covariate that is a raster."""
    rasters: Mapping[str, str] = getattr(data.source, "covariate_rasters", {})
    return {name: files.scrub(address) for name, address in rasters.items()}
