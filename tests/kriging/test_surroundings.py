"""Neighbours that surround a gap, against kriging from every observation by one dense solve."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from snnpl_dask.conditioning.common import solve_common
from snnpl_dask.conditioning.shared import Answers, Systems, solve, workspace
from snnpl_dask.conditioning.singular import ALONE, WITH_JITTER
from snnpl_dask.data.points import Points
from snnpl_dask.kriging import surroundings
from snnpl_dask.kriging.charts import Charts
from snnpl_dask.kriging.neighbourhoods import kriging_table
from snnpl_dask.kriging.predictor import Predictor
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
    return np.array(Predictor.of(model, data, k)(Points.of(targets)).moments())


def neighbours(hoods, targets, leave_out=False):
    """By target, the locations of its neighbours."""
    found = {}
    for batch in hoods.around(targets, leave_out):
        for row, index in zip(batch.rows, batch.index, strict=True):
            assert row not in found
            found[row] = batch.pool.coords[index[index >= 0]]
    return [found[row] for row in range(len(targets))]


def around_a_hole(n, seed):
    coords = np.random.default_rng(seed).uniform(0, 90, (n, 2))
    return coords[np.hypot(*(coords - 45).T) > 25]


def test_the_covariance_is_the_sum_of_its_parts():
    field, lags = model_of(PARAMS | {"long_smoothness": 1.2}, "two-matern").field, np.geomspace(0.1, 300, 20)
    expected = 1 - (matern(lags, 3, 1.5) + 5 * matern(lags, 60, 1.2)) / 6
    np.testing.assert_allclose(field.decorrelation(lags), expected, rtol=1e-8)
    waves = field.family.covariance.frequencies(np.random.default_rng(0), 40_000, field.params)
    np.testing.assert_allclose(1 - np.cos(waves[:, :1] * lags).mean(axis=0), expected, atol=0.02)


def smooth(lags):
    return sum(sill * (1 + lags / scale) * np.exp(-lags / scale) for scale, sill in ((3, 1), (60, 50)))


@pytest.mark.parametrize(
    ("changes", "own"), [({}, covariance), ({"long_smoothness": 1.5, "long_sill": 50.0}, smooth)]
)
def test_a_wide_gap_is_filled_almost_as_from_every_observation(changes, own):
    cells = np.indices((60, 60)).reshape(2, -1).T + 0.0
    hidden = np.hypot(*((cells - 29) / [22, 17]).T) < 1 + 0.25 * np.sin(cells[:, 0] / 3)
    coords, targets = cells[~hidden], cells[hidden][::5]
    factor = np.linalg.cholesky(own(cdist(coords, coords)))
    links = solve_triangular(factor, own(cdist(coords, targets)), lower=True)
    normals = np.random.default_rng(0).normal(size=len(coords))
    exact, variance = 3 + normals @ links, own(0) - (links**2).sum(axis=0)
    ours = krige(model_of(PARAMS | changes, "two-matern"), point_data(coords, 3 + factor @ normals), targets)
    # The departure from exact kriging is independent of its error, so their squares add.
    assert np.mean((ours[0] - exact) ** 2) < 0.002 * variance.mean()
    assert (ours[1] >= variance - 1e-8).all() and ours[1].mean() < 1.002 * variance.mean()


@pytest.mark.parametrize("k", [1, 10, 60, 200])
def test_each_answer_is_exact_for_its_own_neighbours(k):
    coords, rng = around_a_hole(4000, k), np.random.default_rng(k)
    targets = np.vstack([rng.uniform(-20, 110, (6, 2)), [[45, 45], [46, 44], [3, 3], [1e9, -1e12]]])
    data = point_data(coords, np.sin(coords.sum(axis=1)), 500)
    got = krige(model_of(PARAMS, "two-matern"), data, targets, k)
    lists = neighbours(Surroundings.of(data, PLANE, k, 0), targets)
    assert len(lists[6]) == 4 * k and len(lists[8]) == k
    for row, used in enumerate(lists):
        assert len(np.unique(used, axis=0)) == len(used)
        expected = dense_kriging(
            used, np.sin(used.sum(axis=1)), targets[row : row + 1], covariance, len(used), 3
        )
        np.testing.assert_allclose(got[:, row], expected[:, 0], atol=1e-7)


@pytest.mark.parametrize("size", [1, 2, 49, 130])
@pytest.mark.parametrize("rules", [ALONE, WITH_JITTER[-2]])
def test_one_factor_for_all_gives_what_each_target_gets_alone(size, rules):
    rng = np.random.default_rng(size)
    positions, targets = PLANE.embed(rng.uniform(0, 30, (200, 2))), PLANE.embed(rng.uniform(0, 30, (7, 2)))
    index = np.tile(np.append(rng.permutation(200)[:size], [-1, -1]).astype(np.int32), (7, 1))
    field = model_of(PARAMS | {"nugget": 0.1}, "two-matern").field
    table = kriging_table(field.family, tuple(field.params.items()), 1e-12, 100)
    systems = Systems(positions, rng.normal(size=(200, 3)), rng.uniform(0, 0.1, 200), targets, index, table)
    together, alone = (Answers.empty(systems, True, True, True) for _ in range(2))
    solve_common(systems, np.arange(7), rules, together)
    solve(systems, np.arange(7), rules, workspace(systems), alone)
    for ours, theirs in zip(together, alone, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10, equal_nan=False)


def test_a_singular_system_in_a_gap_is_regularised():
    coords = around_a_hole(4000, 0)
    values = 3 + np.sin(coords[:, 0] / 40) + 0.01 * np.random.default_rng(0).normal(size=len(coords))
    model = model_of(PARAMS | {"scale": 20.0, "smoothness": 8.0, "long_smoothness": 2.5}, "two-matern")
    forecast = Predictor.of(model, point_data(coords, values), 60)(
        Points.of(np.array([[45.0, 45], [50, 40]]))
    )
    assert forecast.regularised == 2
    np.testing.assert_allclose(forecast.moments()[0], 3 + np.sin(np.array([45, 50]) / 40), atol=0.02)


def test_tiles_change_nothing_even_with_subsamples(monkeypatch):
    monkeypatch.setattr(surroundings, "IN_MEMORY", 500)
    cells = np.random.default_rng(3).normal(size=(70, 160))
    cells[:, 30:130] = np.nan
    rows, columns = np.nonzero(np.isnan(cells))
    targets, model = np.column_stack([columns + 0.5, -rows - 0.5])[::3], model_of(PARAMS, "two-matern")
    assert len(set(Surroundings.of(grid_data(cells), PLANE, 60, 0).levels)) > 1
    whole = krige(model, grid_data(cells), targets, 15)
    parts = [krige(model, grid_data(cells, tile_size=900), part, 15) for part in np.array_split(targets, 3)]
    np.testing.assert_allclose(np.hstack(parts), whole, atol=1e-9)


def test_apart_leaves_out_the_observation_itself():
    coords = np.random.default_rng(4).uniform(0, 50, (800, 2))
    hoods = Surroundings.of(point_data(coords), PLANE, 60, 0)
    for place, used in zip(coords, neighbours(hoods, coords, leave_out=True), strict=True):
        assert len(used) > 40 and not (used == place).all(axis=1).any()


@pytest.mark.parametrize("target", [[179.0, 10.0], [-179.5, -30.0], [40.0, 90.0]])
def test_a_gap_on_the_globe_is_surrounded_across_the_antimeridian_and_the_pole(target):
    rng = np.random.default_rng(5)
    coords = np.column_stack([rng.uniform(-180, 180, 8000), np.degrees(np.arcsin(rng.uniform(-1, 1, 8000)))])
    centre = on_sphere(np.array([target]))
    coords = coords[cdist(centre, on_sphere(coords))[0] > 2500]
    (used,) = neighbours(
        Surroundings.of(point_data(coords, geographic=True), SPHERE, 150, 0), np.array([target])
    )
    plane = np.linalg.svd(centre)[2][1:]
    angles = np.sort(np.arctan2(*(plane @ on_sphere(used[cdist(centre, on_sphere(used))[0] < 3500]).T)))
    assert np.diff(angles, append=angles[0] + 2 * np.pi).max() < np.pi / 8


@pytest.mark.parametrize("metric", [PLANE.stretched(30, 0.2), replace(SPHERE, centre=(170, 50))])
def test_a_chart_leads_back_to_its_locations(metric):
    coords, charts = np.random.default_rng(0).uniform([-10, -90], [350, 90], (60, 2)), Charts(metric)
    back = [
        charts.coords(number, place[None])[0] for number, place in zip(*charts.place(coords), strict=True)
    ]
    np.testing.assert_allclose(back, coords, atol=1e-8)


@pytest.mark.parametrize("n", [5, 150])
def test_few_observations_are_all_used(n):
    rng = np.random.default_rng(n)
    coords, values, targets = rng.uniform(0, 90, (n, 2)), rng.normal(size=n), rng.uniform(0, 90, (5, 2))
    got = krige(model_of(PARAMS, "two-matern"), point_data(coords, values), targets)
    np.testing.assert_allclose(got, dense_kriging(coords, values, targets, covariance, n, 3), atol=1e-8)
