"""Kriging against gstat, and every shortcut against one dense solve a target."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.data.points import Points
from snnpl_dask.kriging import kriger as kriger_module
from snnpl_dask.kriging.predictor import Predictor
from tests.support import reference
from tests.support.dense import matern
from tests.support.kriging import dense_kriging, model_of, on_sphere
from tests.support.layouts import everything, grid_data, point_data

GSTAT = {
    "rough": ({"mean": 10, "scale": 4, "sill": 2, "smoothness": 0.5}, {}),
    "noisy": ({"mean": 5, "scale": 3, "sill": 1.5, "smoothness": 1, "nugget": 0.3}, {"krige_neighbors": 30}),
}
PARAMS = {"mean": 3.0, "scale": 6.0, "sill": 2.0, "smoothness": 0.8}


def covariance(lags):
    return 2.0 * matern(lags, 6.0, 0.8)


def krige(model, data, targets, k):
    return np.array(Predictor.of(model, data, k)(Points.of(targets)).moments())


@pytest.mark.parametrize("tile_size", [None, 60])
@pytest.mark.parametrize("column", GSTAT)
def test_matches_gstat(column, tile_size):
    (fix, options), expected = GSTAT[column], reference.table("kriging.csv")
    data = sn.from_arrays(*reference.field(column), tile_size=tile_size)
    at = np.column_stack([expected["x"], expected["y"]])
    result = sn.predict(sn.fit(data, fix=fix), data, at=at, tile_size=tile_size, **options)
    for name in ("prediction", "variance"):
        np.testing.assert_allclose(result[name], expected[f"{column}_{name}"], rtol=1e-10)


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5, 6, 33, 150, 300])
@pytest.mark.parametrize("nugget", [0.0, 0.4])
def test_targets_that_share_a_factor_get_their_own_answers(k, nugget):
    rng = np.random.default_rng(k)
    coords, values = rng.uniform(0, 30, (250, 2)), rng.normal(3, 1, 250)
    crowd, scattered, far = (
        rng.uniform(10, 13, (80, 2)),
        rng.uniform(-5, 35, (25, 2)),
        [[1e7, -3e6], [90, 90]],
    )
    targets = np.vstack([crowd, crowd[:3], coords[:5], scattered, far])[:: 1 if k < 100 else k // 20]
    expected = dense_kriging(coords, values, targets, covariance, k, mean=3, nugget=nugget)
    got = krige(model_of(PARAMS | {"nugget": nugget}), point_data(coords, values, 90), targets, k)
    np.testing.assert_allclose(got, expected, atol=1e-8)


def test_an_observation_is_its_own_prediction_unless_there_is_a_nugget():
    coords, values = reference.field("rough")
    data = point_data(coords, values)
    for smoothness in (0.05, 8):
        mean, variance = krige(model_of(PARAMS | {"smoothness": smoothness}), data, coords, 150)
        np.testing.assert_allclose(mean, values, rtol=1e-15)
        assert not variance.any()
    mean, variance = krige(model_of(PARAMS | {"nugget": 0.5}), data, coords[:50], 150)
    assert (variance > 0.5).all() and np.abs(mean - values[:50]).min() > 1e-4


@pytest.mark.parametrize("geographic", [False, True])
def test_grid_targets_share_weights_and_stay_exact(geographic, monkeypatch):
    rng = np.random.default_rng(1)
    cells = rng.normal(3, 1, (16, 50))
    cells[8, 20] = np.nan
    data = grid_data(
        cells, (0.05, 0, 179, 0, -0.05, 50) if geographic else (1, 0, 5e5, 0, -1, 4e6), 200, geographic
    )
    step, corner = (0.05, [179, 50]) if geographic else (1, [5e5, 4e6])
    offsets = np.stack(np.meshgrid(np.arange(0.137, 50, 0.5), -np.arange(5.291, 11, 1)), -1).reshape(-1, 2)
    targets = corner + step * offsets
    solved, solve_rest = [], kriger_module.solve_rest

    def counting(systems, work, answers):
        solved.append(len(answers.unanswered()))
        return solve_rest(systems, work, answers)

    monkeypatch.setattr(kriger_module, "solve_rest", counting)
    got = krige(model_of(PARAMS, geographic=geographic), data, targets, 30)
    (coords, values), embed = everything(data), on_sphere if geographic else np.asarray
    np.testing.assert_allclose(
        got, dense_kriging(embed(coords), values, embed(targets), covariance, 30, 3), atol=1e-8
    )
    assert sum(solved) < len(targets) / 2


def test_anisotropic_neighbours_are_nearest_after_stretching():
    coords, values = reference.field("rough")
    targets = np.random.default_rng(0).uniform(0, 100, (60, 2))
    along, across = (
        np.array([np.sin(np.pi / 6), np.cos(np.pi / 6)]),
        np.array([np.cos(np.pi / 6), -np.sin(np.pi / 6)]),
    )
    stretch = np.column_stack([along, across / 0.2])
    model = model_of(PARAMS | {"azimuth": 30, "ratio": 0.2}, anisotropic=True)
    expected = dense_kriging(coords @ stretch, values, targets @ stretch, covariance, 12, 3)
    np.testing.assert_allclose(
        krige(model, point_data(coords, values, 100), targets, 12), expected, atol=1e-9
    )


def test_wendland():
    coords, values = reference.field("rough")
    targets = np.random.default_rng(0).uniform(-20, 120, (60, 2))
    expected = dense_kriging(
        coords, values, targets, lambda h: 2 * np.maximum(1 - h / 6, 0) ** 5 * (1 + 5 * h / 6), 40, 3
    )
    got = krige(model_of(PARAMS | {"smoothness": 1}, "wendland"), point_data(coords, values), targets, 40)
    np.testing.assert_allclose(got, expected, atol=1e-8)


NESTED = PARAMS | {"long_scale": 60.0, "long_sill": 5.0}


def nested_covariance(lags):
    return covariance(lags) + 5 * np.exp(-lags / 60)


def test_nested_kriges_exactly_from_neighbours_at_several_scales():
    rng = np.random.default_rng(2)
    coords, values, targets = (
        rng.uniform(0, 150, (20_000, 2)),
        rng.normal(size=20_000),
        rng.uniform(70, 74, (30, 2)),
    )
    model, data = model_of(NESTED, "nested"), point_data(coords, values, 3000)
    got = krige(model, data, targets, 150)
    (batch,) = Predictor.of(model, data, 150).kriger.neighbourhood.around(targets)
    for row, index in zip(batch.rows, batch.index, strict=True):
        ranks = np.argsort(np.argsort(cdist(targets[row : row + 1], coords)[0]))
        used = batch.pool.ids[index]
        assert len(set(used)) == 150 and set(range(20)) <= set(ranks[used]) and ranks[used].max() > 2000
        expected = dense_kriging(
            coords[used], values[used], targets[row : row + 1], nested_covariance, 150, 3
        )
        np.testing.assert_allclose(got[:, row], expected[:, 0], atol=1e-8)


@pytest.mark.parametrize("n", [5, 140, 150])
def test_nested_uses_every_observation_when_they_are_few(n):
    coords, values = (part[:n] for part in reference.field("rough"))
    expected = dense_kriging(coords, values, coords[:9] + 1, nested_covariance, n, 3)
    got = krige(model_of(NESTED, "nested"), point_data(coords, values), coords[:9] + 1, 150)
    np.testing.assert_allclose(got, expected, atol=1e-9)


@pytest.mark.parametrize(("name", "params"), [("matern", PARAMS), ("nested", NESTED)])
def test_tile_size_changes_nothing_even_among_equal_distances(name, params):
    rng = np.random.default_rng(3)
    cells = rng.normal(size=(60, 70))
    cells[15:45, 10:50] = cells[rng.random(cells.shape) < 0.05][0] * np.nan
    rows, columns = np.nonzero(np.isnan(cells))
    targets, model = np.column_stack([columns + 0.5, -rows - 0.5]), model_of(params, name)
    whole = krige(model, grid_data(cells), targets, 60)
    parts = [krige(model, grid_data(cells, tile_size=150), part, 60) for part in np.array_split(targets, 3)]
    np.testing.assert_allclose(np.hstack(parts), whole, atol=1e-10)
