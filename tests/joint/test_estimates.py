"""Estimates from exact fields, and what they must not depend on."""

from functools import cache

import numpy as np
import pytest

import snnpl_dask as sn
from tests.support import joint
from tests.support.joint import BIVARIATE, MODELS

ROWS = joint.station_rows(70, np.arange(30.0), side=20, share=0.9)
TWO = joint.two_rows(600, 1100, 300, side=40)


@cache
def field(name):
    if name == "bivariate":
        first, second = joint.two_tables(TWO, joint.exact_values(TWO, BIVARIATE))
        return BIVARIATE, first, {"secondary": second, "nugget": True}
    frame = joint.table(ROWS, joint.exact_values(ROWS, MODELS[name]))
    return MODELS[name], frame, {"time": "t", "time_model": name, "nugget": True}


@pytest.mark.parametrize("name", [*MODELS, "bivariate"])
@pytest.mark.parametrize("way", [{"likelihood": "vecchia"}, {"likelihood": "marginal", "stderr": "blocks"}])
def test_estimates_lie_within_their_errors_of_the_truth(name, way):
    truth, data, options = field(name)
    fit = sn.fit(data, **options, **way, no_check=True)
    assert fit.converged
    for key in ("sill", "scale", "smoothness", "correlation" if name == "bivariate" else "time_scale"):
        assert abs(fit.params[key] - truth[key]) < 3.5 * fit.stderr[key] < 3 * abs(truth[key]), key


def test_the_bootstrap_agrees_with_the_blocks():
    _, data, options = field("separable")
    blocks, drawn = (
        sn.fit(data, **options, pairs_per_obs=6, no_check=True, **way).stderr
        for way in ({"stderr": "blocks"}, {"stderr": "bootstrap", "replicates": 30})
    )
    assert all(0.4 < drawn[key] / blocks[key] < 2.5 for key in blocks)


@pytest.mark.parametrize("name", ["persistent", "bivariate"])
def test_held_out_values_are_covered(name):
    _, data, options = field(name)
    scores = sn.validate(data, **options, folds=2, krige_neighbors=60)["scores"]
    assert 0.92 < scores["coverage"] < 0.98


def test_a_covariate_that_changes_with_time_gets_its_coefficient():
    _, data, options = field("persistent")
    data = data.assign(cloud=np.random.default_rng(1).normal(size=len(data)))
    fit = sn.fit(
        data.assign(z=data.z + 3 * data.cloud), value="z", covariate="cloud", **options, no_check=True
    )
    assert fit.coefficients["cloud"] == pytest.approx(3, abs=0.08)


def results(name, likelihood, shuffle=False, **more):
    _, data, options = field(name)
    data = data.iloc[:500].sample(frac=1, random_state=1) if shuffle else data.iloc[:500]
    fit = sn.fit(data, **options, likelihood=likelihood, fix={"smoothness": 0.8}, no_check=True, **more)
    at = joint.table([[3.0, 4, 2], [11, 9, 3.5], [15, 2, 12]])
    found = sn.predict(fit, data, at=at, secondary=options.get("secondary"), krige_neighbors=40, **more)
    return [fit.pairs, fit.loglik, *found["prediction"].values, *found["variance"].values]


@pytest.mark.parametrize("name", ["persistent", "bivariate"])
@pytest.mark.parametrize("likelihood", ["marginal", "vecchia"])
def test_nothing_depends_on_tiles_or_the_order_of_rows(name, likelihood):
    np.testing.assert_allclose(
        results(name, likelihood, True, tile_size=120), results(name, likelihood), rtol=1e-4
    )


def test_nothing_depends_on_workers(request):
    cube = joint.cloudy_cube()[0]

    def filled(**tiles):
        fit = sn.fit(cube, time="time", time_model="separable", no_check=True, **tiles)
        return sn.predict(fit, cube, fill=True, krige_neighbors=30, **tiles).to_array(), results(
            "bivariate", "marginal"
        )

    alone = filled()
    request.getfixturevalue("cluster")
    for found, expected in zip(filled(tile_size=300), alone, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("fix", [{}, {"correlation": 0.02, "scale": 2.0}], ids=["left out", "kept"])
def test_an_unrelated_variable_a_hundred_times_as_dense_does_no_harm(fix):
    _, first, _ = field("bivariate")
    train, test = first.iloc[:200], first.iloc[200:]
    places = np.random.default_rng(2).uniform(0, 40, (20_000, 2))
    second = sn.simulate(at=places, fix={"scale": 3, "sill": 1, "smoothness": 0.5})["value"].values
    second = joint.table(np.column_stack([places, second])).rename(columns={"t": "w"})
    errors = [
        np.std(
            sn.predict(sn.fit(train, nugget=True, fix=held, **more), train, at=test[["x", "y"]], **more)[
                "prediction"
            ]
            - test.z.values
        )
        for more, held in (
            ({"secondary": second}, fix),
            ({}, {name: fix[name] for name in fix.keys() & {"scale"}}),
        )
    ]
    assert errors[0] < 1.02 * errors[1]


def test_the_correlation_is_valid_even_for_a_copy_of_the_first_variable():
    _, first, _ = field("bivariate")
    rough = first.assign(w=first.z + np.random.default_rng(0).normal(0, 0.05, len(first)))
    params = sn.fit(rough.iloc[:200], value="z", secondary="w", no_check=True).params
    assert params["correlation"] > 0.9
    assert np.linalg.eigvalsh(joint.moments(TWO[::3], params)[1]).min() > -1e-9
