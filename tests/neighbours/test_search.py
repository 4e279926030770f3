import numpy as np
import pytest
from scipy.spatial.distance import cdist

from snnpl_dask.data.metric import choose_metric
from snnpl_dask.neighbours import halo, search
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.neighbours.stencil import tile_neighbours
from tests.support.layouts import everything, grid_data, point_data


def scatter(kind, rng, n=600):
    if kind == "uniform":
        return rng.uniform(0, 50, (n, 2))
    if kind == "clusters":
        return rng.uniform(0, 80, (6, 2))[rng.integers(6, size=n)] + rng.normal(
            size=(n, 2)
        ) * 10.0 ** rng.integers(-5, 1, (n, 1))
    if kind == "islands":
        return np.vstack([rng.uniform(0, 1, (n - 4, 2)), [[60, 60], [60.1, 60], [-70, 5], [3, -80]]])
    if kind == "line":
        return np.column_stack([rng.uniform(0, 50, n), np.full(n, 7.0)])
    if kind == "antimeridian":
        return np.column_stack([(rng.uniform(170, 190, n) + 180) % 360 - 180, rng.uniform(-10, 10, n)])
    latitudes = rng.choice([-1, 1], n) * rng.uniform(84, 90, n)
    return np.vstack([np.column_stack([rng.uniform(-180, 180, n), latitudes]), [[0, 90]]])


def distances(metric, first, second):
    if metric.name != "chordal":
        return cdist(metric.embed(first), metric.embed(second))
    (lon1, lat1), (lon2, lat2) = np.radians(first).T[:, :, None], np.radians(second).T[:, None]
    haversine = np.sin((lat2 - lat1) / 2) ** 2 + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    return 2 * 6371.0088 * np.sqrt(haversine)


def graph_of(data, metric, k):
    """For each value, which names its observation, the values and lags of its neighbours."""
    graph = {}
    for tile in data.tiles:
        points = data.read(tile)
        for batch in tile_neighbours(data, metric, tile, points, k):
            for row, index, lags in zip(batch.rows, batch.index, batch.lags, strict=True):
                assert points.values[row] not in graph
                graph[points.values[row]] = batch.pool.values[index], lags
    assert len(graph) == data.n
    return [np.array([graph[name][part] for name in sorted(graph)]) for part in (0, 1)]


PLANAR = [(kind, "planar") for kind in ("uniform", "clusters", "islands", "line")]
ROUND = [
    ("islands", "chordal"),
    ("antimeridian", "chordal"),
    ("poles", "chordal"),
    ("antimeridian", "equirectangular"),
]


@pytest.mark.parametrize("tile_size", [9, 100, None])
@pytest.mark.parametrize(("kind", "distance"), PLANAR + ROUND)
def test_the_graph_of_points_equals_brute_force(kind, distance, tile_size):
    coords = scatter(kind, np.random.default_rng(len(kind)))
    data = point_data(coords, tile_size=tile_size, geographic=distance != "planar")
    metric = choose_metric(data.source, data.frame, distance)
    neighbours, lags = graph_of(data, metric, 12)
    matrix = distances(metric, coords, coords) + np.diag(np.full(len(coords), np.inf))
    expected = np.sort(matrix, axis=1)[:, :12]
    np.testing.assert_allclose(lags, expected, rtol=1e-7)
    np.testing.assert_allclose(np.take_along_axis(matrix, neighbours.astype(int), 1), expected, rtol=1e-7)


GRIDS = {
    "square": ((1, 0, 5e5, 0, -1, 4e6), (30, 41), "planar"),
    "oblong": ((0.1, 0, 0, 0, 0.7, 0), (30, 41), "planar"),
    "rotated": ((0.6, 0.8, 3, 0.8, -0.6, 9), (30, 41), "planar"),
    "sheared": ((1, 0.4, 0, 0, -1, 0), (30, 41), "planar"),
    "regional": ((1 / 24, 0, -120, 0, -1 / 24, 49), (30, 41), "chordal"),
    "equator": ((0.5, 0, 170, 0, -0.5, 7.5), (30, 41), "chordal"),
    "global": ((6, 0, -180, 0, -6, 90), (30, 60), "chordal"),
    "projected": ((0.25, 0, 175, 0, -0.25, 45), (30, 41), "equirectangular"),
    "cut": ((6, 0, 0, 0, -2, 30), (30, 60), "equirectangular"),
}


@pytest.mark.parametrize("kept", [1.0, 0.6, 0.1])
@pytest.mark.parametrize("name", GRIDS)
def test_the_stencil_gives_the_same_neighbours_in_the_same_order_as_the_tree(name, kept):
    transform, shape, distance = GRIDS[name]
    rng = np.random.default_rng(3)
    array = np.where(rng.random(shape) < kept, np.arange(np.prod(shape)).reshape(shape), np.nan)
    geographic = distance != "planar"
    whole = grid_data(array, transform, geographic=geographic)
    metric = choose_metric(whole.source, whole.frame, distance)
    coords, values = everything(whole)
    shuffled = rng.permutation(len(values))
    neighbours, lags = graph_of(point_data(coords[shuffled], values[shuffled], 150, geographic), metric, 10)
    brute = np.sort(distances(metric, coords, coords), axis=1)[:, 1:11]
    np.testing.assert_allclose(lags, brute, rtol=1e-6)
    for data in (whole, grid_data(array, transform, 100, geographic)):
        found, found_lags = graph_of(data, metric, 10)
        np.testing.assert_array_equal(found, neighbours)
        np.testing.assert_allclose(found_lags, lags, rtol=1e-7)


