"""Block scores and replicate scores, against differences of a likelihood written out pair by pair."""

import numpy as np
import pytest
from scipy import stats

from snnpl_dask.estimate.estimator import by_pairs
from snnpl_dask.estimate.pairwise.nearest_pairs import NearestPairs
from snnpl_dask.estimate.pairwise.pairset import Groups
from snnpl_dask.estimate.pairwise.raw import Evaluation
from snnpl_dask.estimate.stderr.candidates import candidate_sets
from snnpl_dask.estimate.stderr.replicates import replicate_scores
from snnpl_dask.model.field import Field
from snnpl_dask.neighbours.pairs import PairGraph
from snnpl_dask.settings.fitting import FitOptions
from tests.support.estimators import planned
from tests.support.layouts import grid_data, point_data
from tests.support.pairs import kept_pairs

MATERN = {"mean": 0.3, "scale": 2.0, "sill": 1.5, "smoothness": 0.8, "nugget": 0.1}
MODELS = {
    "matern": ({}, {}),
    "raw": ({"evaluation": "pairs", "thinning": "bernoulli"}, {}),
    "conditional": ({"likelihood": "conditional", "thinning": "bernoulli", "lag_power": -1}, {}),
    "trend": ({"trend": "linear", "thinning": "none"}, {"trend_x": 0.02, "trend_y": -0.01}),
    "anisotropic": ({"anisotropic": True}, {"azimuth": 30.0, "ratio": 0.6}),
    "wendland": ({"covariance": "wendland"}, {"scale": 40.0, "power": 4.0}),
    "nested": ({"covariance": "nested"}, {"long_scale": 9.0, "long_sill": 1.0}),
    "skewed": (
        {"marginal": "sinh-arcsinh", "trend": "linear"},
        {"skew": 0.4, "tail": 0.9, "trend_x": 0.02, "trend_y": 0.0},
    ),
    "heavy": ({"marginal": "tukey-h", "likelihood": "conditional"}, {"tail": 0.2}),
}


def surface(coords):
    return np.sin(coords[:, 0] / 2) + np.cos(coords[:, 1] / 3) + 0.3 * np.sin(coords.prod(axis=1) * 7)


def quadrant(coords):
    return 2 * (coords[:, 0] > 11) + (np.abs(coords[:, 1]) > 9)


def observations(layout):
    rng = np.random.default_rng(0)
    if layout == "points":
        coords = np.vstack([rng.uniform(0, 22, (500, 2)), [[40.0, 30.0]]])
        return point_data(coords, surface(coords), tile_size=150)
    y, x = np.mgrid[:24, :24] + 0.5
    values = surface(np.column_stack([x.ravel(), -y.ravel()])).reshape(24, 24)
    values[rng.random(values.shape) < 0.1] = np.nan
    return grid_data(values, tile_size=200)


def residuals(params, coords):
    trend = coords @ [params.get("trend_x", 0), params.get("trend_y", 0)]
    return surface(coords) - params["mean"] - trend


def pair_logliks(problem, params, ends, conditional):
    field = Field(problem.family, params)
    here, there = (field.stretch(problem.metric).embed(coords) for coords in ends)
    rho = 1 - field.decorrelation(np.linalg.norm(here - there, axis=1))
    sd = np.sqrt(field.variance)
    (a, slope_a), (b, slope_b) = (
        problem.family.marginal.to_gaussian(residuals(params, coords) / sd, params) for coords in ends
    )
    given = stats.norm.logpdf(a, rho * b, np.sqrt(1 - rho**2)) + slope_a - np.log(sd)
    return given if conditional else given + stats.norm.logpdf(b) + slope_b - np.log(sd)


@pytest.fixture(
    scope="module", params=[(m, layout) for m in MODELS for layout in ("points", "grid")], ids=str
)
def case(request):
    keywords, more = MODELS[request.param[0]]
    params = MATERN | more
    options = FitOptions(fix=params, neighbors=6, **keywords)
    problem, estimator = planned(observations(request.param[1]), fix=params, neighbors=6, **keywords)
    graph = PairGraph.draw(problem.data, problem.metric, estimator.design)
    ends, conditional = kept_pairs(graph), options.likelihood == "conditional"
    above, below = (
        [pair_logliks(problem, params | {name: params[name] + step}, ends, conditional) for name in params]
        for step in (1e-5, -1e-5)
    )
    return options, problem, graph, ends, (np.array(above) - below).T / 2e-5


def test_block_scores_are_sums_over_the_pairs_of_each_blocks_targets(case):
    options, problem, graph, ends, scores = case
    conditional, raw = options.likelihood == "conditional", options.evaluation == "pairs"
    groups = Groups(5, lambda points: quadrant(points.coords))
    likelihood = by_pairs(problem, NearestPairs(problem, graph), conditional, raw, groups).objective
    counts, found = likelihood.group_scores(options.fix, list(options.fix), 5)
    members = quadrant(ends[0]) == np.arange(5)[:, None]
    np.testing.assert_allclose(counts, members.sum(axis=1))
    np.testing.assert_allclose(found, members @ scores, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("most_entries", [10**6, 1])
def test_a_replicate_that_equals_the_data_has_its_score(case, most_entries, monkeypatch):
    monkeypatch.setattr("snnpl_dask.estimate.stderr.candidates._MOST_ENTRIES", most_entries)
    options, problem, graph, _, scores = case
    field, conditional = Field(problem.family, options.fix), options.likelihood == "conditional"
    evaluation = Evaluation.at(field, problem.centring, conditional, (1e-4, 100), list(options.fix))
    total = 0
    for part in graph.parts:
        for candidates in candidate_sets(graph, 0, True, part):
            g = field.to_gaussian(residuals(options.fix, candidates.points.coords))
            total += replicate_scores(evaluation, problem.metric, candidates, np.array([0 * g, g, -g]), 0)
    np.testing.assert_allclose(total[1], scores.sum(axis=0), rtol=1e-5, atol=1e-4)
