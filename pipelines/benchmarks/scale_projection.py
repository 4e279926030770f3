"""A projection, not a measurement: the cost of 10¹⁰ and 10¹¹ observations, from what small runs cost here.

    python -m pipelines.benchmarks.scale_projection FOLDER

A stage takes at least its workers' CPU time over their number, and at least the scheduler's time for its tasks.
"""

import pickle
import sys
import time
from pathlib import Path

import numpy as np

import snnpl_dask as sn
from pipelines.benchmarks.measure import best_seconds
from pipelines.benchmarks.scale import made, run_case
from snnpl_dask.data.window import Window
from snnpl_dask.io.store.spill import RUN_ROWS
from snnpl_dask.runtime import run
from snnpl_dask.runtime.cluster import ClusterOptions, connected
from snnpl_dask.runtime.tasks import FAN_IN

_SIZES = {"raster": 10**8, "points": 10**7}


def scheduler_seconds(tasks: int = 2000) -> float:
    """CPU time of the scheduler and the driver together, for one task that does nothing."""
    with connected(ClusterOptions(workers=2)):
        run.map_each(abs, range(100))
        start = time.process_time()
        run.map_each(abs, range(tasks * FAN_IN), "Nothing")
        return (time.process_time() - start) / tasks


def scan_seconds(tiles: int = 100_000) -> float:
    """A task finds its halo by testing every tile's box. This is the time for one box."""
    boxes = np.random.default_rng(0).uniform(size=(tiles, 4))
    return best_seconds(lambda: Window(0.4, 0.4, 0.5, 0.5).touches(boxes)) / tiles


def project(folder: Path, kind: str, per_task: float) -> None:
    store = made(folder, kind, _SIZES[kind], ".zarr")
    data, stored = sn.open(store), sum(path.stat().st_size for path in store.rglob("*"))
    tiles, job = data.source.layout.tile_count, len(pickle.dumps(data))
    print(
        f"{kind}: {stored / data.n:.1f} bytes an observation in the store, {job / tiles:.0f} a tile in the job"
    )
    for stage in ("ingest", "fit"):
        facts = run_case(folder, f"{stage}-{kind}", _SIZES[kind])
        if facts["tasks"] > tiles:  # so few tiles were sent one by one; many go in batches
            facts["tasks"] /= FAN_IN
        for n in (1e10, 1e11):
            factor = n / data.n
            work, tasks = facts["worker_cpu"] * factor, facts["tasks"] * factor
            print(
                f"  projected, {n:.0e}: {tiles * factor:,.0f} tiles, store {stored * factor / 1e9:,.0f} GB, job "
                f"{job * factor / 1e6:.0f} MB; {tasks:,.0f} tasks, scheduler {tasks * per_task:,.0f} s; "
                f"work {work / 100:,.0f} s on 100 workers, {work / 1000:,.0f} s on 1,000"
            )
        print(f"  the scheduler is the limit from {work / (tasks * per_task):,.0f} workers")


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    per_task = scheduler_seconds()
    print(f"scheduler and driver: {1e3 * per_task:.2f} ms a task; a box test: {1e9 * scan_seconds():.1f} ns")
    for kind in _SIZES:
        project(folder, kind, per_task)
    for n in (1e10, 1e11):  # each writing task reads an index and its rows from each sorted run
        print(
            f"projected, ingest of {n:.0e} points in no order: at least {2 * (n / RUN_ROWS) ** 2:.1e} reads"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
