"""Covariates that come from rasters, on whatever grid and in whatever CRS."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Source
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError, UnclearChoice, unknown_name
from snnpl_dask.io.loading.inputs import is_address, names_file, open_input
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.raster.resample import resample
from snnpl_dask.io.source.crs import reprojector
from snnpl_dask.io.source.facts import FirstBandWarning
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.numerics.arrays import Floats


def raster_name(address: str) -> str:
    path, layer = files.split_layer(address)
    stem = os.path.splitext(files.base_name(path))[0]
    return stem if layer is None else f"{stem}_{layer}" if layer.isdigit() else layer


class RasterCovariate:
    """Called with (n, 2) coordinates in `crs`, it gives the raster's values there, or NaN. It pickles."""

    def __init__(self, path: Any, crs: str | None, variable: str | None = None) -> None:
        """`path` may also be an xarray Dataset, with the name of a `variable`."""
        input, layer = files.split_layer(files.locate(path)) if is_address(path) else (path, variable)
        band = int(layer) if layer and layer.isdigit() else None
        raster = open_input(input, ReadOptions(band=band, variable=None if band else layer))
        if not isinstance(raster, Raster):
            raise InputError(
                f"The covariate {files.public_address(path) if is_address(path) else layer} is not a "
                "regular raster. "
                "A covariate is a raster, or a column of the input."
            )
        self._raster = raster
        self.took_first_band = any(isinstance(warning, FirstBandWarning) for warning in raster.warnings)
        self._reproject = reprojector(crs, raster.reference.crs)

    def __call__(self, coords: Floats) -> Floats:
        return resample(self._raster, self._reproject(coords)) if len(coords) else np.empty(0)


@dataclass(frozen=True, eq=False)
class SetCovariates:
    """A step that gives points these covariates, and drops the points that lack one.

    Each is a raster, or the position of a covariate that the points have already.
    """

    covariates: Sequence[RasterCovariate | int]
    names: tuple[str, ...]
    rasters: Mapping[str, str]  # the addresses, by name

    def __call__(self, points: Points) -> Points:
        table = np.empty((len(points), len(self.covariates)))
        for at, covariate in enumerate(self.covariates):
            table[:, at] = (
                points.covariates[:, covariate] if isinstance(covariate, int) else covariate(points.coords)
            )
        return replace(points, covariates=table).take(np.isfinite(table.sum(axis=1)))


def choose_covariates(source: Source, entries: Sequence[str], input: Any = None) -> SetCovariates:
    """An entry is a covariate that the source has, a raster's address, or another layer of `input`.

    With no entries, the source keeps those it has.
    """
    own, recorded = source.covariate_names, dict(getattr(source, "covariate_rasters", {}))
    chosen: dict[str, RasterCovariate | int] = {}
    rasters = {}
    for entry in entries or dict.fromkeys([*own, *recorded]):
        is_file = entry not in own and entry not in recorded and names_file(entry)
        name = raster_name(entry) if is_file else entry
        while name in chosen:
            name += "_2"
        if is_file or entry in recorded:
            rasters[name] = files.locate(entry) if is_file else recorded[entry]
        if entry in own:
            chosen[name] = own.index(entry)
        elif name in rasters:
            chosen[name] = RasterCovariate(rasters[name], source.crs)
        else:
            chosen[name] = _other_layer(input, entry, source)
            rasters.update({name: f"{files.locate(input)}#{entry}"} if is_address(input) else {})
    return SetCovariates(list(chosen.values()), tuple(chosen), rasters)


def _other_layer(input: Any, name: str, source: Source) -> RasterCovariate:
    if source.covariate_names:
        raise unknown_name("covariate", name, source.covariate_names)
    problem = f"The covariate {name!r} is not a column or a layer of the input, nor a raster file."
    if input is None or name in (source.name, "value"):
        raise InputError(problem)
    try:
        return RasterCovariate(
            f"{files.locate(input)}#{name}" if is_address(input) else input, source.crs, name
        )
    except UnclearChoice as error:
        raise InputError(f"{problem} {error}") from None
    except InputError:
        raise InputError(problem) from None


def covariate_rasters(data: Data) -> dict[str, str]:
    """The address, without credentials, of each covariate that is a raster."""
    rasters: Mapping[str, str] = getattr(data.source, "covariate_rasters", {})
    return {name: files.scrub(address) for name, address in rasters.items()}
