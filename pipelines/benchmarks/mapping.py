"""`snnpl map` against inverse distance from 10,000 stations, and against GDAL's fill-nodata under clouds.

Ours is the whole command in a process of its own: reading, choosing, validating, predicting, writing and the report.
Each baseline also writes one band as a cloud-optimised GeoTIFF. `--cells` makes smaller maps, from fewer stations.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
import rasterio
from rasterio.fill import fillnodata
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import snnpl_dask as sn
from pipelines.benchmarks import fields
from pipelines.benchmarks.measure import best_seconds, report_cost

CELLS_A_STATION = 1000


def mapped(*arguments):
    """The command's seconds on the clock, and its peak in GiB."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "snnpl_dask", "map", *map(str, arguments)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert not status, "snnpl map failed"
    return time.perf_counter() - start, usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def write_cog(path, values):
    height, width = values.shape
    place = {"transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6), "crs": "EPSG:32633", "nodata": np.nan}
    with rasterio.open(
        path, "w", "COG", width, height, 1, dtype="float32", compress="deflate", **place
    ) as file:
        file.write(values.astype(np.float32), 1)


def inverse_distance(coords, values, axis):
    tree, rows = KDTree(coords), []
    for ys in np.array_split(axis[::-1], len(axis) // 100):
        lags, index = tree.query(np.stack(np.meshgrid(axis, ys), axis=-1), 12, workers=-1)
        weights = lags**-2.0
        rows.append((weights * values[index]).sum(axis=-1) / weights.sum(axis=-1))
    return np.vstack(rows)


def stations(folder, width):
    coords, values = fields.scattered(width**2 // CELLS_A_STATION)
    side, table = math.sqrt(len(values)), f"{folder}/stations.csv"
    pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "value": values}).to_csv(table, index=False)
    step, bounds = side / width, (0, 0, side, side)
    seconds, peak = mapped(table, "-o", f"{folder}/map.tif", "--resolution", step, "--bounds", *bounds)

    start = time.perf_counter()
    surface = inverse_distance(coords, values, (np.arange(width) + 0.5) * step)
    alone = time.perf_counter() - start
    write_cog(f"{folder}/baseline.tif", surface)
    report_cost(f"{len(values):,} stations to {width**2:,} cells", seconds, time.perf_counter() - start, 1.5)
    report_cost("Peak memory", peak, 2, 1, "GiB")

    fit = sn.load(f"{folder}/map.model.json")
    predicting = best_seconds(lambda: fit.predict(resolution=step, bounds=bounds, krige_neighbors="auto"), 1)
    report_cost("Its mean and variance alone", predicting, alone, 0.5)


def clouds(folder, width):
    grid = {"resolution": 1, "bounds": (0, 0, width, width)}
    values = sn.simulate(fix=fields.TRUTH, **grid)["value"].values.astype(np.float32)
    cover = gaussian_filter(np.random.default_rng(0).standard_normal(values.shape, np.float32), 9)
    clear = cover < np.quantile(cover, 0.85)  # which leaves clouds about 30 cells wide
    write_cog(f"{folder}/cloudy.tif", np.where(clear, values, np.nan))
    seconds, _ = mapped(f"{folder}/cloudy.tif", "--fill", "-o", f"{folder}/filled.tif")

    start = time.perf_counter()
    with rasterio.open(f"{folder}/cloudy.tif") as file:
        write_cog(f"{folder}/baseline.tif", fillnodata(file.read(1), file.read_masks(1)))
    report_cost(f"{width**2:,} cells, 15% under clouds", seconds, time.perf_counter() - start, 15)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=float, default=1e7)
    width = round(math.sqrt(parser.parse_args().cells))
    with tempfile.TemporaryDirectory() as folder:
        stations(folder, width)
        clouds(folder, width)


if __name__ == "__main__":
    main()
