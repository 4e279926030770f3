"""Fits of a large GeoTIFF beside one read of it: python -m pipelines.benchmarks.raster [CELLS] [--folder FOLDER]

The file is int16, tiled and deflated, and every cell is valid. Linux only: peaks are read from /proc.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import rasterio

import snnpl_dask as sn
from pipelines.benchmarks.measure import report_cost
from pipelines.benchmarks.scale import made

SMALL = 9 * 10**6
ESTIMATORS = {"Default fit": {}, "Condensed Vecchia": {"likelihood": "vecchia", "evaluation": "condensed"}}


def read(path: Path) -> None:
    with rasterio.open(path) as file:
        file.read(1)


def timed(work: Callable[[], object]) -> tuple[float, float]:
    """Seconds on the clock, and on the processors."""
    clock, processors = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - clock, time.process_time() - processors


def peak_mib(path: Path, options: dict[str, str]) -> float:
    script = (
        f"import snnpl_dask as sn; sn.fit({str(path)!r}, **{options}); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return int(subprocess.check_output([sys.executable, "-c", script])) / 1024


def main(folder: Path, cells: int, rounds: int) -> None:
    small, large = made(folder, "full", SMALL), made(folder, "full", cells)
    for (name, options), most in zip(ESTIMATORS.items(), (4, 6), strict=True):
        sn.fit(small, **options)  # loads the kernels
        fit = partial(sn.fit, large, **options)
        ours, baseline = np.min([(timed(fit), timed(partial(read, large))) for _ in range(rounds)], axis=0)
        report_cost(f"{name}, {cells:.0e} cells, against one read", ours[0], baseline[0], most)
        print(f"  processor time: {ours[1]:.3g} s, against {baseline[1]:.3g} s")
        peaks = peak_mib(large, options), peak_mib(small, options)
        report_cost(f"{name}, peak memory against 9 million cells", *peaks, 1.2, "MiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="?", type=float, default=1e8)
    parser.add_argument("--folder", type=Path, help="keep the files here, and use them again")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(arguments.folder or Path(scratch), int(arguments.cells), arguments.rounds)
