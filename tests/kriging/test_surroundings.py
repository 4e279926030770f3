"""Neighbours that surround a gap, against kriging from every observation by one dense solve."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from snnpl_dask.data.points import Points
from snnpl_dask.kriging import surroundings
from snnpl_dask.kriging.kriger import Kriger
from snnpl_dask.kriging.surroundings import Surroundings
from tests.support.dense import matern
from tests.support.kriging import dense_kriging, model_of, on_sphere
from tests.support.layouts import grid_data, point_data
from tests.support.simulation import PLANE, SPHERE

NESTED = {"mean": 3.0, "scale": 3.0, "sill": 1.0, "smoothness": 1.5, "long_scale": 60.0, "long_sill": 5.0}
PARAMS = NESTED | {"long_smoothness": 0.5}


def covariance(lags):
    scaled = lags / 3
    return (1 + scaled) * np.exp(-scaled) + 5 * np.exp(-lags / 60)


def krige(model, data, targets, k=150):
    return np.array(Kriger.of(model, data, k)(Points.of(targets)).moments())


def neighbours(hoods, targets, apart=False):
    """By target, the locations of its neighbours and their lags."""
    found = {}
    for batch in hoods.around(targets, apart):
        for row, index, lags in zip(batch.rows, batch.index, batch.lags, strict=True):
            assert row not in found
            found[row] = batch.pool.coords[index[index >= 0]], lags[index >= 0]
    return [found[row] for row in range(len(targets))]


def test_the_covariance_is_the_sum_of_its_parts():
    field, lags = model_of(PARAMS | {"long_smoothness": 1.2}, "two-matern").field, np.geomspace(0.1, 300, 20)
    expected = 1 - (matern(lags, 3, 1.5) + 5 * matern(lags, 60, 1.2)) / 6
    np.testing.assert_allclose(field.decorrelation(lags), expected, rtol=1e-8)
    waves = field.family.covariance.frequencies(np.random.default_rng(0), 40_000, field.params)
    np.testing.assert_allclose(1 - np.cos(waves[:, :1] * lags).mean(axis=0), expected, atol=0.02)


def test_a_wide_gap_is_filled_almost_as_from_every_observation():
    rng = np.random.default_rng(0)
    cells = np.indices((64, 64)).reshape(2, -1).T + 0.0
    hidden = np.hypot(*((cells - 31) / [24, 18]).T) < 1 + 0.25 * np.sin(cells[:, 0] / 3)
    coords, targets = cells[~hidden], cells[hidden][::5]
    factor = np.linalg.cholesky(covariance(cdist(coords, coords)))
    links, normals = np.linalg.solve(factor, covariance(cdist(coords, targets))), rng.normal(size=len(coords))
    exact, variance = 3 + normals @ links, 6 - (links**2).sum(axis=0)
    data = point_data(coords, 3 + factor @ normals)
    ours, nested = (
        krige(model_of(PARAMS, "two-matern"), data, targets),
        krige(model_of(NESTED, "nested"), data, targets),
    )
    # The departure from exact kriging is independent of its error, so their squares add.
    excess = [np.mean((each[0] - exact) ** 2) / variance.mean() for each in (ours, nested)]
    assert excess[0] < min(0.005, excess[1] / 2)
    assert (ours[1] >= variance - 1e-9).all() and ours[1].mean() < 1.005 * variance.mean()


@pytest.mark.parametrize("k", [10, 60, 200])
def test_each_answer_is_exact_for_its_own_neighbours(k):
    rng = np.random.default_rng(k)
    coords, targets = (
        rng.uniform(0, 90, (3000, 2)),
        np.vstack([rng.uniform(-20, 110, (12, 2)), [[1e9, -1e12]]]),
    )
    values = np.sin(coords.sum(axis=1))
    data = point_data(coords, values, 500)
    got = krige(model_of(PARAMS, "two-matern"), data, targets, k)
    for row, (used, lags) in enumerate(neighbours(Surroundings.of(data, PLANE, k, 0), targets)):
        target = targets[row : row + 1]
        assert len(np.unique(used, axis=0)) == len(used) <= k
        np.testing.assert_allclose(lags, cdist(target, used)[0])
        assert lags[0] == pytest.approx(cdist(target, coords).min())
        expected = dense_kriging(used, np.sin(used.sum(axis=1)), target, covariance, k, 3)
        np.testing.assert_allclose(got[:, row], expected[:, 0], atol=1e-7)


def test_tiles_change_nothing_even_with_subsamples(monkeypatch):
    monkeypatch.setattr(surroundings, "IN_MEMORY", 500)
    cells = np.random.default_rng(3).normal(size=(70, 160))
    cells[15:55, 30:110] = np.nan
    rows, columns = np.nonzero(np.isnan(cells))
    targets, model = np.column_stack([columns + 0.5, -rows - 0.5])[::3], model_of(PARAMS, "two-matern")
    assert len(set(Surroundings.of(grid_data(cells), PLANE, 60, 0).sources)) > 1
    whole = krige(model, grid_data(cells), targets, 60)
    parts = [krige(model, grid_data(cells, tile_size=900), part, 60) for part in np.array_split(targets, 3)]
    np.testing.assert_allclose(np.hstack(parts), whole, atol=1e-9)


def test_apart_leaves_out_the_observation_itself():
    coords = np.random.default_rng(4).uniform(0, 50, (800, 2))
    hoods = Surroundings.of(point_data(coords), PLANE, 60, 0)
    for place, (used, _) in zip(coords, neighbours(hoods, coords, apart=True), strict=True):
        assert len(used) > 40 and not (used == place).all(axis=1).any()


@pytest.mark.parametrize("target", [[179.0, 10.0], [-179.5, -30.0], [40.0, 90.0]])
def test_a_gap_on_the_globe_is_surrounded_across_the_antimeridian_and_the_pole(target):
    rng = np.random.default_rng(5)
    coords = np.column_stack([rng.uniform(-180, 180, 8000), np.degrees(np.arcsin(rng.uniform(-1, 1, 8000)))])
    centre = on_sphere(np.array([target]))
    coords = coords[cdist(centre, on_sphere(coords))[0] > 2500]
    ((used, lags),) = neighbours(
        Surroundings.of(point_data(coords, geographic=True), SPHERE, 150, 0), np.array([target])
    )
    plane = np.linalg.svd(centre)[2][1:]
    angles = np.sort(np.arctan2(*(plane @ on_sphere(used[lags < 3500]).T)))
    assert np.diff(angles, append=angles[0] + 2 * np.pi).max() < np.pi / 3


@pytest.mark.parametrize("n", [5, 150])
def test_few_observations_are_all_used(n):
    rng = np.random.default_rng(n)
    coords, values, targets = rng.uniform(0, 90, (n, 2)), rng.normal(size=n), rng.uniform(0, 90, (5, 2))
    got = krige(model_of(PARAMS, "two-matern"), point_data(coords, values), targets)
    np.testing.assert_allclose(got, dense_kriging(coords, values, targets, covariance, n, 3), atol=1e-8)
