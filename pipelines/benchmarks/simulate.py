"""Ten times the scattered targets: the time and peak memory of `simulate` on two workers of 2 GiB.

python -m pipelines.benchmarks.simulate [sequential|spectral [SMALLER_SIZE]]
"""

import math
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import snnpl_dask as sn
from pipelines.benchmarks.measure import report_cost
from pipelines.benchmarks.scale_stage import measure

FIX = {"scale": 10, "sill": 1, "smoothness": 0.8}


def targets(folder: Path, n: int) -> dict[str, Any]:
    """The keywords for n targets, one to a unit of area."""
    coords = np.random.default_rng(n).uniform(0, math.sqrt(n), (n, 2))
    pd.DataFrame(coords, columns=["x", "y"]).to_parquet(folder / f"{n}.parquet")
    return {"at": folder / f"{n}.parquet", "output": folder / f"{n}-out.parquet"}


def main(simulator: str = "sequential", size: str = "1.5e6") -> None:
    fewer = int(float(size))
    with tempfile.TemporaryDirectory() as name:
        folder, coords = Path(name), np.random.default_rng(0).random((100, 2))
        sn.fit(sn.from_arrays(coords, coords[:, 0]), fix=FIX).save(folder / "model.json")
        warm_up, small, large = (
            ["simulate", [folder / "model.json"], targets(folder, n) | {"simulator": simulator}]
            for n in (40_000, fewer, 10 * fewer)
        )
        warm_up[2]["tile_size"] = 10_000  # so that both workers load their kernels
        before, after = measure(warm_up, small), measure(warm_up, large)
    for facts in (before, after):
        print("   ", ", ".join(f"{step} {seconds:.1f} s" for step, seconds in facts["steps"].items()))
    work = f"{simulator}, {10 * fewer:,} against {fewer:,}"
    report_cost(f"{work}, time", after["seconds"], before["seconds"], 12)
    for process in ("worker", "driver"):
        report_cost(f"{work}, {process}", after[f"{process}_mib"], before[f"{process}_mib"], 1.3, "MiB")


if __name__ == "__main__":
    main(*sys.argv[1:])
