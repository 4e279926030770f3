"""What a newcomer waits for: python -m pipelines.benchmarks.first_run [first] [second] [compile]"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from pipelines.benchmarks import fields
from pipelines.benchmarks.fit import IMPORTS
from pipelines.benchmarks.measure import report_cost


def timed(*arguments: str | Path, cache: Path | None = None) -> np.ndarray:
    """The seconds that Python takes with these arguments: on the clock, and on the processors."""

    def now() -> np.ndarray:
        return np.array([time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])])

    started, settings = now(), {"NUMBA_CACHE_DIR": str(cache)} if cache else {}
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | settings)
    return now() - started


def report(work: str, ours: np.ndarray, imports: np.ndarray, at_most: float) -> None:
    report_cost(f"{work}, against the imports", ours[0], imports[0], at_most)
    print(f"  processor time: {ours[1]:.3g} s, against {imports[1]:.3g} s")


def first(folder: Path) -> None:
    model, before = folder / "model.json", [timed("-c", IMPORTS) for _ in range(2)]
    fit = ["fit", folder / "points.csv", "--likelihood", "vecchia", "-o", model]
    predict = ["predict", model, "--at", folder / "targets.csv", "-o", folder / "out.csv"]
    ours = np.sum(
        [timed("-m", "snnpl_dask", *each, cache=folder / "first") for each in (fit, predict)], axis=0
    )
    imports = np.median([*before, timed("-c", IMPORTS)], axis=0)
    report("First Vecchia fit and prediction of 2,000 points", ours, imports, 8)


def second(folder: Path) -> None:
    timings = [
        (timed("-m", "snnpl_dask", "fit", folder / "points.csv"), timed("-c", IMPORTS)) for _ in range(4)
    ]
    report("A later fit of 2,000 points", *np.min(timings, axis=0), 0.6)


def compile(folder: Path) -> None:
    seconds = timed("-m", "snnpl_dask", "compile", cache=folder / "all")
    size = sum(path.stat().st_size for path in (folder / "all").rglob("*")) / 1e6
    print(f"snnpl compile: {seconds[0]:.0f} s, {seconds[1]:.0f} s of processor time, {size:.0f} MB")


PARTS = {part.__name__: part for part in (first, second, compile)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        coords, values = fields.scattered(4000)
        style = {"delimiter": ",", "comments": ""}
        np.savetxt(
            f"{scratch}/points.csv", np.column_stack([coords, values])[::2], header="x,y,value", **style
        )
        np.savetxt(f"{scratch}/targets.csv", coords[1::2], header="x,y", **style)
        for name in sys.argv[1:] or PARTS:
            PARTS[name](Path(scratch))
