"""A tiled, compressed GeoTIFF with its CRS and band names, written a window at a time."""

import errno
import os
import shutil
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from snnpl_dask.data.grid import Cells, Grid
from snnpl_dask.io.raster.gdal import limit_gdal_cache
from snnpl_dask.runtime import progress, run

_BLOCK = 256
_WINDOW = (2 * _BLOCK, 8 * _BLOCK)


def write_geotiff(path: Path, grid: Grid, crs: str | None, bands: Mapping[str, Cells], flip: bool) -> None:
    limit_gdal_cache(grid.shape)
    try:
        with rasterio.Env(), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            written = _write(path, grid, crs, bands, flip)
            # GDAL reports some failed writes only in its log, so the file is read back.
            whole = written == _read_back(path, grid, len(bands))
    except RasterioError:
        whole = False
    if not whole:
        if shutil.disk_usage(path.parent).free < 2**24:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        raise OSError("GDAL could not write the whole file. The disk may be full, or a quota reached.")


def _windows(grid: Grid) -> Iterator[tuple[slice, slice]]:
    height, width = grid.shape
    for top in range(0, height, _WINDOW[0]):
        for left in range(0, width, _WINDOW[1]):
            yield slice(top, min(top + _WINDOW[0], height)), slice(left, min(left + _WINDOW[1], width))


def _profile(grid: Grid, crs: str | None, count: int, flip: bool) -> dict[str, Any]:
    a, b, c, d, e, f = grid.transform
    if flip:
        e, f = -e, f + e * grid.shape[0]
    return {
        "driver": "GTiff",
        "height": grid.shape[0],
        "width": grid.shape[1],
        "count": count,
        "dtype": "float64",
        "nodata": np.nan,
        "crs": crs,
        "transform": rasterio.Affine(a, b, c, d, e, f),
        "tiled": True,
        "blockxsize": _BLOCK,
        "blockysize": _BLOCK,
        "interleave": "band",
        "compress": "deflate",
        "predictor": 3,
        "zlevel": 1,
        "bigtiff": "if_safer",
        "num_threads": run.thread_count(),
    }


def _write(path: Path, grid: Grid, crs: str | None, bands: Mapping[str, Cells], flip: bool) -> int:
    digest, height, windows = 0, grid.shape[0], list(_windows(grid))
    with rasterio.open(path, "w", **_profile(grid, crs, len(bands), flip)) as dataset:
        dataset.descriptions = tuple(bands)
        for done, (rows, columns) in enumerate(windows, start=1):
            source_rows = slice(height - rows.stop, height - rows.start) if flip else rows
            for number, cells in enumerate(bands.values(), start=1):
                block = cells.read(source_rows, columns)[:: -1 if flip else 1]
                block = np.ascontiguousarray(np.where(np.isnan(block), np.nan, block))
                dataset.write(block, number, window=rasterio.windows.Window.from_slices(rows, columns))
                digest = zlib.crc32(block.data, digest)
            progress.report("Writing", done, len(windows))
    return digest


def _read_back(path: Path, grid: Grid, count: int) -> int:
    digest = 0
    with rasterio.open(path, num_threads=run.thread_count()) as dataset:
        for rows, columns in _windows(grid):
            for number in range(1, count + 1):
                block = dataset.read(number, window=rasterio.windows.Window.from_slices(rows, columns))
                digest = zlib.crc32(block.data, digest)
    return digest
