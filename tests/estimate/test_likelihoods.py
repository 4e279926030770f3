import numpy as np
import pytest
from scipy.spatial import cKDTree

import snnpl_dask as sn
from snnpl_dask.data.metric import choose_metric
from snnpl_dask.estimate.estimator import by_pairs
from snnpl_dask.estimate.maximise import maximise
from snnpl_dask.estimate.pairwise.nearest_pairs import NearestPairs
from snnpl_dask.estimate.pairwise.pairset import Groups
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.model.family import Family
from snnpl_dask.neighbours.pairs import Design
from tests.support.dense import pairwise_loglik
from tests.support.reference import CASES, field, table

MATERN = {"mean": 24.0, "scale": 3.0, "sill": 1.3, "smoothness": 0.8, "nugget": 0.2}
MODELS = {
    "matern": (Family.named(), MATERN),
    "wendland": (Family.named("wendland"), MATERN | {"scale": 30.0, "power": 4.0}),
    "nested": (Family.named("nested"), MATERN | {"long_scale": 20.0, "long_sill": 0.6}),
    "anisotropic": (Family.named(anisotropic=True), MATERN | {"azimuth": 40.0, "ratio": 0.6}),
    "sinh-arcsinh": (Family.named(marginal="sinh-arcsinh"), MATERN | {"skew": 0.3, "tail": 0.8}),
    "tukey-h": (Family.named(marginal="tukey-h"), MATERN | {"tail": 0.15}),
}


def likelihood_of(family, params, conditional=False, keep_pairs=False, blocks=None):
    coords, values = field("sloped")
    data = sn.from_arrays(coords, values, covariates={"height": table("fields.csv")["height"]}, tile_size=600)
    problem = Problem(data, choose_metric(data.source, data.frame), family, ("height",), params)
    return by_pairs(
        problem, NearestPairs.draw(problem, Design(10, 0.3)), conditional, keep_pairs, blocks
    ).objective


@pytest.mark.parametrize("keep_pairs", [False, True])
@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_score_equals_finite_differences(name, conditional, keep_pairs):
    family, params = MODELS[name]
    params = params | {"height": -0.005}
    halves = Groups(2, lambda points: points.coords[:, 0] > 40)
    likelihood = likelihood_of(family, params, conditional, keep_pairs, halves)
    score = likelihood.gradient(params, list(params))
    for found, (changed, value) in zip(score, params.items(), strict=True):
        above, below = (likelihood(params | {changed: value * (1 + s)}).loglik for s in (1e-5, -1e-5))
        assert found == pytest.approx((above - below) / (2e-5 * value), rel=1e-5, abs=1e-4), changed
    counts, scores = likelihood.group_scores(params, list(params), 2)
    assert counts.tolist() == pytest.approx([3 * (field("sloped")[0][:, 0] <= 40).sum(), 6000 - counts[0]])
    np.testing.assert_allclose(scores.sum(axis=0), score, rtol=1e-9)


@pytest.mark.parametrize("evaluation", ["condensed", "pairs"])
@pytest.mark.parametrize("seed", range(4))
def test_a_fit_with_everything_fixed_equals_the_direct_sum(seed, evaluation):
    rng = np.random.default_rng(seed)
    coords, values = field("noisy")
    params = dict(
        zip(
            MATERN,
            [5 + rng.normal(), *np.exp(rng.normal(size=3) / 2), rng.uniform() * (seed % 2)],
            strict=True,
        )
    )
    fit = sn.fit(
        sn.from_arrays(coords, values), neighbors=7, thinning="none", fix=params, evaluation=evaluation
    )
    lags, others = (part[:, 1:].ravel() for part in cKDTree(coords).query(coords, 8))
    assert fit.params == params
    assert fit.settings["evaluation"] == evaluation
    assert fit.loglik == pytest.approx(
        pairwise_loglik(lags, values.repeat(7), values[others], **params), rel=1e-9
    )


def test_the_pairs_alone_reach_the_reference_from_a_cold_start():
    data = sn.from_arrays(*field("rough"))
    problem = Problem(data, choose_metric(data.source, data.frame), Family.named(), fixed={"nugget": 0.0})
    warm = by_pairs(problem, NearestPairs.draw(problem, Design(10, 1, "none")), raw=True)
    cold = {"mean": 0.0, "scale": 50.0, "sill": 30.0, "smoothness": 2.0, "nugget": 0.0}
    found = maximise(warm.objective, warm.space, [cold], 1e-10).state
    assert found.params == pytest.approx(CASES["rough"]["estimates"] | {"nugget": 0}, rel=1e-4)


def test_a_kink_among_the_lags_sends_the_fit_to_the_pairs():
    data = sn.from_arrays(*field("compact"))
    fix = {"mean": 1, "sill": 2, "smoothness": 0, "power": 1.5}
    near, far = (sn.fit(data, covariance="wendland", fix=fix | {"scale": scale}) for scale in (2.5, 60))
    assert (near.settings["evaluation"], far.settings["evaluation"]) == ("pairs", "condensed")
