"""The likelihood, its score and its information against dense algebra."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.likelihood import Progress, VecchiaLikelihood
from tests.support.dense import matern
from tests.support.estimators import planned
from tests.support.reference import field

MATERN = {"mean": -3.0, "scale": 4.0, "sill": 0.7, "smoothness": 1.3, "nugget": 0.05}
MODELS = {
    "matern": ({}, MATERN),
    "nested": ({"covariance": "nested"}, MATERN | {"long_scale": 30.0, "long_sill": 0.4}),
    "wendland": ({"covariance": "wendland"}, MATERN | {"scale": 25.0, "smoothness": 1.0}),
    "stretched": ({"anisotropic": True}, MATERN | {"azimuth": 35.0, "ratio": 0.4}),
    "skewed": ({"marginal": "sinh-arcsinh"}, MATERN | {"skew": 0.3, "tail": 0.8}),
}


def some(n):
    coords, values = field("smooth")
    return coords[:n], values[:n]


def covariance(name, coords, p):
    if name == "stretched":
        sin, cos = np.sin(np.radians(p["azimuth"])), np.cos(np.radians(p["azimuth"]))
        coords = np.column_stack([coords @ [sin, cos], coords @ [cos, -sin] / p["ratio"]])
    lags = cdist(coords, coords)
    if name == "wendland":
        x = np.minimum(lags / p["scale"], 1)
        matrix = p["sill"] * (1 - x) ** 5 * (1 + 5 * x)
    else:
        matrix = p["sill"] * matern(lags, p["scale"], p["smoothness"])
    if name == "nested":
        matrix += p["long_sill"] * np.exp(-lags / p["long_scale"])
    return matrix + p["nugget"] * np.eye(len(coords))


def dense_loglik(name, coords, values, p):
    matrix, residuals, log_jacobian = covariance(name, coords, p), values - p["mean"], 0.0
    if name == "skewed":
        sd = np.sqrt(matrix[0, 0])
        angle = p["tail"] * np.arcsinh(residuals / sd) - p["skew"]
        log_jacobian = np.log(p["tail"] * np.cosh(angle) / np.hypot(1, residuals / sd)).sum()
        residuals = sd * np.sinh(angle)
    return stats.multivariate_normal(cov=matrix).logpdf(residuals) + log_jacobian


def setting(data, **options):
    problem, estimator = planned(data, likelihood="vecchia", **options)
    return problem, Conditionals.find(problem, estimator.design)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("neighbors", [119, 500])
def test_with_every_predecessor_it_is_the_dense_likelihood(name, neighbors):
    (options, params), (coords, values) = MODELS[name], some(120)
    fit = sn.fit(
        sn.from_arrays(coords, values), likelihood="vecchia", neighbors=neighbors, fix=params, **options
    )
    assert fit.loglik == pytest.approx(dense_loglik(name, coords, values, params), abs=1e-8)
    assert fit.pairs == 120 * 119 // 2 and fit.stderr is None


@pytest.mark.parametrize("neighbors", [1, 7, 30])
def test_it_is_the_product_of_conditional_densities(neighbors):
    coords, values = some(203)
    data = sn.from_arrays(coords, values, tile_size=40)
    order = np.argsort(data.frame.sort_keys(coords, 5, "order"))
    coords, residuals = coords[order], values[order] - MATERN["mean"]
    matrix, lags, total = covariance("matern", coords, MATERN), cdist(coords, coords), 0.0
    for i in range(len(coords)):
        near = np.argsort(lags[i, :i])[:neighbors]
        weights = np.linalg.solve(matrix[np.ix_(near, near)], matrix[near, i])
        sd = np.sqrt(matrix[i, i] - weights @ matrix[near, i])
        total += stats.norm.logpdf(residuals[i], weights @ residuals[near], sd)
    fit = sn.fit(data, likelihood="vecchia", neighbors=neighbors, fix=MATERN, seed=5)
    assert fit.loglik == pytest.approx(total, abs=1e-8)


def test_a_scale_far_beyond_the_data_keeps_its_digits():
    """On a line the exponential model is Markov, so its likelihood has a closed form at any scale."""
    rng = np.random.default_rng(0)
    gaps, scale = rng.uniform(0.5, 1, 49), 1e13
    x, values = np.cumsum([0, *gaps]), np.cumsum(rng.normal(size=50))
    innovations = np.diff(values) - np.expm1(-gaps / scale) * values[:-1]
    expected = stats.norm.logpdf(innovations, 0, np.sqrt(-scale * np.expm1(-2 * gaps / scale))).sum()
    expected += stats.norm.logpdf(values[0], 0, np.sqrt(scale))
    params = {"mean": 0, "scale": scale, "sill": scale, "smoothness": 0.5}
    data = sn.from_arrays(np.column_stack([x, 0 * x]), values)
    assert sn.fit(data, likelihood="vecchia", neighbors=49, fix=params).loglik == pytest.approx(
        expected, abs=1e-8
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("fix", "jitter"), [({}, 0.0), ({"sill": 0.7}, 0.0), ({}, 1e-2)])
def test_the_score_is_the_derivative(name, fix, jitter):
    options, params = MODELS[name]
    data = sn.from_arrays(*some(150))
    problem, conditionals = setting(data, neighbors=10, nugget=True, trend="linear", fix=fix, **options)
    params = problem.fixed | params | {"trend_x": 0.002, "trend_y": -0.001}
    state = VecchiaLikelihood(problem, conditionals, Progress(jitter))(params)
    held = VecchiaLikelihood(
        setting(data, trend="linear", fix=state.params, **options)[0], conditionals, Progress(jitter)
    )
    assert held(state.params).loglik == pytest.approx(state.loglik, abs=1e-8)
    for parameter, score in zip(problem.free, state.score, strict=True):
        value = state.params[parameter]
        step = 1e-5 * abs(value)
        above, below = (held(state.params | {parameter: value + s}) for s in (step, -step))
        assert score * value == pytest.approx((above.loglik - below.loglik) / (2 * step) * value, abs=2e-5)


@pytest.mark.parametrize("name", ["matern", "nested", "stretched"])
def test_the_information_is_the_dense_one(name):
    (options, params), (coords, values) = MODELS[name], some(80)
    problem, conditionals = setting(sn.from_arrays(coords, values), neighbors=79, nugget=True, **options)
    state = VecchiaLikelihood(problem, conditionals)(params)
    inverse, slopes = np.linalg.inv(covariance(name, coords, state.params)), []
    for parameter in problem.free:
        ends = (state.params | {parameter: state.params[parameter] + s} for s in (1e-5, -1e-5))
        slopes.append(inverse @ np.subtract(*(covariance(name, coords, end) for end in ends)) / 2e-5)
    expected = np.einsum("kij,lji->kl", slopes, slopes) / 2
    expected[0, 0] = inverse.sum()
    np.testing.assert_allclose(state.information, expected, rtol=1e-5, atol=1e-7)


def test_a_weighted_sample_stands_for_all_the_conditionals():
    problem, conditionals = setting(sn.from_arrays(*some(2000)))
    params = MATERN | {"nugget": 0.0}
    whole, part = (
        VecchiaLikelihood(problem, each)(params) for each in (conditionals, conditionals.sample(500))
    )
    assert conditionals.sample(500).total(lambda block, _: len(block.targets)) < 800
    assert part.dependence == pytest.approx(whole.dependence, rel=0.1)
