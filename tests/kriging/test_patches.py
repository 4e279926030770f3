"""Blended patches, against kriging from every observation by one dense solve."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.patches import Patches
from snnpl_dask.kriging.predictor import Predictor
from tests.support.dense import matern
from tests.support.kriging import model_of, on_sphere
from tests.support.layouts import grid_data, point_data


def params(scale, smoothness, nugget):
    return {"mean": 0.0, "scale": scale, "sill": 1.0, "smoothness": smoothness, "nugget": nugget}


class Dense:
    """A field that is drawn at some positions, and kriged from them all."""

    def __init__(self, positions, fixed, noise=0.0):
        self.positions, self.fixed = positions, fixed
        nuggets = np.eye(len(positions)) * (fixed["nugget"] + noise)
        self.factor = np.linalg.cholesky(self.covariance(positions) + nuggets)
        self.values = self.factor @ np.random.default_rng(2).normal(size=len(positions))

    def covariance(self, targets):
        lags, fixed = cdist(self.positions, targets), self.fixed
        if fixed["smoothness"] == 1.5:
            return fixed["sill"] * (1 + lags / fixed["scale"]) * np.exp(-lags / fixed["scale"])
        return fixed["sill"] * matern(lags, fixed["scale"], fixed["smoothness"])

    def __call__(self, targets, drift=None):
        weights = solve_triangular(self.factor, self.covariance(targets), lower=True)
        white = solve_triangular(self.factor, self.values, lower=True)
        means, variances = white @ weights, self.fixed["sill"] + self.fixed["nugget"] - (weights**2).sum(0)
        if drift is not None:
            terms = solve_triangular(self.factor, drift(self.positions), lower=True)
            gap = drift(targets).T - terms.T @ weights
            shares = np.linalg.solve(terms.T @ terms, gap)
            means, variances = means + white @ terms @ shares, variances + (shares * gap).sum(0)
        return means, variances


def assert_close(found, expected, sds=0.02, share=0.02):
    assert np.sqrt(np.mean((found[0] - expected[0]) ** 2 / expected[1])) < sds
    np.testing.assert_allclose(found[1], expected[1], rtol=share)


def krige(model, data, targets, neighbors="auto", **options):
    return np.array(Predictor.of(model, data, neighbors, **options)(Points.of(targets)).moments())


def scattered(clustered=False, n=700):
    rng = np.random.default_rng(5)
    coords = rng.uniform(0, 26, (n, 2))
    if clustered:
        coords[60:] = coords[rng.integers(0, 8, n - 60)] + rng.normal(0, 0.8, (n - 60, 2))
    return coords, np.vstack([rng.uniform(-1, 27, (250, 2)), coords[::14] + 0.1])


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("fixed", [params(8, 0.3, 0), params(5, 1.5, 0.01), params(2, 2.5, 1e-5)])
def test_patches_are_close_to_dense_kriging(fixed, clustered):
    coords, targets = scattered(clustered)
    dense = Dense(coords, fixed)
    assert_close(krige(model_of(fixed), point_data(coords, dense.values), targets), dense(targets))


def test_a_gap_in_a_raster_is_filled_as_from_every_cell():
    cells, fixed = np.indices((36, 36)).reshape(2, -1).T, params(6, 1.5, 1e-3)
    centres, hidden = (cells[:, ::-1] + 0.5) * [1, -1], np.hypot(*(cells - 17).T) < 11
    dense, values = Dense(centres[~hidden], fixed), np.full(len(cells), np.nan)
    values[~hidden] = dense.values
    found = krige(model_of(fixed), grid_data(values.reshape(36, 36), tile_size=256), centres[hidden])
    assert_close(found, dense(centres[hidden]))


def test_the_whole_sphere_is_covered():
    rng, fixed = np.random.default_rng(0), params(2000, 1.5, 0.01)
    places = np.column_stack([rng.uniform(-180, 180, 900), np.degrees(np.arcsin(rng.uniform(-1, 1, 900)))])
    coords, targets = places[:600], np.vstack([places[600:], [[0, 90], [0, -90], [180, 0], [45, 35.26]]])
    dense = Dense(on_sphere(coords), fixed)
    data = point_data(coords, dense.values, 200, geographic=True)
    assert_close(krige(model_of(fixed, geographic=True), data, targets), dense(on_sphere(targets)))


@pytest.mark.parametrize("kriging", ["simple", "ordinary", "universal"])
def test_known_errors_and_unknown_means(kriging):
    (coords, targets), fixed = scattered(n=200), params(6, 1.5, 0.01)
    errors = np.random.default_rng(1).uniform(0, 0.3, len(coords))
    dense, terms = Dense(coords, fixed, errors**2), {"simple": 0, "ordinary": 1, "universal": 3}[kriging]
    dense.values += 3 * bool(terms)
    table = pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "value": dense.values, "sd": errors})
    own = {"trend": "linear", "fix": fixed | {"mean": None}} if terms == 3 else {"fix": fixed}
    own["fix"] = {name: value for name, value in own["fix"].items() if value is not None}
    found = sn.fit(table, value="value", error="sd", **own).predict(
        at=targets, kriging=kriging, krige_neighbors="auto"
    )
    drift = (lambda at: np.column_stack([np.ones(len(at)), at])[:, :terms]) if terms else None
    assert_close([found.prediction.values, found.variance.values], dense(targets, drift), 0.03)


@pytest.mark.parametrize("kriging", ["simple", "ordinary"])
def test_with_no_nugget_the_map_honours_the_data(kriging):
    (coords, _), fixed = scattered(True, 400), params(3, 0.8, 0)
    values = np.sin(coords).sum(axis=1)
    means, variances = krige(model_of(fixed), point_data(coords, values), coords, kriging=kriging)
    np.testing.assert_allclose(means, values, atol=1e-13)
    assert not variances.any()


def test_neither_tiles_nor_other_targets_matter():
    (coords, targets), model = scattered(True), model_of(params(5, 1, 0.01))
    values, targets = np.sin(coords).sum(axis=1), np.vstack([targets[::3], [[1e9, -1e12]]])
    whole = krige(model, point_data(coords, values), targets)
    tiled = point_data(coords[::-1], values[::-1], 60)
    parts = [krige(model, tiled, part) for part in np.split(targets, [1, 40])]
    np.testing.assert_allclose(np.hstack(parts), whole, atol=1e-12)


def test_weights_sum_to_one_and_change_smoothly():
    coords, _ = scattered(True)
    patches = Patches.of(point_data(coords), model_of(params(1, 1, 0)).metric, 0)
    line = coords[0] + np.linspace(-60, 60, 100_001)[:, None] * [1, 0.3]
    totals, levels = np.zeros((2, len(line))), set()
    for squares in patches.cover(line):
        levels.add(squares.level)
        marks = np.repeat(
            np.cos(squares.shares.squares @ [7, 3] + squares.level), np.diff(squares.shares.starts)
        )
        squares.shares.add(np.ones(len(marks)), totals[0])
        squares.shares.add(marks, totals[1])
    assert levels > {-1, 0, 1}
    np.testing.assert_allclose(totals[0], 1, atol=1e-14)
    assert np.abs(np.diff(totals[1])).max() < 0.05 < 1 < np.ptp(totals[1])


def test_a_nearly_singular_patch_gets_the_usual_remedy():
    (coords, _), model = scattered(n=300), model_of(params(5, 2.5, 0))
    values = np.sin(coords / 5).sum(axis=1)
    data = point_data(np.vstack([coords, coords[:1] + 1e-7]), np.append(values, values[0] + 1))
    beside = Points.of(coords[:1] + 0.05)
    found, usual = (Predictor.of(model, data, k)(beside) for k in ("auto", 150))
    assert found.regularised == 1
    np.testing.assert_allclose(found.moments(), usual.moments())


@pytest.mark.parametrize("covariance", ["matern", "two-matern"])
def test_the_local_variance_is_interpolated_closely(covariance):
    coords, targets = scattered()
    values = Dense(coords, params(3, 1.5, 0.02)).values * np.exp(coords[:, 0] / 15)
    data = point_data(coords, values)
    model = sn.fit(data, local="variance", covariance=covariance).model
    predictor, points = Predictor.of(model, data, "auto"), Points.of(targets)
    exact = replace(predictor, kriger=Predictor.of(model, data, 30).kriger)
    latent = predictor.latent_at(points)
    ratios = (predictor(points, latent).spread / exact(points, latent).spread) ** 2
    assert 0 < np.sqrt(np.mean((ratios - 1) ** 2)) < 0.02


def test_every_job_takes_auto():
    coords, targets = scattered(n=250)
    fixed, auto = params(5, 1.5, 0.01), {"krige_neighbors": "auto"}
    data = point_data(coords, Dense(coords, fixed).values)
    fit = sn.fit(data, fix=fixed)
    predicted = fit.predict(at=targets[:20], **auto)
    fields = sn.simulate(fit, data, at=targets[:20], conditional=True, realizations=400, **auto)
    scores = (
        fields[[f"value_{i + 1}" for i in range(400)]].to_array() - predicted.prediction
    ) / predicted.variance**0.5
    assert abs(scores.mean()) < 0.05 and abs(scores.std() - 1) < 0.05
    for design in ({"holdout": 0.2}, {"leave_one_out": True}, {"matched": True}):
        ours, usual = (sn.validate(data, fix=fixed, **design, **own)["scores"] for own in (auto, {}))
        assert ours["rmse"] == pytest.approx(usual["rmse"], rel=0.01)
    with pytest.raises(sn.InputError, match="a whole number or auto, not 'all'"):
        fit.predict(at=targets, krige_neighbors="all")


def test_censored_values_are_kriged_from_the_nearest():
    coords, targets = scattered(n=200)
    values = np.maximum(Dense(coords, params(4, 1.5, 0.1)).values + 1, 0)
    fit = sn.fit(point_data(coords, values), marginal="censored", censor_below=0)
    assert fit.predict(at=targets[:3], krige_neighbors="auto").equals(fit.predict(at=targets[:3]))


def test_a_lake_has_no_seams():
    path = Path(os.environ.get("SNNPL_TEST_DATA", "absent"), "lidar-lake.csv")
    if not path.exists():
        pytest.skip("needs lidar-lake.csv")
    table, fixed = pd.read_csv(path).to_numpy(float), params(12, 1.5, 0.01) | {"sill": 8.0}
    dense, values = Dense(table[:, :2], fixed), table[:, 2] - table[:, 2].mean()
    cells = np.stack(np.meshgrid(*map(np.arange, table[:, :2].min(0), table[:, :2].max(0))), axis=-1)
    duals = solve_triangular(dense.factor.T, solve_triangular(dense.factor, values, lower=True))
    means = krige(model_of(fixed), point_data(table[:, :2], values), cells.reshape(-1, 2))[0]
    errors = means.reshape(cells.shape[:2]) - [duals @ dense.covariance(row) for row in cells]
    assert max(np.abs(np.diff(errors, 2, axis)).max() for axis in (0, 1)) < 0.07
