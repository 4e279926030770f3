"""Accuracy against time for thinned, unthinned and Vecchia fits.

python -m pipelines.benchmarks.estimators [--smoothness 0.5 1.5] [--fields 20]   on exact fields
python -m pipelines.benchmarks.estimators --raster FILE                          holdout scores
"""

import argparse
import logging

import numpy as np

import snnpl_dask as sn
from pipelines.benchmarks import fields
from pipelines.benchmarks.measure import report_cost

ESTIMATORS = {
    "two pairs each": {},
    "unthinned": {"thinning": "none"},
    "Vecchia, a tenth": {"likelihood": "vecchia", "fraction": 0.1},
    "Vecchia": {"likelihood": "vecchia"},
}
N, SIDE, SCALE = 100_000, 1500, 20.0
SCORED = ("smoothness", "scale", "sill")


def exact_field(truth: dict[str, float], seed: int):
    """N random cells of an exact field on a much finer grid, as scattered points."""
    grid = fields.raster(SIDE, fix=truth, seed=seed, simulator="circulant").values
    rows, columns = np.divmod(np.random.default_rng(seed).choice(SIDE**2, N, replace=False), SIDE)
    return sn.from_arrays(np.column_stack([columns, rows]), grid[rows, columns])


def on_exact_fields(smoothness: float, count: int) -> None:
    truth = {"mean": 0.0, "scale": SCALE, "sill": 1.0, "smoothness": smoothness}
    errors, seconds, covered = ({name: [] for name in ESTIMATORS} for _ in range(3))
    for seed in range(count):
        data = exact_field(truth, seed)
        for name, options in ESTIMATORS.items():
            fit = sn.fit(data, seed=seed, **options)
            errors[name].append([fit.params[each] - truth[each] for each in SCORED])
            seconds[name].append(fit.seconds)
            if fit.intervals:
                covered[name] += [
                    fit.intervals[each][0] <= truth[each] <= fit.intervals[each][1] for each in truth
                ]
    print(f"smoothness {smoothness:g}, {count} fields of {N:,}: median seconds; RMSE of {', '.join(SCORED)}")
    rmse = {name: np.sqrt(np.mean(np.square(each), axis=0)) for name, each in errors.items()}
    for name in ESTIMATORS:
        coverage = (
            f"  95% intervals cover {sum(covered[name])} of {len(covered[name])}" if covered[name] else ""
        )
        print(
            f"  {name:18}{np.median(seconds[name]):7.3f}", *(f"{each:8.4f}" for each in rmse[name]), coverage
        )
    if smoothness == 1.5:
        report_cost(
            "smoothness RMSE against two pairs", rmse["Vecchia"][0], rmse["two pairs each"][0], 0.25, ""
        )


def on_a_raster(path: str) -> None:
    data, crps = sn.open(path), {}
    print(f"{path}: a 10% holdout, kriged from 30 neighbours")
    for name, options in ESTIMATORS.items():
        result = sn.validate(data, holdout=0.1, krige_neighbors=30, **options)
        fit, crps[name] = result["fit"], result["scores"]["crps"]
        scores = ", ".join(f"{key} {result['scores'][key]:.5g}" for key in ("rmse", "crps", "coverage"))
        print(f"  {name:18}{fit['seconds']:7.2f} s, smoothness {fit['params']['smoothness']:.3f}, {scores}")
    report_cost("CRPS against two pairs", crps["Vecchia"], crps["two pairs each"], 1, "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--smoothness", type=float, nargs="+", default=[0.5, 1.5])
    parser.add_argument("--fields", type=int, default=20)
    parser.add_argument("--raster")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    sample = sn.open(arguments.raster) if arguments.raster else sn.from_arrays(*fields.scattered(9000))
    for warm_up in ESTIMATORS.values():
        sn.fit(sample, **warm_up | ({"fraction": 0.01} if "likelihood" in warm_up else {}))
    if arguments.raster:
        on_a_raster(arguments.raster)
    else:
        for each in arguments.smoothness:
            on_exact_fields(each, arguments.fields)
