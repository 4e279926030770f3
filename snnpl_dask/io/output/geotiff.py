"""A cloud-optimised GeoTIFF with its CRS, band names and units, written a window at a time."""

import errno
import math
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from snnpl_dask.data.grid import Cells, Grid
from snnpl_dask.io.output.labels import Labels
from snnpl_dask.io.raster.gdal import limit_gdal_cache
from snnpl_dask.runtime import progress, run

_BLOCK = 256
_WINDOW = (2 * _BLOCK, 8 * _BLOCK)
_MOST_INTERLEAVED = 16  # the standard layout has all the bands in each block, which must fit in memory
_TILED: dict[str, Any] = {
    "tiled": True,
    "blockxsize": _BLOCK,
    "blockysize": _BLOCK,
    "bigtiff": "if_safer",
}


def write_geotiff(
    path: Path, grid: Grid, crs: str | None, bands: Mapping[str, Cells], flip: bool, labels: Labels
) -> None:
    """Write bands as a cloud-optimised GeoTIFF.

    Overviews must come first in the file, so the cells go to a draft, which GDAL then copies in order.
    """
    limit_gdal_cache((2 * len(bands) * grid.shape[0], grid.shape[1]))
    try:
        with (
            rasterio.Env(GDAL_TIFF_OVR_BLOCKSIZE=_BLOCK),
            warnings.catch_warnings(),
            _draft_beside(path) as draft,
        ):
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            written = _write(draft, grid, crs, bands, flip, labels)
            packing = {"compress": "deflate", "predictor": 3, "zlevel": 1, "num_threads": run.thread_count()}
            packing["interleave"] = "pixel" if len(bands) <= _MOST_INTERLEAVED else "band"
            rasterio.shutil.copy(draft, path, driver="GTiff", copy_src_overviews=True, **_TILED, **packing)
            # GDAL reports some failed writes only in its log, so the file is read back.
            whole = written == _read_back(path, grid, len(bands))
    except (RasterioError, CPLE_BaseError):
        whole = False
    if not whole:
        if shutil.disk_usage(path.parent).free < 2**24:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        raise OSError("GDAL could not write the whole file. The disk may be full, or a quota reached.")


@contextmanager
def _draft_beside(path: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=path.parent) as folder:
        yield Path(folder, "cells.tif")


def _windows(grid: Grid) -> Iterator[tuple[slice, slice]]:
    height, width = grid.shape
    for top in range(0, height, _WINDOW[0]):
        for left in range(0, width, _WINDOW[1]):
            yield slice(top, min(top + _WINDOW[0], height)), slice(left, min(left + _WINDOW[1], width))


def _profile(grid: Grid, crs: str | None, count: int, flip: bool, dtype: str) -> dict[str, Any]:
    a, b, c, d, e, f = grid.transform
    if flip:
        e, f = -e, f + e * grid.shape[0]
    return {
        "driver": "GTiff",
        "height": grid.shape[0],
        "width": grid.shape[1],
        "count": count,
        "dtype": dtype,
        "nodata": np.nan,
        "crs": crs,
        "transform": rasterio.Affine(a, b, c, d, e, f),
        "interleave": "band",
        **_TILED,
    }


def _write(
    path: Path, grid: Grid, crs: str | None, bands: Mapping[str, Cells], flip: bool, labels: Labels
) -> int:
    digest, height, windows = 0, grid.shape[0], list(_windows(grid))
    with rasterio.open(path, "w", **_profile(grid, crs, len(bands), flip, labels.dtype)) as dataset:
        dataset.descriptions = tuple(bands)
        dataset.units = tuple(labels.of(name).get("units", "") for name in bands)
        dataset.update_tags(**labels.file_attrs)
        for number, name in enumerate(bands, start=1):
            if "units" in labels.of(name):
                dataset.update_tags(number, units=labels.of(name)["units"])
        for done, (rows, columns) in enumerate(windows, start=1):
            source_rows = slice(height - rows.stop, height - rows.start) if flip else rows
            for number, cells in enumerate(bands.values(), start=1):
                block = cells.read(source_rows, columns)[:: -1 if flip else 1]
                block = np.ascontiguousarray(np.where(np.isnan(block), np.nan, block), labels.dtype)
                dataset.write(block, number, window=rasterio.windows.Window.from_slices(rows, columns))
                digest = zlib.crc32(block.data, digest)
            progress.report("Writing", done, len(windows))
        halvings = math.ceil(math.log2(max(grid.shape) / _BLOCK))
        if halvings > 0:
            dataset.build_overviews([2 ** (level + 1) for level in range(halvings)], Resampling.average)
    return digest


def _read_back(path: Path, grid: Grid, count: int) -> int:
    digest = 0
    with rasterio.open(path, num_threads=run.thread_count()) as dataset:
        for rows, columns in _windows(grid):
            for number in range(1, count + 1):
                block = dataset.read(number, window=rasterio.windows.Window.from_slices(rows, columns))
                digest = zlib.crc32(block.data, digest)
    return digest
