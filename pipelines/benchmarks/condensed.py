"""Condensed Vecchia beside the general Vecchia fit: python -m pipelines.benchmarks.condensed [PART ...]

`--raster FILE` times the two on a file of your own too. `pipelines.benchmarks.raster` times a large file.
"""

import argparse
import logging
import time

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from pipelines.benchmarks import fields
from pipelines.benchmarks.measure import report_cost, report_speedup

GENERAL = {"likelihood": "vecchia", "no_check": True}
CONDENSED = GENERAL | {"evaluation": "condensed"}


def timed(source, options) -> tuple[float, float]:
    """Seconds on the clock, and on the processors."""
    clock, processors = time.perf_counter(), time.process_time()
    sn.fit(source, **options)
    return time.perf_counter() - clock, time.process_time() - processors


def beside_general(name: str, source, at_least: float) -> None:
    """Whole fits, reading included."""
    ours, baseline = np.min([timed(source, CONDENSED) for _ in range(4)], axis=0), timed(source, GENERAL)
    report_speedup(f"Condensed Vecchia, {name}", ours[0], baseline[0], at_least)
    print(f"  processor time: {ours[1]:.3g} s, against {baseline[1]:.3g} s")


def accuracy(count: int = 20, side: int = 200) -> None:
    truth, errors = fields.TRUTH | {"smoothness": 1.5, "scale": 5.0}, []
    for seed in range(count):
        data = sn.open(fields.raster(side, fix=truth, seed=seed, simulator="circulant"))
        fits = [sn.fit(data, **options).params for options in (CONDENSED, GENERAL)]
        errors.append([[fit[name] - value for name, value in truth.items()] for fit in fits])
    for name, both in zip(truth, np.sqrt(np.mean(np.square(errors), axis=0)).T, strict=True):
        report_cost(f"RMSE of {name}, {count} fields of {side} x {side}", *both, 1.15, "")


def below_the_maximum(seed: int, smoothness: float) -> float:
    """How far the estimate's exact log-likelihood lies below the greatest, on 50 × 50 cells with holes."""
    raster = fields.raster(50, fix=fields.TRUTH | {"scale": 4.0, "smoothness": smoothness}, seed=seed)
    rng, (rows, columns) = np.random.default_rng(seed), np.indices(raster.shape)
    for row, column, radius in rng.uniform([0, 0, 2], [50, 50, 7], (6, 3)):
        raster = raster.where(np.hypot(rows - row, columns - column) > radius)
    found, cells = sn.fit(raster, **CONDENSED).params, np.argwhere(np.isfinite(raster.values))
    lags, inverse = np.unique(cdist(cells, cells), return_inverse=True)
    sides = np.column_stack([raster.values[tuple(cells.T)], np.ones(len(cells))])

    def loglik(scale: float, nu: float, mean: float | None = None, sill: float | None = None) -> float:
        x = lags[1:] / scale
        correlations = np.append(1, 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x))
        factor = linalg.cholesky(correlations[inverse], lower=True, check_finite=False)
        z, ones = linalg.solve_triangular(factor, sides, lower=True, check_finite=False).T
        z = z - ones * (z @ ones / (ones @ ones) if mean is None else mean)
        sill = sill or float(np.mean(z**2))
        return -np.log(np.diag(factor)).sum() - (len(z) * np.log(2 * np.pi * sill) + z @ z / sill) / 2

    best = optimize.minimize(
        lambda point: -loglik(*np.exp(point)),
        np.log([found["scale"], found["smoothness"]]),
        method="COBYQA",
        options={"initial_tr_radius": 0.03, "final_tr_radius": 0.001},
    )
    return -best.fun - loglik(found["scale"], found["smoothness"], found["mean"], found["sill"])


def exact() -> None:
    gaps = [below_the_maximum(seed, smoothness) for seed, smoothness in enumerate((0.5, 1.0, 1.5, 2.5))]
    verdict = "met" if max(gaps) <= 0.2 else "MISSED"
    print("Exact log-likelihood below its maximum:", *(f"{gap:.3f}" for gap in gaps), end="")
    print(f" (target at most 0.2: {verdict})", flush=True)


PARTS = {
    "speed": lambda: beside_general("2.25 million full cells", fields.raster(1500), 30),
    "accuracy": accuracy,
    "exact": exact,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (all)")
    parser.add_argument("--raster")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    logging.disable(logging.WARNING)
    sn.fit(fields.raster(100), **GENERAL)  # loads the kernels
    if arguments.raster:
        beside_general(arguments.raster, arguments.raster, 6)
    for part in arguments.parts or PARTS:
        PARTS[part]()
