"""What the check and --auto cost, beside a plain fit: python -m pipelines.benchmarks.choosing [SIDE]"""

import subprocess
import sys
from functools import partial

import snnpl_dask as sn
from pipelines.benchmarks.fields import raster, scattered
from pipelines.benchmarks.measure import best_in_turns, best_seconds, report_cost

IMPORTS = "import snnpl_dask as sn; sn.fit; sn.from_arrays"


def fit_points(points: tuple, **options: object) -> None:
    sn.fit(sn.from_arrays(*points), **options)


def main(side: int) -> None:
    for n, most in ((100_000, 1.25), (side**2, 1.1)):
        fit = partial(fit_points, scattered(n))
        checked, plain = best_in_turns(fit, partial(fit, no_check=True), 4, 1)
        report_cost(f"A fit of {n:,} points with its check, against none", checked, plain, most)
    report_cost(f"--auto on {n:,} points", best_seconds(partial(fit, auto=True), 1), checked, 25)
    cells = partial(sn.fit, raster(side))
    checked, plain = best_in_turns(cells, partial(cells, no_check=True), 4, 1)
    print(f"A fit of {n:,} cells: {checked:.3g} s with its check, and {plain:.3g} s without")
    print(f"--auto on {n:,} cells: {best_seconds(partial(cells, auto=True), 1):.3g} s")
    imports = best_seconds(partial(subprocess.check_call, [sys.executable, "-c", IMPORTS]))
    few = best_seconds(partial(fit_points, scattered(500), auto=True))
    report_cost("--auto on 500 points, against the imports", few, imports, 1)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1500)
