"""What local models cost, and how that grows: python -m pipelines.benchmarks.local [SIDE]

Linux only: peaks are read from /proc.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import snnpl_dask as sn
from pipelines.benchmarks.fields import raster
from pipelines.benchmarks.measure import best_in_turns, best_seconds, report_cost, report_speedup
from snnpl_dask.estimate import windows

JOB = """
import sys, time, snnpl_dask as sn
sn.fit, sn.predict
start = time.perf_counter()
sn.fit(sys.argv[1], local="variance").predict(fill=True, krige_neighbors=30, output=sys.argv[1] + ".zarr")
print(time.perf_counter() - start, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024)
"""


def uneven(side: int):
    """Its standard deviation triples from west to east, and a random tenth of its cells are nodata."""
    field = raster(side)
    field = field.copy(data=(field.values - 10) * np.geomspace(1, 3, side))
    return field.where(np.random.default_rng(0).random(field.shape) > 0.1)


def whole_job(path: Path) -> list[float]:
    """Seconds and peak MiB of a fit and a filled map, in a process of their own."""
    return list(map(float, subprocess.check_output([sys.executable, "-c", JOB, path]).split()))


def windows_alone(side: int) -> None:
    """On a full grid, against windows that are not condensed and against one general fit."""
    data = sn.open(raster(side))
    condensed = partial(sn.fit, data, likelihood="vecchia", evaluation="condensed")
    work = partial(windows.fit_windows, condensed().model, data, {"nugget": 0.0}, False, 0)
    ours = best_seconds(work, 2)
    with patch.object(windows, "fills_its_grid", return_value=False):
        report_speedup("Condensed windows of a full grid", ours, best_seconds(work, 1, False), 3)
    general = best_seconds(partial(sn.fit, data, likelihood="vecchia"), 1, False)
    local = best_seconds(partial(condensed, local="all"), 1)
    report_cost("A condensed fit with --local all, against a general one without", local, general, 0.5)


def main(side: int, folder: Path) -> None:
    data = sn.open(uneven(side))
    fits = sn.fit(data, local="variance"), sn.fit(data)
    for k in (150, 30):
        both = (partial(fit.predict, fill=True, krige_neighbors=k) for fit in fits)
        report_cost(f"Prediction with --local variance, {k} neighbours", *best_in_turns(*both, 1, 1), 1.5)
    general = partial(sn.fit, data, likelihood="vecchia")
    local = best_seconds(partial(general, local="all"), 1, False)
    report_cost("A Vecchia fit with --local all", local, best_seconds(general, 1, False), 3)
    windows_alone(side)
    paths = folder / "large.tif", folder / "small.tif"
    for path, size in zip(paths, (round(side * 10**0.5), side), strict=True):
        uneven(size).astype("float32").rio.to_raster(path, tiled=True)
    (seconds, peak), (fewer_seconds, lower_peak) = map(whole_job, paths)
    report_cost("Ten times the cells, time", seconds, fewer_seconds, 12)
    report_cost("Ten times the cells, peak memory", peak, lower_peak, 1.3, "MiB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 1500, Path(scratch))
