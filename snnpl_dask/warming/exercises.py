"""Small jobs that between them call every kernel, so that running them fills the cache.

A new kernel needs a line in one of them; tests/numerics/test_compile.py names any that none reaches.
Run as a program, this takes the name of an exercise from each line of its input, and answers when that is done.
"""

import logging
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from snnpl_dask.conditioning.batched import NO_NOISE, Observations
from snnpl_dask.conditioning.shared import Answers, Systems, workspace
from snnpl_dask.conditioning.targets import solve_rest
from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import ArrayCells, Grid, GridLayout
from snnpl_dask.data.partition import MemoryPoints
from snnpl_dask.data.points import Points
from snnpl_dask.data.slices import Clock
from snnpl_dask.estimate.vecchia.kernel import conditional_terms
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.model.anisotropy import Stretch
from snnpl_dask.model.covariances.matern import matern_decorrelation
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.lookup import LagTable

_FIELD = {"mean": 0.0, "scale": 3.0, "sill": 1.0, "smoothness": 0.5}


def kriging_kernel() -> None:
    """This and the next two need no search, so they can be compiled while a command compiles that."""
    neighbours = np.array([[0, 1]], np.int32)
    systems = Systems(np.eye(3), np.ones((3, 1)), NO_NOISE, np.zeros((1, 3)), neighbours, _table())
    solve_rest(systems, workspace(systems), Answers.empty(systems))


def vecchia_kernel() -> None:
    observations, index = Observations(np.eye(3), np.ones((3, 1)), NO_NOISE), np.array([[0, 1]], np.int32)
    conditional_terms(observations, index, 1, _table(), Stretch(np.empty((0, 2)), 0.0, 0.0), False, 0.0)


def matern_kernel() -> None:
    matern_decorrelation(np.ones(1), 0.5)


def pairs() -> None:
    options: dict[str, Any]
    for data in (_points(), _cells(), _cells(np.float32)):
        _fit(data, pairs_per_obs=2)
    for options in (
        {"thinning": "bernoulli"},
        {"thinning": "bernoulli", "lag_power": 1},
        {"pairs_per_obs": 1.5},
    ):
        _fit(_cells(), **options)
    for options in ({"anisotropic": True}, {"marginal": "tukey-h"}, {"covariance": "nested"}):
        _fit(_points(), **options)
    _fit(_points(), trend="spline", trend_size=16)
    _fit(_cells(), trend="spline", trend_size=16)


def vecchia() -> None:
    _fit(_points(), likelihood="vecchia")
    for data in (_cells(), _cells(np.float32)):
        _fit(data, likelihood="vecchia", evaluation="condensed")
    _fit(_cells(), likelihood="vecchia", evaluation="condensed", trend="linear")
    _fit(_cells().then(_unchanged), likelihood="vecchia", evaluation="condensed")


def kriging() -> None:
    from snnpl_dask.jobs.fitting import fit
    from snnpl_dask.jobs.predicting import predict

    for data in (_points(), _cells()):
        model, targets = fit(data, fix=_FIELD)[0], np.indices((30, 30)).reshape(2, -1).T + 0.25
        for method in ("simple", "ordinary"):
            predict(model, data, at=targets, kriging=method, krige_neighbors=8)
        predict(model, data, at=targets, krige_neighbors="auto")
    for options in (
        {"marginal": "censored", "censor_below": 0},
        {"covariance": "nested"},
        {"local": "variance"},
    ):
        predict(_fit(_points(), **options), _points(), at=targets[:5], krige_neighbors=40)
    predict(_fit(_points(), local="variance"), _points(), at=targets[:5], krige_neighbors="auto")
    predict(_fit(_cells(), covariance="two-matern"), _cells(), at=[[2.0, 2.0]], krige_neighbors=20)


def simulation() -> None:
    from snnpl_dask.jobs.simulating import simulate

    for simulator in ("sequential", "spectral"):
        simulate(at=_points().read(0).coords, fix=_FIELD, simulator=simulator)
    for simulator in ("circulant", "sequential", "spectral"):
        simulate(like=_cells(), fix=_FIELD, simulator=simulator, distance="equirectangular")
    simulate(_fit(_cells(), fix=_FIELD), _cells(), conditional=True, fill=True, krige_neighbors=8)


