"""Known measurement errors, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import snnpl_dask as sn
from snnpl_dask.estimate.vecchia.likelihood import VecchiaLikelihood
from snnpl_dask.runtime.run import one_blas_thread
from tests.support.estimators import by_vecchia
from tests.vecchia.test_likelihood import MODELS, covariance, setting, some


def errors_at(coords):
    """From none at all to more than the field's own standard deviation."""
    return np.maximum(1.5 * np.sin(37 * coords[:, 0] + coords[:, 1]), 0)


def attach(points):
    return replace(points, attributes={"error": errors_at(points.coords)})


def measured(n, **options):
    coords, values = some(n)
    values = values + errors_at(coords) * np.random.default_rng(0).normal(size=n)
    return coords, values, sn.from_arrays(coords, values, **options).then(attach, attribute_names=("error",))


def dense(name, coords, params):
    return covariance(name, coords, params) + np.diag(errors_at(coords) ** 2)


def loglik(name, coords, values, params):
    return stats.multivariate_normal(cov=dense(name, coords, params)).logpdf(values - params["mean"])


@pytest.mark.parametrize("name", ["matern", "nested", "stretched"])
def test_the_likelihood_score_and_information_are_the_dense_ones(name):
    (options, params), (coords, values, data) = MODELS[name], measured(80)
    problem, conditionals = setting(data, neighbors=79, nugget=True, **options)
    state = VecchiaLikelihood(problem, conditionals)(params)
    assert state.loglik == pytest.approx(loglik(name, coords, values, state.params), abs=1e-8)
    inverse, slopes = np.linalg.inv(dense(name, coords, state.params)), []
    for parameter, score in zip(problem.free, state.score, strict=True):
        ends = [state.params | {parameter: state.params[parameter] + s} for s in (1e-5, -1e-5)]
        rise = np.subtract(*(loglik(name, coords, values, end) for end in ends))
        assert score == pytest.approx(rise / 2e-5, abs=1e-5)
        slopes.append(inverse @ np.subtract(*(dense(name, coords, end) for end in ends)) / 2e-5)
    expected = np.einsum("kij,lji->kl", slopes, slopes) / 2
    expected[0, 0] = inverse.sum()
    np.testing.assert_allclose(state.information, expected, rtol=1e-5, atol=1e-7)


def test_each_neighbour_keeps_its_own_error_across_tiles():
    coords, values, data = measured(203, tile_size=40)
    params, order = MODELS["matern"][1], np.argsort(data.frame.sort_keys(coords, 0, "order"))
    coords, residuals = coords[order], values[order] - params["mean"]
    matrix, total = dense("matern", coords, params), 0.0
    for i in range(len(coords)):
        near = np.argsort(np.hypot(*(coords[:i] - coords[i]).T))[:7]
        weights = np.linalg.solve(matrix[np.ix_(near, near)], matrix[near, i])
        sd = np.sqrt(matrix[i, i] - weights @ matrix[near, i])
        total += stats.norm.logpdf(residuals[i], weights @ residuals[near], sd)
    assert by_vecchia(data, neighbors=7, fix=params).loglik == pytest.approx(total, abs=1e-8)


@one_blas_thread()
def test_the_estimate_is_the_dense_maximum():
    coords, values, data = measured(150)

    def params(point):
        mean, scale, sill = point[0], *np.exp(point[1:])
        return {"mean": mean, "scale": scale, "sill": sill, "smoothness": 1.0, "nugget": 0.0}

    best = optimize.minimize(lambda point: -loglik("matern", coords, values, params(point)), [-3, 1, 0])
    found = by_vecchia(data, neighbors=149, fix={"smoothness": 1.0})
    assert found.converged and found.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert found.params == pytest.approx(params(best.x), rel=1e-3)


def test_errors_leave_no_nugget_to_explain():
    coords, values, data = measured(2000)
    known, ignored = by_vecchia(data, nugget=True), by_vecchia(sn.from_arrays(coords, values), nugget=True)
    assert known.converged and known.params["nugget"] < 0.01 < 0.4 < ignored.params["nugget"]
    assert known.uncertainty.stderr["smoothness"] < ignored.uncertainty.stderr["smoothness"]
