"""Compare `--auto` with free slopes, with no covariates and with two peers, on real tables with covariates.

    python -m pipelines.covariates FOLDER [TABLE ...] [--methods auto linear ...]

A table is NAME.csv with a column `fold`, or NAME-train.csv and NAME-test.csv. Each has `x`, `y` and `value`, and its
other columns are covariates. The peers need scikit-learn.
"""

import argparse
import logging
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import snnpl_dask as sn

TABLES = ("boston", "baltimore", "bb250", "b204", "g150", "mgs101", "lucas", "turnout")


def splits(folder, name):
    if not (folder / f"{name}.csv").exists():
        return [tuple(pd.read_csv(folder / f"{name}-{part}.csv") for part in ("train", "test"))]
    table = pd.read_csv(folder / f"{name}.csv")
    folds = table.pop("fold")
    return [(table[folds != fold], table[folds == fold]) for fold in sorted(set(folds))]


def covariates_of(table):
    return [name for name in table if name not in ("x", "y", "value")]


def ours(train, test, covariates=True, **options):
    """The predictions, and the ends of their 95% intervals."""
    names = covariates_of(train) if covariates else []
    fit = sn.fit(train, x="x", y="y", value="value", covariate=names, auto=True, **options)
    found = fit.predict(at=test.drop(columns="value"), quantile=[0.025, 0.975])
    ends = [found[name].values for name in found.data_vars if name.startswith("q")]
    return found["prediction"].values, *ends


def with_noise(train, test):
    rng = np.random.default_rng(0)
    return ours(
        *(
            each.assign(**{f"noise{at}": rng.normal(size=len(each)) for at in range(20)})
            for each in (train, test)
        )
    )


def forest(features, values):
    from sklearn.ensemble import RandomForestRegressor

    return RandomForestRegressor(500, max_features=1 / 3, oob_score=True, random_state=0).fit(
        features, values
    )


def forest_with_neighbours(train, test):
    """A forest that is given the coordinates, the covariates, and the nearest values with their distances."""
    tree, values, features = KDTree(train[["x", "y"]]), train["value"].to_numpy(), []
    for table, first in ((train, 2), (test, 1)):
        lags, rows = tree.query(table[["x", "y"]], range(first, first + 10))
        features.append(np.column_stack([table.drop(columns="value"), lags, values[rows]]))
    return (forest(features[0], values).predict(features[1]),)


def regression_kriging(train, test):
    """A forest of the covariates, with its out-of-bag residuals kriged."""
    names = covariates_of(train)
    trees = forest(train[names], train["value"])
    residuals = train.assign(value=train["value"] - trees.oob_prediction_)
    return (trees.predict(test[names]) + ours(residuals, test, covariates=False)[0],)


METHODS = {
    "auto": ours,
    "noise": with_noise,
    "none": partial(ours, covariates=False),
    **{name: partial(ours, covariate_effects=name) for name in ("linear", "shrunk", "smooth")},
    "forest": forest_with_neighbours,
    "regression-kriging": regression_kriging,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tables", nargs="*", default=TABLES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    logging.getLogger("snnpl_dask").setLevel(logging.ERROR)
    for name in arguments.tables:
        parts = splits(arguments.folder, name)
        truth = np.concatenate([test["value"] for _, test in parts])
        for method in arguments.methods:
            started = time.process_time()
            mean, *ends = np.hstack([METHODS[method](*part) for part in parts])
            coverage = f"coverage {np.mean((ends[0] <= truth) & (truth <= ends[1])):.3f}" if ends else ""
            rmse, seconds = np.sqrt(np.mean((mean - truth) ** 2)), time.process_time() - started
            print(
                f"{name:10} {method:18} RMSE {rmse:<8.4g} {coverage:14} {seconds:6.1f} s of CPU", flush=True
            )


if __name__ == "__main__":
    main()