def collect(batches, n, k):
    result = np.full((n, k), -2.0)
    for batch in batches:
        result[batch.rows] = np.append(batch.pool.values, -1)[batch.index]
    return result


@pytest.mark.parametrize("crowded", [False, True])
@pytest.mark.parametrize("ratio", [1.0, 0.2])
def test_targets_anywhere_find_their_nearest(ratio, crowded, monkeypatch):
    monkeypatch.setattr(search, "BATCH_ENTRIES", 900)
    if crowded:
        monkeypatch.setattr(halo, "crowded", lambda data, window: window.east - window.west > 60)
    rng = np.random.default_rng(4)
    coords = scatter("uniform", rng)
    targets = np.vstack([rng.uniform(-100, 150, (200, 2)), coords[:5], coords[:5]])
    data = point_data(coords, tile_size=40)
    metric = choose_metric(data.source, data.frame).stretched(30, ratio)
    expected = np.argsort(distances(metric, targets, coords), axis=1)[:, :25]
    np.testing.assert_array_equal(collect(nearest(data, metric, targets, 25), 210, 25), expected)


def test_an_order_leaves_only_predecessors():
    coords = scatter("uniform", np.random.default_rng(5), 300)
    data = point_data(coords, tile_size=40)
    metric = choose_metric(data.source, data.frame)

    def order(where):
        return data.frame.sort_keys(where, 0, "order")

    matrix = np.where(order(coords) < order(coords)[:, None], cdist(coords, coords), np.inf)
    expected = np.where(np.isfinite(np.sort(matrix, axis=1)), np.argsort(matrix, axis=1), -1)[:, :8]
    np.testing.assert_array_equal(collect(nearest(data, metric, coords, 8, order=order), 300, 8), expected)


def test_thousands_of_equal_distances_are_ordered_by_direction():
    angles = np.arange(3000) * 2 * np.pi / 3000
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    expected = np.argsort(ring[:, 1] + 0.3819660112501051 * ring[:, 0])[:5]
    for tile_size in (200, None):
        data = point_data(ring, tile_size=tile_size)
        found = nearest(data, choose_metric(data.source, data.frame), np.zeros((1, 2)), 5)
        np.testing.assert_array_equal(collect(found, 1, 5)[0], expected)


def test_an_island_reads_only_the_near_edge_of_a_continent(monkeypatch):
    coords = np.random.default_rng(6).uniform(0, 100, (20_000, 2))
    data = point_data(coords, tile_size=100)
    read, original = [], type(data).read
    monkeypatch.setattr(
        type(data), "read", lambda self, tile, window=None: read.append(tile) or original(self, tile, window)
    )
    island = np.array([[900.0, 50.0]])
    found = collect(nearest(data, choose_metric(data.source, data.frame), island, 10), 1, 10)
    np.testing.assert_array_equal(found[0], np.argsort(cdist(island, coords)[0])[:10])
    assert len(read) <= 12


@pytest.mark.parametrize("k", [1, 30, 150])
@pytest.mark.parametrize("distance", ["planar", "chordal"])
@pytest.mark.parametrize("jitter", [0.0, 0.3])
def test_targets_at_sea_find_the_nearest_coast(jitter, distance, k):
    """Two ragged coasts and an island, with targets from inland to far offshore. Without jitter, distances tie."""
    rng = np.random.default_rng(k)
    cells = np.stack(np.meshgrid(np.arange(-70.0, 70), np.arange(-30.0, 30)), axis=-1).reshape(-1, 2)
    x, y = cells.T
    land = (np.abs(x) > 50 + 8 * np.sin(y / 5) + 3 * rng.random(len(x))) | (np.hypot(x - 20, y - 25) < 2)
    coords = (cells[land] + jitter * rng.uniform(-1, 1, (land.sum(), 2))) / 10
    targets = np.vstack([cells[np.abs(y) < 6], cells[:300] + np.array([0, 700])]) / 10
    found = []
    for tile_size in (300, None):
        data = point_data(coords, tile_size=tile_size, geographic=distance != "planar")
        metric = choose_metric(data.source, data.frame, distance)
        found.append(collect(nearest(data, metric, targets, k), len(targets), k).astype(int))
    matrix = distances(metric, targets, coords)
    np.testing.assert_allclose(np.take_along_axis(matrix, found[0], 1), np.sort(matrix)[:, :k], rtol=1e-7)
    np.testing.assert_array_equal(*found)
    for row in range(0, len(targets), 37):  # alone, a target settles its ties with no help from a group
        alone = collect(nearest(data, metric, targets[row : row + 1], k), 1, k)
        np.testing.assert_array_equal(found[0][row], alone[0])
