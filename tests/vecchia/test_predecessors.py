import numpy as np
import pytest
from scipy.spatial.distance import cdist

from snnpl_dask.data.metric import choose_metric
from snnpl_dask.neighbours import levels
from snnpl_dask.neighbours.predecessors import Ordering
from tests.support.layouts import everything, grid_data, point_data

K = 12


def found(data):
    """The values of each observation's predecessors, and their lags, by its own value."""
    ordering, metric = Ordering.draw(data, seed=3), choose_metric(data.source, data.frame)
    answers = {}
    for part in ordering.parts:
        for points, batch in ordering.predecessors(part, metric, K):
            for value, index, lags in zip(points.values[batch.rows], batch.index, batch.lags, strict=True):
                assert value not in answers
                answers[value] = (batch.pool.values[index[index >= 0]].tolist(), lags[index >= 0])
    return ordering, metric, answers


def clustered(tile_size):
    rng = np.random.default_rng(0)
    coords = np.vstack([rng.normal(size=(2000, 2)), rng.uniform(-60, 60, (500, 2))])
    return point_data(coords, tile_size=tile_size)


def globe(tile_size):
    cells = np.arange(36 * 72, dtype=float).reshape(36, 72)
    cells[10:20, 5:30] = np.nan
    return grid_data(cells, (5, 0, -180, 0, -5, 90), tile_size, geographic=True)


@pytest.mark.parametrize("make", [clustered, globe])
def test_predecessors_are_the_nearest_earlier_observations(make):
    data = make(300)
    ordering, metric, answers = found(data)
    coords, values = everything(data)
    places, positions = ordering.places(coords), metric.embed(coords)
    lags = np.where(places[None] < places[:, None], cdist(positions, positions), np.inf)
    assert len(ordering.levels) > 1 and len(answers) == data.n
    for value, row in zip(values, np.sort(lags)[:, :K], strict=True):
        np.testing.assert_allclose(answers[value][1], row[np.isfinite(row)], rtol=1e-6)


@pytest.mark.parametrize("make", [clustered, globe])
def test_predecessors_do_not_depend_on_tiles_or_on_gathering_a_level(make, monkeypatch):
    whole = found(make(10_000))[2]
    monkeypatch.setattr(levels, "IN_MEMORY", 0)
    tiled = found(make(150))[2]
    assert {value: answer[0] for value, answer in tiled.items()} == {
        value: answer[0] for value, answer in whole.items()
    }
