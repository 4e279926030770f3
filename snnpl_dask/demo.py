"""Run a whole analysis on simulated data, so that the estimates can be set beside the truth."""

import math
import time
from typing import Any

import numpy as np
import pandas as pd
import rasterio
import xarray as xr

from snnpl_dask.errors import check_integer, log
from snnpl_dask.io.storage import files
from snnpl_dask.jobs.simulating import simulate
from snnpl_dask.results.fitted_model import FittedModel, load
from snnpl_dask.workflow.pipeline_file import read_plan
from snnpl_dask.workflow.runner import run_plan

CELLS = 2_500_000
TRUTH = {"mean": 15.0, "scale": 800.0, "sill": 2.5, "smoothness": 0.8}

_STATIONS = 200
_WEATHER = {"mean": 12.0, "scale": 0.4, "sill": 4.0, "smoothness": 1.0, "nugget": 0.04}  # in degrees and °C
_CELL_METRES = 100.0
_GAPS = 12
_PIPELINE = """\
version: 1
input: demo.tif
output: demo-results
fit:
  stderr: blocks
validate:
  holdout: {holdout}
  krige_neighbors: 30
predict:
  fill: true
  krige_neighbors: 30
report:
  title: A simulated Matérn field
"""


def write_stations(folder: files.Address, seed: int = 0) -> str:
    """Write stations.csv in the folder, with a temperature at each longitude and latitude. Gives its address."""
    places = np.random.default_rng(seed).uniform((8, 48), (12, 50), (_STATIONS, 2)).round(4)
    values = simulate(at=places, fix=_WEATHER, seed=seed)["value"].values
    table = pd.DataFrame({"lon": places[:, 0], "lat": places[:, 1], "temperature": values.round(1)})
    address = f"{files.locate(folder)}/stations.csv"
    with files.atomic_write(address) as file:
        file.write(table.to_csv(index=False).encode())
    return address


def run_demo(folder: files.Address, cells: int = CELLS, seed: int = 0) -> tuple[FittedModel, dict[str, Any]]:
    """Write demo.tif and demo.yaml in the folder and run them. Gives the fit and the run's record."""
    cells, folder = check_integer("cells", cells, 2500, 25_000_000), files.locate(folder)
    rows = round(math.sqrt(cells / 1.6))
    log.info(
        "Simulating %s cells. The first run also compiles the kernels, which takes a while.", f"{cells:,}"
    )
    started = time.perf_counter()
    _write_raster(f"{folder}/demo.tif", (rows, round(cells / rows)), seed)
    log.info("Wrote %s/demo.tif in %.1f s", files.public_address(folder), time.perf_counter() - started)
    with files.atomic_write(f"{folder}/demo.yaml") as file:
        file.write(_PIPELINE.format(holdout=0.01 if cells >= 1_000_000 else 0.1).encode())
    record = run_plan(read_plan(f"{folder}/demo.yaml"), force=True)
    return load(f"{folder}/demo-results/model.json"), record


def _write_raster(address: str, shape: tuple[int, int], seed: int) -> None:
    y, x = (_CELL_METRES * np.arange(size) for size in shape)
    like = xr.DataArray(np.zeros(shape, np.float32), {"y": -y, "x": x}, ("y", "x"))
    values = simulate(like=like, fix=TRUTH, seed=seed)["value"].values.astype(np.float32)
    for across, down, size in np.random.default_rng(seed).random((_GAPS, 3)):
        radius = (0.01 + 0.02 * size) * y[-1]
        values[(x - across * x[-1]) ** 2 + (y[:, None] - down * y[-1]) ** 2 < radius**2] = np.nan
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(_CELL_METRES, 0, 4e5, 0, -_CELL_METRES, 5.3e6)}
    form = {"count": 1, "dtype": "float32", "nodata": np.nan, "tiled": True}
    with (
        files.atomic_path(address) as path,
        rasterio.open(path, "w", "GTiff", *shape[::-1], **place, **form) as file,
    ):
        file.write(values, 1)
