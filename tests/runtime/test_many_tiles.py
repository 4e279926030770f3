"""What keeps the scheduler out of the way of very many tiles: large tasks, and lists that travel by the page."""

import operator
from functools import partial

import numpy as np
import pytest

from snnpl_dask.data.metric import choose_metric
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.runtime import batches, dask_internals, pages, remote, run
from snnpl_dask.runtime.batches import Cost, best_size
from snnpl_dask.runtime.cluster import ClusterOptions, connected
from tests.support.layouts import everything, grid_data


@pytest.fixture(scope="module")
def client():
    with connected(ClusterOptions(workers=1)):
        yield run.active_client()


def tasks_so_far(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


@pytest.mark.parametrize("size", [3, 8, 40, 64, 192, 1024])
def test_the_size_of_a_task_does_not_change_the_tree(client, size, monkeypatch):
    nest = "({} {})".format
    monkeypatch.setattr(batches, "size", lambda *_: size)
    with monkeypatch.context() as alone:
        alone.setattr(run, "active_client", lambda: None)
        expected = run.map_reduce(str, range(201), nest)
    assert run.map_reduce(str, range(201), nest) == expected
    assert run.map_each(str, range(201)) == list(map(str, range(201)))


def test_groups_add_up_as_their_items_do(monkeypatch):
    monkeypatch.setattr(run, "_FEWEST_GROUPS", 3)
    work, items = partial(operator.truediv, 1e9), range(1, 700)
    grouped, groups = run.in_groups(work, items)
    assert len(groups) == 11 and run.map_reduce(grouped, groups) == run.map_reduce(work, items)


def test_quick_items_make_few_tasks(client):
    before = tasks_so_far(client)
    assert run.map_reduce(abs, range(100_000)) == 99_999 * 50_000
    assert tasks_so_far(client) - before < 100


def test_tasks_feed_every_worker_and_stay_short_and_small():
    assert 1000 <= 400_000 / best_size(400_000, 1000, Cost(0.005, 100)) <= 2000
    assert best_size(400_000, 1000, Cost(6.0, 100)) == 1
    assert best_size(400_000, 2, Cost(0.005, 2**23)) == 2


def test_a_worker_fetches_only_the_pages_that_its_search_needs(client, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_ROWS", 16)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 200))
    values[40:120] = np.nan
    data = grid_data(values, tile_size=25)
    targets = np.array([[100.3, -70.2], [101.9, -88.6]])  # far from any cell

    def search():
        fetched = pages._fetched._blocks
        lags = np.empty((2, 7))
        for batch in nearest(data, choose_metric(data.source, data.frame), targets, 7):
            lags[batch.rows] = batch.lags
        return lags, len(fetched), np.flatnonzero(data.summary.counts > 0).tolist(), data.summary.boxes[-1, 1]

    ((lags, fetched, tiles, south),) = run.map_each(lambda _: search(), [0])
    distances = np.linalg.norm(everything(data)[0] - targets[:, None], axis=2)
    np.testing.assert_allclose(lags, np.sort(distances)[:, :7])
    assert 0 < fetched < 40 and (tiles, south) == (data.tiles, -199.5)  # of 200 pages
    with pages.publishing(client):
        assert len(remote.pack(data.summary).payload) < data.summary.boxes.nbytes / 8

    names = set(client.get_metadata([dask_internals.PAGES, client.id]))
    data = grid_data(values[:150], tile_size=25)
    run.map_each(lambda _: data.n, [0])
    assert not names & set(client.get_metadata([dask_internals.PAGES, client.id]))
