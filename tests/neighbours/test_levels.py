from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from snnpl_dask.data.layout import Layout
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.window import Window
from snnpl_dask.neighbours import levels
from tests.support.layouts import everything, grid_data, point_data


def scattered():
    return point_data(np.random.default_rng(0).uniform(0, 100, (10_000, 2)), tile_size=500)


def cells():
    return grid_data(np.arange(10_000.0).reshape(100, 100), (1, 0, 0, 0, -1, 100), 400)


class Counting(Layout):
    def __init__(self, layout):
        self.layout, self.reads = layout, Counter()

    @property
    def tile_count(self):
        return self.layout.tile_count

    def read(self, tile, window=None):
        self.reads[tile] += 1
        return self.layout.read(tile, window)


@pytest.fixture(autouse=True)
def nothing_is_gathered(monkeypatch):
    monkeypatch.setattr(levels, "IN_MEMORY", 0)


@pytest.mark.parametrize("make", [scattered, cells])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_level_and_its_views_hold_the_locations_with_small_lots(make, seed):
    data = make()
    coords, values = everything(data)
    sort_keys = data.frame.sort_keys(coords, seed, "test") / 2**64
    inside = ((coords >= [10.2, 20.2]) & (coords <= [70.2, 90.2])).all(axis=1)
    window, nested = Window(10.2, 20.2, 70.2, 90.2), levels.subsamples(data, seed, "test", 100)
    assert len(nested) == 4
    for depth, level in enumerate(nested):
        most, least = 0.25**depth, 0.25 ** (depth + 1)
        layer = level.thinned(draw_share(data.frame, least, seed, "test").rest(), 0.75)
        # The narrower reads come first, so that what they leave behind would show.
        assert sorted(layer.gather(window).values) == sorted(
            values[inside & (least <= sort_keys) & (sort_keys < most)]
        )
        assert sorted(level.gather(window).values) == sorted(values[inside & (sort_keys < most)])
        assert sorted(everything(level)[1]) == sorted(values[sort_keys < most])


def test_a_sparse_level_reads_each_full_tile_once():
    data = scattered()
    layout = Counting(data.source.layout)
    level = levels.subsamples(replace(data, source=replace(data.source, layout=layout)), 0, "test", 100)[2]
    for west in range(0, 60, 10):
        level.gather(Window(west, 0, west + 50, 100))
    assert layout.reads == dict.fromkeys(data.tiles, 1)
