"""Are the standard errors right? Fit many exact fields, and compare them with the spread of the estimates.

    python -m pipelines.calibration [DESIGN ...] [--fields N] [--folder DIR] [--seconds S]

Each field's result is a file in the folder, so a run that stops is continued by the next.
"""

import argparse
import json
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

import snnpl_dask as sn
from pipelines.benchmarks.fields import raster
from snnpl_dask.io.storage.files import atomic_write
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field

METHODS = ("bootstrap", "blocks")
MATERN = {"mean": 0.0, "scale": 3.0, "sill": 2.0, "smoothness": 0.8}
SHORT = MATERN | {"scale": 1.5}


@dataclass(frozen=True)
class OnGrid:
    """Fields by circulant embedding."""

    side: int
    truth: dict[str, float]
    model: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    bootstraps: float = 20  # fields that get one: the mean standard error settles long before the true SD

    def draw(self, number: int) -> Any:
        return sn.open(raster(self.side, fix=self.truth, seed=number, simulator="circulant", **self.model))


class Scattered(OnGrid):
    """Uniform random points, one to a unit of area. Fields by Cholesky, which owes nothing to a simulator."""

    @cached_property
    def _root(self) -> tuple[np.ndarray, np.ndarray]:
        coords = np.random.default_rng(0).uniform(0, self.side, (self.side**2, 2))
        matern, lags = Family.named(), pdist(coords)
        table = Field(matern, matern.completed(self.truth)).table(lags.min(), lags.max())
        return coords, np.linalg.cholesky(self.truth["sill"] * (1 - squareform(table(lags**2))))

    def draw(self, number: int) -> Any:
        coords, root = self._root
        noise = np.random.default_rng([1, number]).standard_normal(len(coords))
        return sn.from_arrays(coords, self.truth["mean"] + root @ noise)


DESIGNS = {
    "grid": OnGrid(300, MATERN, options={"neighbors": 12}, bootstraps=40),
    "points": Scattered(70, MATERN | {"scale": 1.0}, bootstraps=np.inf),
    "conditional": OnGrid(120, SHORT, options={"likelihood": "conditional"}),
    "trend": OnGrid(120, SHORT, options={"trend": "linear", "thinning": "bernoulli"}),
    "nugget": OnGrid(120, SHORT | {"nugget": 0.5}, options={"nugget": True, "pairs_per_obs": 10}),
    "anisotropic": OnGrid(120, SHORT | {"scale": 2.0, "azimuth": 60.0, "ratio": 0.5}, {"anisotropic": True}),
    "wendland": OnGrid(120, MATERN | {"scale": 10.0, "smoothness": 0.5}, {"covariance": "wendland"}),
    "nested": OnGrid(
        200,
        MATERN | {"scale": 0.7, "smoothness": 1.5, "long_scale": 6.0, "long_sill": 2.0},
        {"covariance": "nested"},
        {"fix": {"smoothness": 1.5}},
    ),
    "sinh-arcsinh": OnGrid(120, SHORT | {"skew": 0.5, "tail": 0.9}, {"marginal": "sinh-arcsinh"}),
    "tukey-h": OnGrid(120, SHORT | {"tail": 0.15}, {"marginal": "tukey-h"}),
}


def fit_field(design: OnGrid, number: int) -> dict[str, Any]:
    data = design.draw(number)
    return {
        method: sn.fit(data, stderr=method, seed=number, **design.model, **design.options).to_dict()
        for method in METHODS
        if method == "blocks" or number < design.bootstraps
    }


def results(name: str, fields: int, folder: Path, deadline: float) -> Iterator[dict[str, Any]]:
    for number in range(fields):
        path = folder / f"{name}-{number}.json"
        if not path.exists() and time.monotonic() < deadline:
            result = fit_field(DESIGNS[name], number)
            with atomic_write(path) as file:
                file.write(json.dumps(result).encode())
        if path.exists():
            yield json.loads(path.read_text())


def rows(name: str, fits: list[dict[str, Any]]) -> Iterator[str]:
    """For each parameter: the SD of its estimates, then each method's mean standard error over it, and coverage.

    A fit with no standard error counts as a miss.
    """
    estimates = [fit["blocks"]["params"] | fit["blocks"]["coefficients"] for fit in fits]
    for parameter in fits[0]["blocks"]["estimated"]:
        truth = DESIGNS[name].truth.get(parameter, 0.0)
        spread = np.std([estimate[parameter] for estimate in estimates], ddof=1)
        cells = [name, str(len(fits)), parameter, f"{spread:.3g}"]
        for method in METHODS:
            tried = [fit[method] for fit in fits if method in fit]
            given = [fit for fit in tried if parameter in (fit["stderr"] or {})]
            intervals = [fit["intervals"][parameter] for fit in given]
            covered = sum(low <= truth <= high for low, high in intervals) / len(tried)
            cells.append(f"{np.mean([fit['stderr'][parameter] for fit in given]) / spread:.2f}")
            cells.append(f"{covered:.1%}" if len(tried) == len(fits) else "")
        yield f"| {' | '.join(cells)} |"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=f"{', '.join(DESIGNS)} (all)")
    parser.add_argument("--fields", type=int, default=200)
    parser.add_argument("--folder", type=Path, default=Path("build/calibration"))
    parser.add_argument("--seconds", type=float, default=np.inf, help="start no field after this long")
    options = parser.parse_args(arguments)
    if unknown := set(options.designs) - set(DESIGNS):
        parser.error(f"unknown design {unknown.pop()!r}")
    options.folder.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + options.seconds
    print("| Design | Fields | Parameter | True SD | Bootstrap | Covers | Blocks | Covers |")
    print("|---" * 8 + "|")
    for name in options.designs or DESIGNS:
        if len(fits := list(results(name, options.fields, options.folder, deadline))) > 1:
            print(*rows(name, fits), sep="\n", flush=True)


if __name__ == "__main__":
    logging.getLogger("snnpl_dask").setLevel(logging.ERROR)  # the warnings are in each field's file
    main()
