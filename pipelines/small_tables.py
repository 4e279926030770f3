"""`--auto` on small tables, against dense ordinary kriging with a Matérn and a nugget by maximum likelihood.

python -m pipelines.small_tables [--tables N] [--real FOLDER]
"""

import argparse
import logging
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import snnpl_dask as sn
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime.run import one_blas_thread

KINDS = ("noisy", "clustered", "skewed", "close pairs")
Case = tuple[str, Floats, Floats, Floats, Floats]  # a name, then coordinates and values to fit and to predict


def matern(lags: Floats, scale: float, smoothness: float) -> Floats:
    x = np.geomspace(1e-7, 60, 1500)
    table = 2 ** (1 - smoothness) / gamma(smoothness) * x**smoothness * kv(smoothness, x)
    return np.interp(np.log(np.maximum(lags / scale, 1e-7)), np.log(x), table)


def dense_kriging(coords: Floats, values: Floats, targets: Floats) -> Floats:
    lags, n = cdist(coords, coords), len(values)

    def solved(point: Floats) -> tuple[float, float, Floats]:
        scale, smoothness, nugget = np.exp(point)
        factor = cho_factor(matern(lags, scale, smoothness) + nugget * np.eye(n), check_finite=False)
        by_one, by_value = cho_solve(factor, np.column_stack([np.ones(n), values])).T
        mean = by_value.sum() / by_one.sum()
        weights = by_value - mean * by_one
        return n * np.log(weights @ (values - mean)) + 2 * np.log(np.diag(factor[0])).sum(), mean, weights

    bounds = np.log([(lags.max() / 500, 2 * lags.max()), (0.3, 3), (2e-3, 20)])
    start = np.log([lags.max() / 12, 0.8, 0.2])
    best = minimize(
        lambda point: solved(point)[0], start, bounds=bounds, options={"ftol": 1e-6, "eps": 1e-4}
    ).x
    _, mean, weights = solved(best)
    return mean + matern(cdist(targets, coords), *np.exp(best[:2])) @ weights


def simulated(count: int) -> Iterator[Case]:
    for number in range(count):
        rng, kind = np.random.default_rng(number), KINDS[number % 4]
        n = round(30 * (500 / 30) ** rng.random())
        coords = rng.uniform(0, 100, (n + 200, 2))
        if kind == "clustered":
            coords[: 3 * n // 4] = coords[-6:][rng.integers(6, size=3 * n // 4)] + rng.normal(
                0, 4, (3 * n // 4, 2)
            )
        elif kind == "close pairs":
            coords[: n // 8] = coords[n // 8 : 2 * (n // 8)] + rng.normal(0, 0.02, (n // 8, 2))
        nugget = rng.uniform(0.2, 1) if kind == "noisy" else rng.uniform(0.02, 0.2)
        correlation = matern(cdist(coords, coords), rng.uniform(5, 20), rng.uniform(0.5, 1.5))
        values = np.linalg.cholesky(correlation + nugget * np.eye(len(coords))) @ rng.standard_normal(
            len(coords)
        )
        values = np.exp(0.8 * values) if kind == "skewed" else 50 + 10 * values
        yield kind, coords[:n], values[:n], coords[n:], values[n:]


def real(folder: Path) -> Iterator[Case]:
    train, test = (pd.read_csv(folder / f"jura-{part}.csv") for part in ("train", "test"))
    for metal in ("Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn"):
        (a, b), (c, d) = (
            (each[["Xloc", "Yloc"]].to_numpy(), each[metal].to_numpy()) for each in (train, test)
        )
        yield f"Jura {metal}", a, b, c, d
    meuse = pd.read_csv(folder / "meuse.csv")
    coords, zinc = meuse[["x", "y"]].to_numpy(float), meuse["zinc"].to_numpy(float)
    for held in np.arange(len(zinc)) % 5 == np.arange(5)[:, None]:
        yield "meuse zinc", coords[~held], zinc[~held], coords[held], zinc[held]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=200)
    parser.add_argument("--real", type=Path, help="a folder with meuse.csv, jura-train.csv and jura-test.csv")
    options, rows = parser.parse_args(), []
    logging.disable()
    with one_blas_thread():
        for kind, coords, values, targets, truth in (
            real(options.real) if options.real else simulated(options.tables)
        ):
            started = time.process_time()
            result = sn.validate(
                sn.from_arrays(coords, values), test=sn.from_arrays(targets, truth), auto=True
            )
            seconds, scores, settings = (
                time.process_time() - started,
                result["scores"],
                result["fit"]["settings"],
            )
            dense = np.sqrt(np.mean((dense_kriging(coords, values, targets) - truth) ** 2))
            chosen = " ".join(
                str(settings[name]) for name in ("covariance", "marginal", "trend", "anisotropic", "local")
            )
            rows.append((kind, len(values), scores["rmse"] / dense, scores["coverage"], seconds, chosen))
    table = pd.DataFrame(rows, columns=["kind", "n", "ratio", "coverage", "seconds", "chosen"])
    summary = {"ratio": ["mean", "max"], "coverage": "mean", "seconds": "median"}
    print("RMSE as a multiple of dense kriging's, and the coverage of 95% intervals")
    print(pd.concat([table, table.assign(kind="all")]).groupby("kind").agg(summary).round(3))
    print(table.groupby(pd.cut(table.n, [0, 60, 150, 500]), observed=True).agg(summary).round(3))
    print(table.nlargest(5, "ratio").round(3).to_string())


if __name__ == "__main__":
    main()
