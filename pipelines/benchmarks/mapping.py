"""`snnpl map` from 10,000 stations to ten million cells: its peak memory, and its time for each cell.

Ours is the whole command in a process of its own: reading, choosing, validating, predicting, writing and the report.
The baseline is the SciPy loop of the kriging benchmark, on the same stations. `--cells` makes a smaller map.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pipelines.benchmarks import fields
from pipelines.benchmarks.kriging import LOOPED, loop
from pipelines.benchmarks.measure import report_cost, report_speedup
from snnpl_dask.runtime.run import one_blas_thread

STATIONS = 10_000


def mapped(folder, side, cells):
    """What the command printed, its seconds on the clock and on the processor, and its peak in GiB."""
    targets = [
        "--resolution",
        str(side / round(math.sqrt(cells))),
        "--bounds",
        "0",
        "0",
        str(side),
        str(side),
    ]
    command = [sys.executable, "-m", "snnpl_dask", "map", f"{folder}/stations.csv", "-o", f"{folder}/map.tif"]
    start = time.perf_counter()
    process = subprocess.Popen([*command, *targets, "--json"], stdout=subprocess.PIPE)
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    assert not status, "snnpl map failed"
    peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return json.loads(printed), time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=float, default=1e7)
    cells = parser.parse_args().cells
    coords, values = fields.scattered(STATIONS)
    side = math.isqrt(STATIONS)
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "value": values})
        table.to_csv(f"{folder}/stations.csv", index=False)
        facts, seconds, processor, peak = mapped(folder, side, cells)
    tree, targets = KDTree(coords), np.random.default_rng(1).uniform(0, side, (LOOPED, 2))
    with one_blas_thread():
        start = time.process_time()
        loop(tree, values, targets)
        baseline = (time.process_time() - start) / LOOPED * facts["predicted"]
    work = f"{STATIONS:,} stations to {facts['predicted']:,} cells"
    report_speedup(work, seconds, baseline, 300)
    print(f"  On one core's time, {processor:.4g} s: {baseline / processor:.1f}x faster")
    report_cost("Peak memory", peak, 2, 1, "GiB")


if __name__ == "__main__":
    main()
