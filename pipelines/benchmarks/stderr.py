"""What standard errors cost, in fits of the same data.

python -m pipelines.benchmarks.stderr [grid] [points] [models]
"""

import logging
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import snnpl_dask as sn
from pipelines.benchmarks.fields import TRUTH, raster, scattered
from pipelines.benchmarks.measure import best_seconds, report_cost

SIDE = 1500
MOST_MEMORY = 2048  # MiB

logging.getLogger("snnpl_dask").setLevel(logging.ERROR)


def compare(name: str, data: object, small: object, **options: object) -> None:
    fit = partial(sn.fit, data, **options)
    sn.fit(small, stderr="bootstrap", **options)  # compiles
    rounds = [(best_seconds(fit, 1), best_seconds(partial(fit, stderr="blocks"), 1)) for _ in range(3)]
    plain, blocks = map(min, zip(*rounds, strict=True))
    report_cost(f"{name}, fit with blocks", blocks, plain, 1.3)
    both = best_seconds(partial(fit, stderr="bootstrap"), 1, warm_up=False)
    report_cost(f"{name}, bootstrap of 100", both - plain, plain, 30)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    report_cost(f"{name}, peak memory", peak, MOST_MEMORY, 1, "MiB")


def grid() -> None:
    full = raster(SIDE)
    compare("2.25 million cells", sn.open(full), raster(100))
    compare("the same, with gaps", sn.open(full.where(full.x + full.y > 500)), raster(100))


def points() -> None:
    compare("2.25 million points", sn.from_arrays(*scattered(SIDE**2)), sn.from_arrays(*scattered(2000)))


def models() -> None:
    """Models that keep their pairs, so that the information matrix costs passes over them."""
    for model, more in (
        ({"anisotropic": True}, {"azimuth": 60, "ratio": 0.5}),
        ({"marginal": "sinh-arcsinh"}, {"skew": 0.5, "tail": 0.9}),
    ):
        large, small = (raster(side, fix=TRUTH | more, **model) for side in (700, 100))
        compare(f"490,000 cells, {model}", sn.open(large), small, **model)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (grid, points, models)}
    for name in sys.argv[1:] or cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so that each has its own peak
            fresh.submit(cases[name]).result()
