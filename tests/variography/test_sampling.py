"""The sampled path, forced on data that is small enough to count in full."""

import numpy as np
import pytest

from snnpl_dask.data.metric import choose_metric
from snnpl_dask.variography.empirical import Effort, semivariogram
from snnpl_dask.variography.pair_sums import Bins
from tests.support.layouts import grid_data, point_data

SMALL = Effort(exact=0, gathered=1500, budget=30_000, enough=5000)
BINS = Bins(np.geomspace(0.3, 40, 8))


def compute(data, bins=BINS, **options):
    return semivariogram(data, choose_metric(data.source, data.frame), bins, **options)


@pytest.fixture(scope="module")
def clustered():
    """The cluster varies more than the rest, so a sample that slights or favours it is biased."""
    rng = np.random.default_rng(0)
    coords = np.vstack([rng.uniform(0, 100, (3000, 2)), rng.normal(50, 3, (2000, 2))])
    return coords, np.sin(coords[:, 0] / 9) + rng.standard_normal(5000) * np.repeat([0.3, 2], [3000, 2000])


def test_sampled_pairs_are_unbiased_and_fill_every_bin(clustered):
    data = point_data(*clustered)
    exact, draws = compute(data), [compute(data, seed=seed, effort=SMALL) for seed in range(40)]
    assert all(draw.chance[-1] < 0.01 and draw.chance[0] > 0.5 for draw in draws)
    assert min(draw.pairs.min() for draw in draws) > 1500
    for truth, estimates in [
        (exact.semivariance, [draw.semivariance for draw in draws]),
        (exact.pairs, [draw.pairs / draw.chance for draw in draws]),
    ]:
        error = np.abs(np.mean(estimates, axis=0) - truth)
        assert (error <= 4 * np.std(estimates, axis=0) / np.sqrt(40) + 1e-9).all()
        assert (error < 0.03 * truth).all()


def test_points_give_one_answer_at_any_tile_size_and_row_order(clustered):
    coords, values = clustered
    whole = compute(point_data(coords, values), effort=SMALL)
    tiled = compute(point_data(coords[::-1], values[::-1], tile_size=130), effort=SMALL)
    np.testing.assert_array_equal(tiled.pairs, whole.pairs)
    np.testing.assert_allclose(tiled.semivariance, whole.semivariance, rtol=1e-12)


def test_tiles_count_each_pair_once_across_the_antimeridian_and_the_poles():
    array, bins = np.random.default_rng(0).random((45, 90)), Bins(np.array([200.0, 400, 600]))
    tiled = grid_data(array, (4, 0, -180, 0, -4, 90), tile_size=200, geographic=True)
    found, exact = compute(tiled, bins, effort=Effort(0, 500, 100_000, 10**6)), compute(tiled, bins)
    assert found.chance.tolist() == [1, 1, 1]
    np.testing.assert_array_equal(found.pairs, exact.pairs)
    np.testing.assert_allclose(found.semivariance, exact.semivariance, rtol=1e-12)
