"""The spread of the estimates over each simulator's fields, against that over fields from a dense factor.

python -m pipelines.studies.simulators

The large design is too big for a dense factor, so there the circulant simulator is the standard.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, spatial, special

import snnpl_dask as sn
from pipelines.studies.scenarios import PARAMETERS, PLANE
from pipelines.studies.shared_graph import Method, SharedGraph
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import EveryCell, Grid, GridLayout
from snnpl_dask.data.layout import Source
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime.run import one_blas_thread
from snnpl_dask.simulation.choose import choose_simulator

TRUTH = {"mean": 0.0, "scale": 3.0, "sill": 2.0, "smoothness": 0.8}
DENSE = "dense"

_NEIGHBORS, _METHOD, _BATCH = 12, Method("fixed", 2.0), 25


def square_grid(side: int) -> Data:
    grid = Grid((side, side), (1, 0, 0, 0, -1, 0))
    return Data.scan(Source(GridLayout(grid, EveryCell(), grid.shape)))


def scattered(side: int) -> Data:
    """One point to a unit of area, like the grid."""
    coords = np.random.default_rng(0).uniform(0, side, (side**2, 2))
    return sn.from_arrays(coords, np.zeros(side**2), tile_size=side**2)


def estimates(data: Data, simulator: str, fields: int) -> dict[str, Floats]:
    graph, draw, fits = SharedGraph(data, _NEIGHBORS), _sampler(data, simulator), []
    for first in range(0, fields, _BATCH):
        fits += graph.fit(TRUTH["sill"] ** 0.5 * draw(first, _BATCH), _METHOD, first, TRUTH)
    return {name: np.array([fit[name] for fit in fits]) for name in PARAMETERS}


def _sampler(data: Data, simulator: str) -> Callable[[int, int], Floats]:
    if simulator != DENSE:
        field = Field(Family.named(), Family.named().completed(TRUTH))
        return choose_simulator(data, field, PLANE, 0, simulator).plan(data.read(0)).draw
    x, nu = spatial.distance.pdist(data.read(0).coords) / TRUTH["scale"], TRUTH["smoothness"]
    correlation = spatial.distance.squareform(2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x))
    return partial(_dense_draw, linalg.cholesky(correlation + np.eye(data.n), lower=True))


def _dense_draw(factor: Floats, first: int, count: int) -> Floats:
    return factor @ np.random.default_rng(first).standard_normal((len(factor), count))


def main(fields: int = 1000) -> None:
    designs = {
        "3,600 scattered points": (scattered(60), (DENSE, "sequential")),
        "60 × 60 grid": (square_grid(60), (DENSE, "circulant", "sequential")),
        "300 × 300 grid": (square_grid(300), ("circulant", "sequential", "spectral")),
    }
    print(f"| Design | Fields from | {' | '.join(PARAMETERS)} |\n|{'---|' * 6}")
    for design, (data, simulators) in designs.items():
        for simulator in simulators:
            with one_blas_thread():
                found = estimates(data, simulator, fields // 5 if simulator == "spectral" else fields)
            cells = " | ".join(f"{each.mean():.3f} ({each.std(ddof=1):.3g})" for each in found.values())
            print(f"| {design} | {simulator} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
