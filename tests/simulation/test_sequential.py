import numpy as np
import pytest
from scipy.spatial.distance import cdist

from snnpl_dask.data.points import Points
from snnpl_dask.neighbours import halo, levels
from snnpl_dask.simulation import ancestors
from snnpl_dask.simulation.sequential import Sequential
from tests.support.dense import matern
from tests.support.layouts import grid_data, point_data
from tests.support.simulation import PLANE, SPHERE, matern_model, on_sphere


def implied_covariance(coords, field, metric=PLANE, **options):
    plan = Sequential.of(point_data(coords, **options), field, metric, 0).plan(Points.of(coords))
    factor = plan.colour(np.eye(len(plan.streams)))
    return factor @ factor.T


def test_it_is_exact_when_every_predecessor_is_a_parent():
    coords = np.random.default_rng(0).random((31, 2))
    expected = (matern(cdist(coords, coords), 0.3, 1.2) + 0.25 * np.eye(31)) / 1.25
    np.testing.assert_allclose(
        implied_covariance(coords, matern_model(0.3, 1.2, nugget=0.25)), expected, atol=1e-9
    )


def test_it_equals_the_dense_recursion():
    coords = np.random.default_rng(1).random((300, 2))
    simulator = Sequential.of(point_data(coords, tile_size=50), matern_model(0.2, 0.8), PLANE, 3)
    coords = coords[np.argsort(simulator.ordering.places(coords))]
    lags = cdist(coords, coords)
    covariance, factor = matern(lags, 0.2, 0.8), np.eye(300)
    for i in range(1, 300):
        parents = np.argsort(lags[i, :i])[:30]
        weights = np.linalg.solve(covariance[np.ix_(parents, parents)], covariance[parents, i])
        factor[i] = weights @ factor[parents] + np.sqrt(1 - weights @ covariance[parents, i]) * factor[i]
    plan = simulator.plan(Points.of(coords))
    ours = plan.colour(np.eye(300))
    np.testing.assert_allclose(ours @ ours.T, factor @ factor.T, atol=1e-8)


@pytest.mark.parametrize(
    ("scale", "smoothness"), [(0.1, 0.2), (0.1, 0.5), (0.05, 1.5), (0.1, 2.5), (10, 1.5)]
)
def test_thirty_parents_come_close_to_the_model(scale, smoothness):
    coords = np.random.default_rng(2).random((800, 2))
    lags = cdist(coords, coords)
    found, expected = (
        implied_covariance(coords, matern_model(scale, smoothness)),
        matern(lags, scale, smoothness),
    )
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.006
    assert np.abs(np.diag(found) - 1).max() < 0.02
    i, j = np.nonzero((lags > 0) & (lags < 0.06))
    ratios = (found[i, i] + found[j, j] - 2 * found[i, j]) / (2 - 2 * expected[i, j])
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.01


def test_the_sphere_closes_round_the_poles_and_the_antimeridian():
    rng = np.random.default_rng(3)
    coords = np.column_stack([rng.uniform(-180, 180, 600), np.degrees(np.arcsin(rng.uniform(-1, 1, 600)))])
    found = implied_covariance(coords, matern_model(2000, 1), SPHERE, tile_size=100, geographic=True)
    assert np.abs(found - matern(cdist(on_sphere(coords), on_sphere(coords)), 2000, 1)).max() < 0.04


def test_near_twins_of_a_smooth_field_stay_close_and_those_of_a_nugget_do_not():
    base = np.random.default_rng(4).random((100, 2))
    coords = np.vstack([base, base + 1e-13, base + 1e-7])
    for nugget, spread in ((0, 0), (1, 1)):
        simulator = Sequential.of(point_data(coords), matern_model(0.3, 2.5, nugget=nugget), PLANE, 0)
        first, twin, near = simulator.plan(Points.of(coords)).draw(0, 200).reshape(3, 100, 200)
        assert first.var() == pytest.approx(1, abs=0.2)
        for other in (twin, near):
            assert (first - other).std() == pytest.approx(spread, rel=0.03, abs=1e-4)


def clusters_and_islands(tile_size):
    rng = np.random.default_rng(5)
    parts = [rng.normal(0, 0.01, (2500, 2)), rng.random((3000, 2)), rng.normal(40, 0.1, (20, 2)), [[-90, 3]]]
    return point_data(np.vstack(parts), tile_size=tile_size), PLANE, 0.2


def globe(tile_size):
    cells = np.zeros((60, 120))
    cells[20:30, 10:70] = np.nan
    return grid_data(cells, (3, 0, 0, 0, -3, 90), tile_size, geographic=True), SPHERE, 1000


def strip(tile_size):
    return grid_data(np.zeros((4, 3000)), tile_size=tile_size), PLANE, 20


@pytest.mark.parametrize("layout", [clusters_and_islands, globe, strip])
@pytest.mark.parametrize("hindrance", ["none", "narrow rims", "crowded windows"])
def test_each_tile_reproduces_the_whole_field(layout, hindrance, monkeypatch):
    data, metric, scale = layout(10**6)
    everything = data.read(0)
    whole = Sequential.of(data, matern_model(scale, 1), metric, 7).plan(everything).draw(0, 5)
    rows = {tuple(location): row for row, location in enumerate(everything.coords.tolist())}
    if hindrance == "narrow rims":
        monkeypatch.setattr(ancestors, "_RIM", 0.5)
        monkeypatch.setattr(levels, "IN_MEMORY", 1000)
    elif hindrance == "crowded windows":
        monkeypatch.setattr(
            halo, "crowded", lambda data, window: window.east - window.west > 1.5 * np.ptp(data.bounds[::2])
        )
    data = layout(1500)[0]
    simulator = Sequential.of(data, matern_model(scale, 1), metric, 7)
    slow = layout is globe and hindrance == "crowded windows"
    for tile in data.tiles[:1] if slow else data.tiles[::2]:
        points = data.read(tile)
        expected = whole[[rows[tuple(location)] for location in points.coords.tolist()], 3:]
        np.testing.assert_array_equal(simulator.plan(points).draw(3, 2), expected)


def test_drawing_without_a_plan_gives_the_plans_fields():
    data, metric, scale = clusters_and_islands(10**6)
    simulator, points = Sequential.of(data, matern_model(scale, 1), metric, 7), data.read(0)
    np.testing.assert_array_equal(simulator.draw(points, 3), simulator.plan(points).draw(0, 3))


def test_a_tile_depends_on_a_small_part_of_the_data():
    data = grid_data(np.zeros((1000, 1000)), tile_size=2500)
    plan = Sequential.of(data, matern_model(50, 0.5), PLANE, 0).plan(data.read(210))
    assert len(plan.streams) < 70_000
