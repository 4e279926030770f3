"""Ingesting a striped, compressed GeoTIFF, against reading it once with rasterio.

Run as `python -m pipelines.benchmarks.ingest [--cells N]`.
"""

import argparse
import math
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import rasterio

import snnpl_dask as sn
from pipelines.benchmarks.measure import best_seconds, report_cost

CASES = [("float32", "deflate"), ("float32", "lzw"), ("int16", "deflate")]
BAND_ROWS = 256


def write_striped(path: Path, cells: int, dtype: str, compression: str) -> None:
    """A global grid of waves and noise in which about half the cells are sea, one row to a strip."""
    height = math.isqrt(cells // 2)
    width, nodata = 2 * height, -32768 if dtype == "int16" else -3.4e38
    transform = rasterio.Affine(180 / height, 0, -180, 0, -180 / height, 90)
    profile = {"dtype": dtype, "nodata": nodata, "compress": compression, "blockysize": 1}
    random, x = np.random.default_rng(0), np.linspace(0, 20, width)
    with rasterio.open(path, "w", "GTiff", width, height, 1, "EPSG:4326", transform, **profile) as file:
        for top in range(0, height, BAND_ROWS):
            y = np.arange(top, min(top + BAND_ROWS, height))[:, None] * 10 / height
            relief = 2000 * np.sin(x) * np.cos(y) + random.normal(0, 20, (len(y), width))
            band = np.where(relief > 0, relief.round(1), nodata).astype(dtype)
            file.write(band, 1, window=((top, top + len(y)), (0, width)))


def read_once(path: Path) -> None:
    with rasterio.open(path) as file:
        file.read(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=float, default=3e7)
    cells = int(parser.parse_args().cells)
    with tempfile.TemporaryDirectory() as folder:
        path, store = Path(folder, "striped.tif"), Path(folder, "striped.zarr")
        for dtype, compression in CASES:
            write_striped(path, cells, dtype, compression)
            ours = best_seconds(partial(sn.ingest, path, store))
            baseline = best_seconds(partial(read_once, path))
            report_cost(f"Ingest {cells:,} cells, {dtype}, {compression}", ours, baseline, at_most=2)


if __name__ == "__main__":
    main()
