"""What a map promises, on threads and on two worker processes."""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import psutil
import pytest
from dask.order import order
from distributed.diagnostics.plugin import SchedulerPlugin
from threadpoolctl import threadpool_info, threadpool_limits

import snnpl_dask as sn
from snnpl_dask.errors import InputError, RunError
from snnpl_dask.runtime import progress, remote, run
from snnpl_dask.runtime.tasks import RunningTotal, cluster_graph


@pytest.fixture(params=["threads", "cluster"])
def anywhere(request):
    if request.param == "cluster":
        request.getfixturevalue("cluster")
    assert (run.active_client() is not None) == (request.param == "cluster")


def test_results_keep_their_order(anywhere):
    assert run.map_each(lambda item: -item, range(20)) == [-item for item in range(20)]
    assert run.map_reduce(lambda item: [item], range(70)) == list(range(70))
    assert run.Held(lambda item: [item], range(20)).map_reduce(lambda part: part * 2) == sorted(
        [*range(20)] * 2
    )
    assert run.map_each(str, []) == []


def test_a_task_may_map(anywhere):
    assert run.map_each(lambda item: run.map_reduce(abs, range(item)), [3, 4, 5]) == [3, 6, 10]


def test_progress_counts_tiles(anywhere):
    seen = []
    with progress.listening(lambda *step: seen.append(step)):
        run.map_reduce(lambda item: time.sleep(0.02) or item, range(20), stage="Adding")
    assert seen == sorted(seen) and (seen[0], seen[-1]) == (("Adding", 0, 20), ("Adding", 20, 20))
    assert len(set(seen)) > 2


@pytest.mark.parametrize("kind", [InputError, RunError])
def test_an_error_arrives_as_it_was_and_stops_the_rest(anywhere, kind, tmp_path):
    def work(item):
        (tmp_path / str(item)).touch()
        time.sleep(0.02)
        raise kind("The cause.")

    with pytest.raises(kind) as caught:
        run.map_each(work, range(300))
    assert str(caught.value) == "The cause."
    assert len(os.listdir(tmp_path)) < 300


def test_tasks_have_one_blas_thread(anywhere):
    def threads(*_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def allow_two():  # in a thread that ends: the one that sets a limit keeps others from changing it
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, 2, "blas").result()
        return threads()

    with threadpool_limits(2, "blas"):
        if client := run.active_client():
            assert list(client.run(allow_two).values()) == [{2}] * 2
        assert run.map_each(threads, range(8)) == [{1}] * 8
        assert threads() == {2}


@pytest.mark.parametrize("count", [1, 7, 8, 9, 64, 65, 200])
def test_a_running_total_rounds_as_the_tree_does(count):
    parts, total = np.random.default_rng(count).normal(size=(count, 50)), RunningTotal(count)
    for position in random.Random(0).sample(range(count), count):
        total.add(position, parts[position])
    assert np.array_equal(total.result, run.map_reduce(parts.__getitem__, range(count)))


def test_many_items_share_tasks_and_give_the_same_bits(cluster):
    def tasks():
        return cluster.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    def work(item):
        return np.random.default_rng(item).normal(size=50)

    before, seen, expected = tasks(), [], RunningTotal(301)
    with progress.listening(lambda *step: seen.append(step)):
        total = run.map_reduce(work, range(301), stage="Adding")
    assert tasks() - before < 60 and seen[-1] == ("Adding", 301, 301)
    for item, part in enumerate(run.map_each(work, range(301))):
        assert np.array_equal(part, work(item))
        expected.add(item, part)
    assert np.array_equal(total, expected.result)


def test_results_are_reduced_as_they_come(cluster):
    class Peak(SchedulerPlugin):
        name, most = "peak", 0

        def start(self, scheduler):
            self.scheduler = scheduler

        def transition(self, *_, **__):
            self.most = max(
                self.most, sum(len(worker.has_what) for worker in self.scheduler.workers.values())
            )

    cluster.register_plugin(Peak())
    assert run.map_reduce(lambda item: time.sleep(0.005) or 1, range(250), stage="Adding") == 250
    most = cluster.run_on_scheduler(lambda dask_scheduler: dask_scheduler.plugins.pop("peak").most)
    assert 0 < most < 100


def test_a_cluster_takes_the_tiles_of_a_shared_job_in_order():
    """A tile then finds its halo in the cache."""
    graph, keys = cluster_graph(remote.pack(abs), range(100), "tile", inline=False)
    assert sorted(keys, key=order(graph).get) == keys


def test_a_large_job_is_opened_once_on_each_worker(cluster):
    def work(ballast, item):
        time.sleep(0.01)
        ballast[0] += 1
        return os.getpid(), ballast[0]

    visits = run.map_each(partial(work, [0, bytes(2**20)]), range(40))
    assert len({pid for pid, _ in visits}) == [count for _, count in visits].count(1) == 2


@pytest.mark.parametrize("name", ["grid.tif", "grid.zarr", "points.zarr"])
def test_no_job_carries_the_observations(cluster, inputs, name, monkeypatch):
    jobs, pack = [], remote.pack
    monkeypatch.setattr(remote, "pack", lambda work: jobs.append(pack(work)) or jobs[-1])
    fit = sn.fit(inputs / name)
    assert 0 < max(len(job.payload) for job in jobs) < fit.n


def test_no_port_opens_without_a_cluster(inputs):
    def ports():
        return {link.laddr for link in psutil.Process().net_connections() if link.status == "LISTEN"}

    before, seen = ports(), []
    with progress.listening(lambda _, done, total: done == 1 and seen.append(ports())):
        sn.fit(inputs / "grid.zarr")
    assert seen and all(now <= before for now in seen)
