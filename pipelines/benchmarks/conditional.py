"""Conditional fields against predictions, wide gaps against `nested`, and both at ten times the cells.

python -m pipelines.benchmarks.conditional [fields|gaps|growth]...

`fields` and `gaps` compare processor times in this process. `growth` uses two workers of 2 GiB.
"""

import math
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import snnpl_dask as sn
from pipelines.benchmarks.fields import TRUTH, raster
from pipelines.benchmarks.measure import report_cost
from pipelines.benchmarks.scale_stage import measure
from pipelines.gaps import clouds

LONG = TRUTH | {"long_scale": 200.0, "long_sill": 4.0}


def processor_seconds(work: Callable[..., object], *arguments: Any, **keywords: Any) -> float:
    start = time.process_time()
    work(*arguments, **keywords)
    return time.process_time() - start


def cloudy(side: int, **model: Any) -> Any:
    field = raster(side, **model)
    return field.where(~clouds(np.ones(field.shape, bool), 0))


def fields(folder: Path) -> None:
    """100 fields on a million cells from 10,000 points, each written to a Zarr store."""
    rng, output = np.random.default_rng(0), folder / "out.zarr"
    coords = rng.uniform(0, 1000, (10_000, 2))
    data = sn.from_arrays(coords, sn.simulate(at=coords, fix=TRUTH)["value"].values)
    fit = sn.fit(data, fix=TRUTH)
    for k in (150, 30):
        for side in (50, 1000):  # the first loads the kernels
            where = {"resolution": 1, "bounds": (0, 0, side, side), "output": output, "krige_neighbors": k}
            baseline = processor_seconds(sn.predict, fit, data, **where)
            ours = processor_seconds(sn.simulate, fit, data, conditional=True, realizations=100, **where)
        report_cost(f"100 fields against a prediction, {k} neighbours", ours, baseline, 10)
        print(f"    {ours / 100:.3f} µs for each cell and realisation")
    report_cost("Peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, 2048, 1, "MiB")


def gaps(folder: Path) -> None:
    for side in (100, 700):
        data = sn.open(cloudy(side, covariance="nested", fix=LONG))
        ours, baseline = (
            processor_seconds(sn.predict, sn.fit(data, covariance=name, fix=fix), data, fill=True)
            for name, fix in (("two-matern", LONG | {"long_smoothness": 0.5}), ("nested", LONG))
        )
    report_cost("Filling gaps with two-matern against nested", ours, baseline, 3)


def growth(folder: Path, cells: int = 300_000) -> None:
    """Four conditional fields in the gaps of a raster, which takes both the search and the simulation."""
    calls = []
    for side in (200, math.isqrt(cells), math.isqrt(10 * cells)):
        cloudy(side).rio.to_raster(folder / f"{side}.tif", tiled=True)
        fix = LONG | {"long_smoothness": 0.5}
        sn.fit(folder / f"{side}.tif", covariance="two-matern", fix=fix).save(folder / f"{side}.json")
        options = {"conditional": True, "fill": True, "realizations": 4, "output": folder / f"{side}.zarr"}
        calls.append(
            ["simulate", [folder / f"{side}.json"], options | {"tile_size": min(side**2 // 4, 2**16)}]
        )
    before, after = (measure(calls[0], call) for call in calls[1:])
    work = f"{10 * cells:,} cells against {cells:,}"
    report_cost(f"{work}, workers' time", after["worker_cpu"], before["worker_cpu"], 12)
    for process in ("worker", "driver"):
        report_cost(f"{work}, {process}", after[f"{process}_mib"], before[f"{process}_mib"], 1.3, "MiB")


def main(*names: str) -> None:
    parts: dict[str, Callable[[Path], None]] = {"fields": fields, "gaps": gaps, "growth": growth}
    for name in names or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
