"""The search for the maximum: from plain starts, and out of local maxima."""

from dataclasses import replace

import numpy as np
import pytest

import snnpl_dask as sn
from snnpl_dask.estimate import estimator
from snnpl_dask.estimate.objective import State
from snnpl_dask.estimate.problem import Units
from snnpl_dask.estimate.scoring import FisherScoring
from snnpl_dask.estimate.space import SearchSpace
from tests.support.dense import matern_field
from tests.support.estimators import by_vecchia
from tests.support.simulation import blank_grid
from tests.vecchia.test_condensed import fit, setting
from tests.vecchia.test_errors import measured


def quick(data, **options):
    return by_vecchia(data, quick=True, **options)


def noisy_table(n, seed):
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, 100, (n, 2))
    return sn.from_arrays(coords, matern_field(coords, 15, 1.0, seed) + rng.normal(0, 0.4, n))


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (30, {}),
        (120, {"trend": "linear"}),
        (120, {"anisotropic": True}),
        (200, {"covariance": "exponential"}),
    ],
)
def test_a_quick_fit_reaches_the_same_maximum(n, options):
    data = noisy_table(n, n)
    found = quick(data, nugget=True, **options)
    assert found.converged and found.loglik == pytest.approx(
        fit(data, False, nugget=True, **options).loglik, abs=0.02
    )


def test_a_quick_fit_takes_known_errors():
    data = measured(300)[2]
    assert quick(data).loglik == pytest.approx(fit(data, False).loglik, abs=0.02)


def test_a_quick_fit_gives_a_collinear_covariate_no_slope():
    twice = noisy_table(50, 0).then(
        lambda points: replace(points, covariates=points.coords[:, :1] * [1, 2]), covariate_names=("a", "b")
    )
    found = quick(twice)
    assert found.params["b"] == 0 != found.params["a"]


def start_only_at(monkeypatch, **values):
    usual = estimator._pairwise_starts

    def starts(*arguments):
        units, found = usual(*arguments)
        return units, [found[0] | values]

    monkeypatch.setattr(estimator, "_pairwise_starts", starts)


def test_a_nested_fit_that_has_lost_a_scale_looks_again(monkeypatch):
    truth = {"scale": 0.7, "sill": 1.0, "smoothness": 2.5, "long_scale": 30.0, "long_sill": 6.0}
    data = sn.open(sn.simulate(like=blank_grid(32, 32), covariance="nested", fix=truth)["value"])
    start_only_at(monkeypatch, scale=1e-4, sill=1e-6, smoothness=0.5, long_scale=10.0, long_sill=5.0)
    found = fit(data, False, covariance="nested", neighbors=12)
    assert found.loglik > fit(data, False, covariance="nested", neighbors=12, fix=truth | {"mean": 0}).loglik
    assert found.params["sill"] == pytest.approx(1, rel=0.5)


def test_a_stretch_is_found_from_a_start_across_it(monkeypatch):
    truth = {"scale": 4.0, "sill": 1.0, "smoothness": 1.0, "azimuth": 90.0, "ratio": 0.5}
    data = sn.open(sn.simulate(like=blank_grid(30, 30), anisotropic=True, fix=truth)["value"])
    start_only_at(monkeypatch, azimuth=0.0, ratio=1.0)
    found = fit(data, False, anisotropic=True, neighbors=12).params
    assert found["azimuth"] == pytest.approx(90, abs=8) and found["ratio"] == pytest.approx(0.5, abs=0.08)


def test_a_narrow_ridge_is_followed_away_from_a_bound_that_the_slope_presses_on():
    problem = setting(noisy_table(30, 0), fix={"mean": 0, "sill": 1})[0]
    space = SearchSpace(problem, ["scale", "smoothness"], Units(1.0, 1.0, 0.01), problem.fixed)
    curvature, top = 1e4 * np.outer([1, 0.6], [1, 0.6]) + np.diag([0, 20]), np.log([2.0, 3.0])

    def objective(params):
        values = np.array([params[name] for name in space.names])
        miss, information = np.log(values) - top, curvature / values / values[:, None]
        return State(params, -miss @ curvature @ miss / 2, -curvature @ miss / values, information, 0, 0, 1)

    start = objective({"scale": 2 * 0.3**0.6 * 0.995, "smoothness": 10.0})
    assert start.score[1] > 0 and start.loglik < -14
    found = FisherScoring(space, []).maximise(objective, start, tolerance=0.2).state
    assert found.params["smoothness"] == pytest.approx(3)
