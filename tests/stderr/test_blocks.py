import numpy as np
import pytest
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.data.metric import choose_metric
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.stderr.blocks import Blocks
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from tests.support.dense import matern, matern_field
from tests.support.layouts import everything, grid_data, point_data


def planned(data):
    problem = Problem(data, choose_metric(data.source, data.frame), Family.named())
    return problem, Blocks.plan(problem, 0)


def clustered(tile_size):
    rng = np.random.default_rng(0)
    towns = rng.uniform(0, 1000, (6, 2)).repeat(5000, axis=0) + rng.normal(0, 0.5, (30_000, 2))
    return point_data(np.vstack([towns, rng.uniform(0, 1000, (2000, 2))]), tile_size=tile_size)


def ring(tile_size):
    radius = np.hypot(*(np.indices((400, 400)) - 200))
    return grid_data(np.where((radius > 150) & (radius < 190), radius, np.nan), tile_size=tile_size)


def pacific(tile_size):
    coords = np.random.default_rng(0).uniform([160, 50], [200, 89], (20_000, 2))
    coords[coords[:, 0] >= 180, 0] -= 360
    return point_data(coords, tile_size=tile_size, geographic=True)


@pytest.mark.parametrize("make", [clustered, ring, pacific])
def test_blocks_are_balanced_and_do_not_depend_on_the_tiles(make):
    coords = everything(make(10**6))[0]
    whole, tiled = (planned(make(size))[1].tree(coords) for size in (10**6, 3000))
    np.testing.assert_array_equal(whole, tiled)
    counts = np.bincount(whole >> 2)
    assert len(counts) == 32
    assert 0.7 < counts.min() / counts.mean() < counts.max() / counts.mean() < 1.3


def test_blocks_are_square_on_a_long_strip_and_do_not_depend_on_the_order_asked():
    data = grid_data(np.zeros((40, 640)))
    coords, tree = everything(data)[0], planned(data)[1].tree
    blocks = tree(coords)
    sides = np.array([np.ptp(coords[blocks >> 3 == block], axis=0) for block in range(16)])
    assert (np.abs(sides / 40 - 1) < 0.25).all()
    order = np.random.default_rng(0).permutation(len(coords))
    np.testing.assert_array_equal(tree(coords[order]), blocks[order])


def test_the_loss_is_the_share_of_the_covariance_between_blocks():
    data = point_data(np.random.default_rng(0).uniform(0, 50, (1500, 2)))
    (problem, sandwich), coords = planned(data), everything(data)[0]
    field = Field(problem.family, {"scale": 2.0, "sill": 1.0, "smoothness": 0.5, "nugget": 0.0})
    correlations, blocks = matern(cdist(coords, coords), 2.0, 0.5), sandwich.tree(coords)
    losses = sandwich.losses(problem, field)
    apart = [(blocks >> joins) != (blocks >> joins)[:, None] for joins in range(len(losses))]
    np.testing.assert_allclose(losses, [correlations[a].sum() / correlations.sum() for a in apart], atol=0.03)


def test_the_mean_of_a_field_has_the_standard_error_that_theory_gives():
    """With many ranges across the data, the variance of the mean is 4π ν scale² sill / area."""
    rng, ratios = np.random.default_rng(0), []
    frequencies = np.add.outer(*[(2 * np.pi * np.fft.fftfreq(256)) ** 2] * 2)
    for _ in range(6):
        noise = np.fft.fft2(rng.standard_normal((256, 256)))
        fit = sn.fit(grid_data(np.fft.ifft2(noise / (1 + frequencies)).real), stderr="blocks")
        assert not fit.warnings
        ratios.append(fit.stderr["mean"] * 256)  # the filter leaves the mean of the white noise as it is
    assert 0.85 < np.mean(ratios) < 1.1


def fitted(n, scale):
    coords = np.random.default_rng(0).uniform(0, 30, (n, 2))
    return sn.fit(sn.from_arrays(coords, matern_field(coords, scale, 0.5)), stderr="blocks")


def test_small_blocks_and_few_blocks_are_warned_of():
    small, few, none = fitted(900, 6.0), fitted(150, 2.0), fitted(60, 4.0)
    assert small.settings["blocks"] == 16
    assert small.stderr and any("too small for the practical range" in text for text in small.warnings)
    assert few.stderr and any("only 8 blocks" in text for text in few.warnings)
    assert none.stderr is None and any("too few blocks" in text for text in none.warnings)
    assert not fitted(900, 0.5).warnings
