"""pipelines/worldclim-july.yaml at full size, on a simulated raster: time by stage, and peak memory.

    python -m pipelines.benchmarks.application [FOLDER [RASTER]]

FOLDER keeps the simulated raster and the results. RASTER is analysed in place of the simulated one.
"""

import logging
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray

import snnpl_dask as sn
from pipelines.benchmarks.measure import report_cost
from snnpl_dask.workflow.pipeline_file import read_plan
from snnpl_dask.workflow.runner import run_plan

PIPELINE = Path(__file__).resolve().parents[1] / "worldclim-july.yaml"
TRUTH = {"scale": 11.3, "sill": 2.57, "smoothness": 0.79}  # about the paper's estimates
WEST, SOUTH, EAST, NORTH = -125, 30, -100, 50
NODATA = -3.4e38


def write_raster(path: Path, per_degree: int) -> None:
    """A smooth trend plus a Matérn field, with a sea in the south-west, in strips as WorldClim's files are."""
    lon = WEST + (np.arange((EAST - WEST) * per_degree) + 0.5) / per_degree
    lat = NORTH - (np.arange((NORTH - SOUTH) * per_degree) + 0.5) / per_degree
    like = xarray.DataArray(
        np.zeros((len(lat), len(lon)), np.float32), {"lat": lat, "lon": lon}, ("lat", "lon")
    )
    field = sn.simulate(like=like, fix=TRUTH, distance="equirectangular")["value"].values
    lat = lat[:, None]
    trend = 22 - 0.6 * (lat - 40) + 5 * np.sin(lon / 2.2 + np.cos(lat / 3)) * np.cos(lat / 2.8)
    coast = -124.3 + 0.065 * np.maximum(42 - lat, 0) ** 2 + 0.25 * np.sin(1.7 * lat) + 0.1 * np.sin(5.3 * lat)
    values = np.where(lon > coast + 0.02 * field, trend + field, NODATA).astype(np.float32)
    transform = rasterio.Affine(1 / per_degree, 0, WEST, 0, -1 / per_degree, NORTH)
    profile = {
        "crs": "EPSG:4326",
        "transform": transform,
        "dtype": "float32",
        "nodata": NODATA,
        "compress": "deflate",
    }
    with rasterio.open(path, "w", "GTiff", len(lon), len(lat), 1, **profile) as file:
        file.write(values, 1)


def analyse(raster: Path, output: Path, overrides: dict[str, Any]) -> tuple[dict[str, Any], float]:
    """The run's record, and the peak memory of this process in MiB."""
    logging.disable(logging.WARNING)  # the record has the warnings
    record = run_plan(read_plan(PIPELINE, input=str(raster), output=str(output), **overrides), force=True)
    return record, int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def set_up(folder: Path) -> Path:
    """The simulated raster. A small run beside it compiles the kernels."""
    raster, small = folder / "simulated-july.tif", folder / "small.tif"
    if not raster.exists():
        write_raster(small, 6)
        analyse(small, folder / "warm-up", {"open": {"sample": 6000}, "predict": {"like": str(small)}})
        write_raster(raster, 120)
    return raster


def main(folder: Path, given: Path | None = None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    simulated = in_fresh_process(set_up, folder)
    record, peak = in_fresh_process(analyse, given or simulated, folder / (given or simulated).stem, {})
    (analysis,) = record["analyses"]
    print(f"{analysis['name']}: {analysis['n']:,} observations, {analysis['n_test']:,} held out")
    for name, stage in analysis["stages"].items():
        print(f"  {name:<9}{stage['seconds']:7.1f} s")
    print(f"  {'all':<9}{record['seconds']:7.1f} s")
    for name, truth in TRUTH.items():
        print(
            f"{name} {analysis['params'][name]:.4g}"
            + ("" if given else f" (before the trend is fitted: {truth})")
        )
    print(", ".join(f"{name} {np.round(value, 4)}" for name, value in analysis["scores"].items()))
    report_cost("Peak memory", peak, 2048, 1, "MiB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(*(Path(each).resolve() for each in sys.argv[1:] or [scratch]))
