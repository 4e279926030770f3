"""Kriging with 150 neighbours, against a loop over targets with SciPy's `kv` and `cho_solve`.

Ours is the whole call of `predict`. The loop is timed on some of the same targets, with its tree built already and
one Bessel call for each distinct pair, and the two must agree.
"""

import time

import numpy as np
import xarray
from scipy import linalg, special
from scipy.spatial import KDTree, distance

import snnpl_dask as sn
from pipelines.benchmarks import fields
from pipelines.benchmarks.measure import best_seconds, report_speedup
from snnpl_dask.runtime.run import one_blas_thread

NEIGHBOURS = 150
SIDE = 500
LOOPED = 200


def covariance(lags):
    x, smoothness = lags / fields.TRUTH["scale"], fields.TRUTH["smoothness"]
    scaled = fields.TRUTH["sill"] * 2 ** (1 - smoothness) / special.gamma(smoothness)
    return scaled * x**smoothness * special.kv(smoothness, x)


def loop(tree, values, targets):
    mean, sill, answers = fields.TRUTH["mean"], fields.TRUTH["sill"], []
    for target in targets:
        lags, near = tree.query(target, NEIGHBOURS)
        matrix = distance.squareform(covariance(distance.pdist(tree.data[near]))) + sill * np.eye(NEIGHBOURS)
        towards = covariance(lags)
        weights = linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), towards, check_finite=False)
        answers.append((mean + weights @ (values[near] - mean), sill - weights @ towards))
    return np.array(answers)


def compare(name, data, coords, values, **where):
    fit = sn.fit(data, fix=fields.TRUTH)
    result = sn.predict(fit, data, **where).to_dataframe().reset_index().query("variance > 0")
    ours = best_seconds(lambda: sn.predict(fit, data, **where), repeats=2, warm_up=False) / len(result)
    some, tree = result.sample(LOOPED, random_state=0), KDTree(coords)
    with one_blas_thread():
        start = time.perf_counter()
        answers = loop(tree, values, some[["x", "y"]].to_numpy())
        baseline = (time.perf_counter() - start) / LOOPED
    # On a grid the two may break a tie for the last neighbour differently.
    np.testing.assert_allclose(
        some[["prediction", "variance"]], answers, atol=1e-9 if "at" in where else 1e-2
    )
    report_speedup(f"{name}, a million targets (from {len(result):,})", 1e6 * ours, 1e6 * baseline, 50)


def cells(raster):
    table = raster.to_dataframe().reset_index().dropna()
    return table[["x", "y"]].to_numpy(), table["value"].to_numpy()


def grid(step):
    axis = np.arange(step / 2, SIDE / 2, step)
    return xarray.DataArray(np.zeros((len(axis), len(axis))), {"y": axis[::-1], "x": axis}, ("y", "x"))


def main():
    rng = np.random.default_rng(1)
    coords, values = fields.scattered(SIDE**2)
    points = sn.from_arrays(coords, values)
    for count in (5_000, 25_000):
        compare(
            f"Points, 1 target to {SIDE**2 // count}",
            points,
            coords,
            values,
            at=rng.uniform(0, SIDE, (count, 2)),
        )
    compare("Points onto a grid", points, coords, values, like=grid(1.0))
    raster = fields.raster(SIDE)
    compare("A grid onto one twice as fine", sn.open(raster), *cells(raster), like=grid(0.5))
    holed = raster.where(rng.random(raster.shape) > 0.1)
    compare("A tenth of a grid's cells, at random", sn.open(holed), *cells(holed), fill=True)


if __name__ == "__main__":
    main()
