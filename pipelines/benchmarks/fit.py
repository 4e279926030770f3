"""The pairwise fit beside its baselines: python -m pipelines.benchmarks.fit [PART ...] [--raster FILE]"""

import argparse
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import optimize, special
from scipy.spatial import cKDTree

import snnpl_dask as sn
from pipelines.benchmarks import fields
from pipelines.benchmarks.measure import best_in_turns, best_seconds, report_cost, report_speedup
from snnpl_dask.data.metric import choose_metric
from snnpl_dask.estimate.estimator import by_pairs
from snnpl_dask.estimate.pairwise.nearest_pairs import NearestPairs
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.model.family import Family
from snnpl_dask.neighbours.pairs import Design

LARGE, SIDE = 2_250_000, 1500
IMPORTS = "import dask.array, xarray, rioxarray, numba, scipy.optimize"
scattered = cache(fields.scattered)


def plain_pairs(coords, values):
    """Two of each point's ten nearest neighbours."""
    lags, others = (part[:, 1:] for part in cKDTree(coords).query(coords, 11, workers=-1))
    kept = np.random.default_rng(0).random(lags.shape).argsort(axis=1)[:, :2]
    lags, others = (np.take_along_axis(part, kept, 1).ravel() for part in (lags, others))
    return lags, values.repeat(2), values[others]


def plain_loglik(point, lags, first, second):
    mean, (scale, sill, smoothness) = point[0], np.exp(point[1:])
    x = lags / scale
    rho = 2 ** (1 - smoothness) / special.gamma(smoothness) * x**smoothness * special.kv(smoothness, x)
    a, b, spread = first - mean, second - mean, 1 - rho**2
    return np.sum(
        -np.log(2 * np.pi * sill)
        - np.log(spread) / 2
        - (a * a - 2 * rho * a * b + b * b) / (2 * sill * spread)
    )


def plain_fit(coords, values):
    pairs = plain_pairs(coords, values)
    start = [values.mean(), *np.log([5 * np.median(pairs[0]), values.var(), 0.5])]
    bounds = [(None, None), (-5, 8), (-5, 5), (-3, 0.7)]
    found = optimize.minimize(
        lambda u: -plain_loglik(u, *pairs) / len(pairs[0]), start, method="L-BFGS-B", bounds=bounds
    )
    print(f"  plain SciPy: {found.nfev} evaluations, scale, sill, smoothness {np.exp(found.x[1:]).round(3)}")


def search_seconds(data, m):
    """Building and querying a cKDTree, on all cores, on the points in the order of our tiles."""
    coords = np.vstack([data.read(tile).coords for tile in data.tiles])
    return best_seconds(lambda: cKDTree(coords).query(coords, m + 1, workers=-1), 2, warm_up=False)


def small(_):
    coords, values = scattered(100_000)
    print(f"  ours: {sn.fit(sn.from_arrays(coords, values)).params}")
    timings = best_in_turns(
        lambda: sn.fit(sn.from_arrays(coords, values)), lambda: plain_fit(coords, values), 3, 10
    )
    report_speedup("Whole fit, 100,000 points", *timings, 100)


def points(_):
    coords, values = scattered(LARGE)
    for m in (10, 50):
        ours = best_seconds(lambda m=m: sn.fit(sn.from_arrays(coords, values), neighbors=m), 2)
        report_cost(
            f"Whole fit, 2.25 million points, m = {m}",
            ours,
            search_seconds(sn.from_arrays(coords, values), m),
            1.25,
        )
    print(
        f"  unthinned, m = 10: {best_seconds(lambda: sn.fit(sn.from_arrays(coords, values), thinning='none'), 2):.3g} s"
    )


def cells(_):
    image = fields.raster(SIDE)
    report_cost(
        "Whole fit, 2.25 million cells",
        best_seconds(lambda: sn.fit(image)),
        search_seconds(sn.open(image), 10),
        0.5,
    )
    print(f"  unthinned: {best_seconds(lambda: sn.fit(image, thinning='none')):.3g} s")


def iteration(_):
    for n in (100_000, LARGE):
        coords, values = scattered(n)
        data = sn.from_arrays(coords, values)
        problem = Problem(data, choose_metric(data.source, data.frame), Family.named(), fixed={"nugget": 0.0})
        found = by_pairs(problem, NearestPairs.draw(problem, Design(10, 0.2)), raw=True)
        ours = partial(found.objective.totals, found.maximum.state.params, problem.free)
        plain = partial(plain_loglik, [10, *np.log([8, 2, 0.8])], *plain_pairs(coords, values))
        report_speedup(f"One pairs iteration, n = {n:,}", *best_in_turns(ours, plain, 5, 10), 15)


def memory(_):
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/points.npy", np.column_stack(scattered(LARGE)))
        for options in (
            "neighbors=10",
            "neighbors=50",
            "neighbors=50, thinning='none'",
            "evaluation='pairs'",
        ):
            script = (
                f"import numpy, snnpl_dask as sn; table = numpy.load({folder + '/points.npy'!r}); "
                f"sn.fit(sn.from_arrays(table[:, :2], table[:, 2]), {options}); "
                "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
            )
            peak = int(subprocess.check_output([sys.executable, "-c", script])) / 2**20
            report_cost(f"Peak memory, 2.25 million points, {options}", peak, 1, 1, "GiB")


def command(raster):
    with tempfile.TemporaryDirectory() as folder:
        if raster is None:
            raster = f"{folder}/field.tif"
            fields.raster(700).rio.to_raster(raster)
        fit = [Path(sys.executable).with_name("snnpl"), "fit", raster, "-o", f"{folder}/model.json"]

        def run(arguments):
            return lambda: subprocess.run(arguments, check=True, capture_output=True)

        report_cost(
            "snnpl fit, second run",
            best_seconds(run(fit)),
            best_seconds(run([sys.executable, "-c", IMPORTS])),
            2.5,
        )


PARTS = {part.__name__: part for part in (small, points, cells, iteration, memory, command)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(PARTS)} (all)")
    parser.add_argument("--raster", help="the input of the timed command (a simulated one)")
    arguments = parser.parse_args()
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.raster)
