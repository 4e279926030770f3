import numpy as np
import pytest

from snnpl_dask.plots.overview import Overview
from tests.support.layouts import grid_data, point_data


def image_of(data, side):
    overview = Overview.of(data, side)
    return overview.image(overview.points.values), overview.pixels.extent


@pytest.mark.parametrize(
    ("transform", "geographic"), [((30, 0, 500, 0, -20, 900), False), ((1, 0, 160, 0, -1, 20), True)]
)
def test_a_small_grid_is_shown_cell_for_cell(transform, geographic):
    array = np.random.default_rng(0).random((30, 45))
    array[4:9, 7] = np.nan
    image, extent = image_of(grid_data(array, transform, 200, geographic), 600)
    np.testing.assert_array_equal(image[::-1], array)
    a, _, west, _, e, north = transform
    assert extent == pytest.approx((west, west + 45 * a, north + 30 * e, north))


@pytest.mark.parametrize("tile_size", [70, 10_000])
def test_a_large_grid_shows_the_middle_cell_of_each_pixel(tile_size):
    array = np.random.default_rng(0).random((30, 45))
    np.testing.assert_array_equal(
        image_of(grid_data(array, tile_size=tile_size), 15)[0][::-1], array[1::3, 1::3]
    )


def test_the_rows_of_a_table_on_a_lattice_are_shown_as_cells():
    array = np.random.default_rng(0).random((30, 45))
    coords = np.argwhere(array < 0.8)
    image, _ = image_of(point_data(40.0 * coords[:, ::-1], array[array < 0.8]), 600)
    np.testing.assert_array_equal(image, np.where(array < 0.8, array, np.nan))


def test_points_are_bounded_by_the_pixels_at_any_tile_size():
    coords = np.random.default_rng(0).uniform(0, [200, 100], (20_000, 2))
    whole, tiled = (image_of(point_data(coords, coords[:, 0], size), 21)[0] for size in (None, 900))
    np.testing.assert_array_equal(whole, tiled)
    np.testing.assert_allclose(whole, np.tile(np.linspace(0, 200, 21), (11, 1)), atol=3)