def two_variables() -> None:
    from snnpl_dask.jobs.simulating import simulate
    from snnpl_dask.observations.second_variable import with_second

    second = {f"secondary_{name}": _FIELD[name] for name in ("mean", "sill", "smoothness")}
    data, fix = with_second(_points(), _cells()), _FIELD | second | {"correlation": 0.5}
    simulate(data=data, fix=fix, conditional=True, at=np.zeros((1, 2)), krige_neighbors=8)


def standard_errors() -> None:
    for data in (_points(), _cells()):
        _fit(data, stderr="blocks")
        for options in ({}, {"thinning": "bernoulli"}, {"anisotropic": True}):
            _fit(data, stderr="bootstrap", replicates=10, **options)


def joint() -> None:
    """In time, which has the same kernels as two variables."""
    from snnpl_dask.jobs.predicting import predict

    _fit(_cube(3), likelihood="vecchia", fraction=0.05, time_model="separable")
    predict(_fit(_cube(3), time_model="separable"), _cube(3), fill=True, krige_neighbors=8)
    for dtype in (np.float64, np.float32):
        _fit(_cube(25, dtype), time_model="separable")
    _fit(_cube(25), time_model="separable", thinning="bernoulli")


def the_rest() -> None:
    from snnpl_dask.jobs.variography import variogram

    for data in (_points(), _cells()):
        variogram(data)
    _points().frame.hashes(np.zeros((1, 3)), 0, "an identity with a time")


# The longest to compile come first, so that the processes of `snnpl compile` end together.
EXERCISES: dict[str, Callable[[], None]] = {
    exercise.__name__: exercise
    for exercise in (
        pairs,
        kriging_kernel,
        vecchia_kernel,
        joint,
        two_variables,
        simulation,
        standard_errors,
        kriging,
        vecchia,
        the_rest,
        matern_kernel,
    )
}


def _fit(data: Data, **options: Any) -> Any:
    from snnpl_dask.jobs.fitting import fit

    return fit(data, no_check=True, **options)[0]


def _unchanged(points: Points) -> Points:
    """With any step, a grid is read as points and not as an image."""
    return points


def _table() -> LagTable:
    return LagTable.of(lambda lags: -np.expm1(-lags)[None], 0.1, 10)


def _values(coords: Floats) -> Floats:
    return (
        np.sin(coords[:, 0] / 3) + np.cos(coords[:, 1] / 4) + np.random.default_rng(0).random(len(coords)) / 3
    )


def _points() -> Data:
    """On a plane, with one location repeated."""
    coords = np.random.default_rng(1).uniform(0, 30, (600, 2))
    coords[1] = coords[0]
    return Data.scan(InputSource(MemoryPoints.partition(Points.of(coords, _values(coords)), 300)))


def _cells(dtype: Any = np.float64) -> Data:
    """On the sphere, with a hole."""
    values = _values(np.indices((64, 64)).reshape(2, -1).T.astype(np.float64)).reshape(64, 64).astype(dtype)
    values[20:24, 30:35] = np.nan
    layout = GridLayout(Grid(values.shape, (0.01, 0, 0, 0, -0.01, 1)), ArrayCells(values), (32, 64))
    return Data.scan(InputSource(layout, "EPSG:4326", geographic=True))


def _cube(steps: int, dtype: Any = np.float64) -> Data:
    cells = _cells(dtype).source.layout
    assert isinstance(cells, GridLayout)
    noise = np.random.default_rng(2).random((steps, 64, 64), dtype)
    noise[1, :3, :3] = np.nan  # a place that is never observed is no gap to fill
    images = [ArrayCells(image) for image in cells.cells.read(slice(0, 64), slice(0, 64)) + noise]
    layout = CubeLayout(cells.grid, images, np.arange(float(steps)), (64, 64), steps)
    return Data.scan(InputSource(layout, attribute_names=("time",), clock=Clock("time", None)))


if __name__ == "__main__":
    logging.disable()  # what the jobs say about their data is of no interest
    for line in sys.stdin:
        EXERCISES[line.strip()]()
        print(line.strip(), flush=True)
