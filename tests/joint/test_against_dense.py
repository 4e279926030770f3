"""Likelihoods and predictions in time and of two variables, against dense algebra."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import multivariate_normal

import snnpl_dask as sn
from snnpl_dask.estimate.pairwise import cube_pairs, lag_tables, searched_pairs, station_pairs
from tests.support import joint
from tests.support.joint import BIVARIATE, MODELS

ROWS = joint.station_rows(9, [0, 1, 2, 4.5, 7], share=0.85)
TWO = joint.two_rows(18, 25, 8)


def case(name):
    """Rows, values, parameters, and the arguments of a fit."""
    if name == "bivariate":
        values = joint.exact_values(TWO, BIVARIATE)
        first, second = joint.two_tables(TWO, values)
        return TWO, values, BIVARIATE, {"data": first, "secondary": second}
    values = joint.exact_values(ROWS, MODELS[name])
    return ROWS, values, MODELS[name], {"data": joint.table(ROWS, values), "time": "t", "time_model": name}


EVERY = pytest.mark.parametrize("name", [*MODELS, "bivariate"])


@EVERY
def test_vecchia_with_every_predecessor_is_the_exact_likelihood(name):
    rows, values, params, given = case(name)
    fit = sn.fit(**given, fix=params, likelihood="vecchia", neighbors=len(rows) - 1, no_check=True)
    assert fit.loglik == pytest.approx(
        multivariate_normal(*joint.moments(rows, params)).logpdf(values), rel=1e-9
    )


@EVERY
def test_vecchia_with_fewer_predecessors_comes_near_it(name):
    rows, values, params, given = case(name)
    fit = sn.fit(**given, fix=params, likelihood="vecchia", neighbors=25, no_check=True)
    assert fit.loglik == pytest.approx(
        multivariate_normal(*joint.moments(rows, params)).logpdf(values), abs=1.5
    )


def density(mean, covariance, values, weights, conditional):
    """Of the pair that two rows of weights make of the values."""
    pair, spread = weights @ (values - mean), weights @ covariance @ weights.T
    whole = multivariate_normal(cov=spread).logpdf(pair)
    return whole - conditional * multivariate_normal(cov=spread[1, 1]).logpdf(pair[1])


@pytest.fixture
def kept(monkeypatch):
    """Each pair that is condensed, as the identities of its two or four observations."""
    found = []

    def noting(setting, batch, groups):
        found.extend(batch.pool.identity[ends[ends >= 0]] for ends in batch.ends.T)
        return lag_tables.condensed(setting, batch, groups)

    monkeypatch.setattr(searched_pairs, "condensed", noting)
    return found


@EVERY
@pytest.mark.parametrize("likelihood", ["marginal", "conditional"])
def test_the_tables_give_the_likelihood_of_the_kept_pairs(name, likelihood, kept):
    rows, values, params, given = case(name)
    fit = sn.fit(**given, fix=params, likelihood=likelihood, neighbors=4, pairs_per_obs=4, no_check=True)
    total, (mean, covariance) = 0, joint.moments(rows, params)
    for ends in kept:
        weights = (ends[:, None] == rows).all(axis=2).astype(float)
        weights = weights if len(ends) == 2 else weights[:2] - weights[2:]
        total += density(mean, covariance, values, weights, likelihood == "conditional")
    assert set(map(len, kept)) == ({2} if name == "bivariate" else {2, 4}) and fit.pairs == len(kept)
    assert fit.loglik == pytest.approx(total, rel=1e-7)


def test_the_stations_lists_give_the_pairs_that_a_search_of_each_step_does(kept, monkeypatch):
    _, _, params, given = case("persistent")
    options = {"fix": params, "neighbors": 3, "pairs_per_obs": 4, "no_check": True}
    searched, expected = sn.fit(**given, **options), sorted(each.tolist() for each in kept)
    kept.clear()
    monkeypatch.setattr(station_pairs, "MANY", 0)
    monkeypatch.setattr(searched_pairs.SearchedPairs, "draw", None)
    assert sn.fit(**given, **options, tile_size=10).loglik == pytest.approx(searched.loglik, rel=1e-9)
    assert sorted(each.tolist() for each in kept) == expected


@pytest.mark.parametrize("tile_size", [40, 10_000])
@pytest.mark.parametrize("one_by_one", [False, True])
def test_the_pairs_of_a_cube_come_straight_from_its_images(tile_size, one_by_one, monkeypatch):
    cube, params, drawn = joint.cloudy_cube(4, (8, 9))[0], MODELS["persistent"], {}
    draws = cube_pairs.CubePairs.draws
    monkeypatch.setattr(cube_pairs, "MANY", 0)
    monkeypatch.setattr(
        cube_pairs.CubePairs, "draws", lambda self, step: drawn.setdefault(step, draws(self, step))
    )
    if one_by_one:
        monkeypatch.setattr(cube_pairs.CubePairs, "table", searched_pairs.SlicedPairs.table)
    fit = sn.fit(cube, time="time", fix=params, pairs_per_obs=3, tile_size=tile_size, no_check=True)
    cells = [tuple(cell) for cell in np.argwhere(cube.notnull().values).tolist()]
    mean, covariance = joint.moments(np.array(cells, float)[:, ::-1], params)
    unit, values, found = dict(zip(cells, np.eye(len(cells)), strict=True)), cube.values[cube.notnull()], []
    for step, row, column in cells:
        for other, down, across in zip(*(each[row] for each in drawn[step]), strict=True):
            here, there = (row, column), (row + down, column + across)
            ends = [(step, *here), (other, *there)]
            if other != step and here != there:
                ends = [(step, *here), (other, *here), (step, *there), (other, *there)]
            if all(end in unit for end in ends):
                weights = np.array([unit[end] for end in ends])
                weights = weights if len(ends) == 2 else weights[:2] - weights[2:]
                found.append(density(mean, covariance, values, weights, False))
    assert fit.pairs == len(found) > 200
    assert fit.loglik == pytest.approx(sum(found), rel=1e-7)


def dense_prediction(rows, values, params, targets):
    mean, covariance = joint.moments(rows, params)
    between = (joint.of_two if "correlation" in params else joint.in_time)(targets, rows, params)
    weights = np.linalg.solve(covariance, between.T).T
    variance = np.diag(joint.moments(targets, params)[1]) - (weights * between).sum(axis=1)
    return params["mean"] + weights @ (values - mean), variance


@EVERY
def test_kriging_from_every_observation_is_exact(name):
    rows, values, params, given = case(name)
    fit = sn.fit(**given, fix=params, no_check=True)
    # New places, and observed ones between the steps, in the future, or with the second variable alone.
    if name == "bivariate":
        targets = np.array([[3, 4, 1], [*rows[-1, :2], 1], [30, 2, 1]])
        at = targets[:, :2]
    else:
        targets = np.array([[3, 4, 1], [*rows[0, :2], 3], [*rows[1, :2], 9], [5, 5, 200]])
        at = joint.table(targets)
    found = sn.predict(fit, given["data"], at=at, secondary=given.get("secondary"))
    expected = dense_prediction(rows, values, params, targets)
    np.testing.assert_allclose([found["prediction"], found["variance"]], expected, rtol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_a_neighbourhood_fills_a_cloud_nearly_as_all_the_data_would(name):
    params = MODELS[name]
    cube, truth = joint.cloudy_cube(p=params)
    found = sn.predict(sn.fit(cube, time="time", time_model=name, fix=params, no_check=True), cube, fill=True)
    known, hidden = cube.notnull().values, (cube.isnull() & truth.notnull()).values
    rows, targets = (np.argwhere(each)[:, ::-1].astype(float) for each in (known, hidden))
    mean, variance = dense_prediction(rows, cube.values[known], params, targets)
    assert np.mean((found["prediction"].values[hidden] - mean) ** 2 / variance) < 0.04  # 2% of the RMSE
    ratios = found["variance"].values[hidden] / variance
    assert ratios.min() > 1 - 1e-9 and ratios.mean() < 1.04
    xr.testing.assert_equal(found["prediction"].where(known).reset_coords(drop=True), cube)
    assert (found["prediction"].isnull() == truth.isnull()).all()


def test_a_local_variance_changes_no_prediction_of_universal_kriging_in_time():
    rows = joint.station_rows(25, range(5))
    table = joint.table(rows, joint.exact_values(rows, MODELS["persistent"])).assign(h=np.sin(rows[:, 0]))
    at, results = table.assign(x=table.x + 0.1), []
    for local in ("none", "variance"):
        fit = sn.fit(table, time="t", covariate="h", local=local)
        results.append(fit.predict(at=at, kriging="universal", krige_neighbors=20))
    np.testing.assert_allclose(results[1].prediction, results[0].prediction)
    assert (results[1].variance > 0).all()


def test_a_marginal_and_a_stretch_in_time_have_the_exact_likelihood():
    shape, params = {"skew": 0.4, "tail": 0.8, "azimuth": 90.0, "ratio": 0.5}, MODELS["persistent"]
    values = joint.exact_values(ROWS, params)
    mean, covariance = joint.moments(ROWS * [1, 2, 1], params)
    sd = np.sqrt(covariance[0, 0])
    angle = 0.8 * np.arcsinh((values - mean) / sd) - 0.4
    expected = multivariate_normal(cov=covariance).logpdf(sd * np.sinh(angle))
    expected += np.log(0.8 * np.cosh(angle) / np.hypot(1, (values - mean) / sd)).sum()
    options = {"time": "t", "marginal": "sinh-arcsinh", "anisotropic": True, "neighbors": len(ROWS) - 1}
    fit = sn.fit(joint.table(ROWS, values), **options, fix=params | shape, no_check=True)
    assert fit.settings["likelihood"] == "vecchia" and fit.loglik == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("marginal", ["sinh-arcsinh", "tukey-h"])
def test_a_marginal_in_time_is_fitted_to_its_maximum(marginal):
    rows = joint.station_rows(20, range(5))
    table = joint.table(rows, np.sinh(joint.exact_values(rows, MODELS["separable"]) / 2))
    options = {"time": "t", "time_model": "separable", "marginal": marginal, "no_check": True}
    options |= {"likelihood": "vecchia"}
    fit = sn.fit(table, **options, fix={"smoothness": 0.8})
    for name in ("scale", "sill", "time_scale", "tail"):
        for factor in (0.98, 1.02):
            moved = fit.params | {name: fit.params[name] * factor}
            assert sn.fit(table, **options, fix=moved).loglik <= fit.loglik + 1e-7
