"""The condensed squares of local fits, against brute force and against the general windows."""

import numpy as np
import pytest

import snnpl_dask as sn
from snnpl_dask.estimate import windows
from snnpl_dask.estimate.vecchia.condensed.squares import Squares
from snnpl_dask.estimate.vecchia.likelihood import VecchiaLikelihood
from tests.support.layouts import grid_data
from tests.vecchia.test_condensed import NORTH_UP, coarse_to_fine, log_density, setting, simulated
from tests.vecchia.test_likelihood import MATERN

FIXED = MATERN | {"smoothness": 1.5}
RADIUS = 12 * 2 / np.sqrt(np.pi)  # of a square that reaches 12 cells from its centre


def square(data, centre, radius=RADIUS, wanted=10_000):
    problem = setting(data, fix=FIXED)[0]
    return problem, Squares.of(problem, 10, radius).conditionals(np.array(centre), wanted, 0)


@pytest.mark.parametrize(("row", "column", "tile_size"), [(30, 41, 300), (30, 41, 10_000), (5, 66, 900)])
def test_a_square_is_the_product_of_its_cells_densities_in_the_whole_grid(row, column, tile_size):
    values = simulated(60, 70)
    values[24:28, 44:49] = values[3, 60] = np.nan
    problem, found = square(grid_data(values, tile_size=tile_size), [column + 0.5, -row - 0.5])
    points = grid_data(values).read(0)
    points = points.take(coarse_to_fine(*np.divmod(points.ids, 70)))
    i, j = np.divmod(points.ids, 70)
    coarse = (i % 4 == 0) & (j % 4 == 0)
    own = np.flatnonzero((np.abs(i - row) <= 12) & (np.abs(j - column) <= 12) & ~coarse)
    head = points.take(np.lexsort([j, i, np.hypot(i - row, j - column).round(9), ~coarse])[:11])
    expected = sum(log_density(points, at, 10) for at in own) + sum(
        log_density(head, at, 10) for at in range(11)
    )
    assert found.count == len(own) + 11 and 11 < found.separate < found.count / 2
    assert VecchiaLikelihood(problem, found)(problem.fixed).loglik == pytest.approx(expected, abs=1e-7)


def test_loose_cells_only_make_up_the_number_wanted():
    values = simulated(60, 70)
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    few, some, every = (
        square(grid_data(values), [35.5, -30.5], wanted=each)[1] for each in (50, 350, 10_000)
    )
    assert few.separate == 11 and few.tables.count == every.tables.count
    assert some.count == pytest.approx(350, rel=0.1) and every.count > 500


def test_a_pole_a_lake_and_scattered_cells_have_no_square():
    values = simulated(60, 70)
    polar = grid_data(values, (1, 0, 0, 0, -1, 90), geographic=True)
    assert square(polar, [35.5, 80.5], 800)[1] is None and square(polar, [35.5, 35.5], 800)[1] is not None
    scattered = np.where(np.random.default_rng(0).random(values.shape) < 0.05, values, np.nan)
    values[:, :40] = 1.0
    assert [square(grid_data(each), [15.5, -30.5])[1] for each in (values, scattered)] == [None, None]


@pytest.mark.parametrize("transform", [NORTH_UP, (0.02, 0, 10, 0, -0.01, 60.4)])
def test_squares_find_what_the_general_windows_find(transform, monkeypatch):
    """At 60 degrees these cells are square too. Only the eastern half has a direction."""
    halves = [
        simulated(80, 60, 1, scale=2, smoothness=0.8),
        simulated(240, 60, 2, scale=5, smoothness=0.8)[::3],
    ]
    data = grid_data(np.hstack(halves), transform, geographic=transform != NORTH_UP)
    model = sn.fit(data, fix={"smoothness": 0.8}, no_check=True).model
    arguments, general_windows = (
        (model, data, {"smoothness": 0.8, "nugget": 0.0}, True, 0),
        windows._window_data,
    )
    monkeypatch.setattr(windows, "_window_data", None)
    found = windows.fit_windows(*arguments).params
    monkeypatch.setattr(windows, "_window_data", general_windows)
    monkeypatch.setattr(windows, "fills_its_grid", lambda *_: False)
    expected = windows.fit_windows(*arguments).params
    assert expected["ratio"].min() < 0.4 and expected["ratio"].max() > 0.85
    np.testing.assert_allclose(found["ratio"], expected["ratio"], atol=0.12)
    turned = expected["ratio"] < 0.5
    np.testing.assert_allclose(found["azimuth"][turned], expected["azimuth"][turned], atol=5)
    assert np.abs(np.log(found["scale"] / expected["scale"])).mean() < 0.15
