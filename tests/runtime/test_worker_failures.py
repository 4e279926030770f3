"""Workers that die, cannot write or cannot read, on a cluster that these tests may damage."""

import os
import resource
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import dask
import pytest
import xarray as xr
from distributed import Client, WorkerPlugin

import snnpl_dask as sn
from snnpl_dask.errors import InputError, RunError
from snnpl_dask.runtime import progress, run
from snnpl_dask.runtime.local_cluster import local_cluster
from tests.support.processes import sort_on_disk


@pytest.fixture(scope="module")
def address():
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}), local_cluster(2, 2**31) as cluster:
        yield cluster.scheduler_address


@contextmanager
def joined(address):
    with Client(address) as client:
        client.wait_for_workers(2, timeout=120)
        yield client


def doom(client, tmp_path):
    """The first worker to start a third task from now is killed, with the results that it holds."""

    class Doom(WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing"
            if self.started == 3:
                try:
                    (tmp_path / "killed").touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    client.register_plugin(Doom(), name="doom")


@contextmanager
def losing_a_worker(address, tmp_path, stage):
    with joined(address) as client:
        before = set(client.nthreads())
        with progress.listening(lambda now, done, _: (now, done) == (stage, 0) and doom(client, tmp_path)):
            yield client
        assert len(before - set(client.nthreads())) == 1


@pytest.mark.parametrize(
    ("name", "stage"), [("grid.tif", "Writing tiles"), ("points.parquet", "Sorting rows")]
)
def test_a_worker_killed_during_ingest(address, inputs, tmp_path, monkeypatch, name, stage):
    sort_on_disk(monkeypatch.setattr)
    sn.ingest(inputs / name, tmp_path / "calm.zarr", tile_size=400)
    with losing_a_worker(address, tmp_path, stage):
        sn.ingest(inputs / name, tmp_path / "store.zarr", tile_size=400)
    calm, store = (sn.open(tmp_path / each) for each in ("calm.zarr", "store.zarr"))
    assert store.summary.checksum == calm.summary.checksum == sn.open(inputs / name).summary.checksum


def test_a_worker_killed_while_finding_neighbours(address, inputs, tmp_path):
    with losing_a_worker(address, tmp_path, "Finding neighbours"):
        fit = sn.fit(inputs / "grid.zarr")
    calm = sn.load(inputs / "model.json")
    assert (fit.params, fit.loglik, fit.pairs) == (calm.params, calm.loglik, calm.pairs)


def test_a_worker_killed_with_its_pairs_during_optimisation(address, inputs, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "snnpl_dask.estimate.pairwise.raw._GUIDE_PAIRS", 1000
    )  # so that they stay on the workers
    options = {"marginal": "tukey-h", "fix": {"smoothness": 0.5}, "tile_size": 2500}
    calm, visits, visit = sn.fit(inputs / "grid.tif", **options), [], run.Held.map_reduce

    def counted(*arguments):
        visits.append(None)
        if len(visits) == 4:
            progress.report("A later iteration", 0)
        return visit(*arguments)

    monkeypatch.setattr(run.Held, "map_reduce", counted)
    with losing_a_worker(address, tmp_path, "A later iteration"):
        fit = sn.fit(inputs / "grid.tif", **options)
    assert (fit.params, fit.loglik, fit.pairs) == (calm.params, calm.loglik, calm.pairs)


def test_a_worker_killed_during_prediction(address, inputs, tmp_path):
    options = {"like": inputs / "grid.tif", "krige_neighbors": 8, "tile_size": 1600}
    with losing_a_worker(address, tmp_path, "Predicting"):
        sn.predict(inputs / "model.json", output=tmp_path / "map.zarr", **options)
    calm, written = sn.predict(inputs / "model.json", **options), xr.open_zarr(tmp_path / "map.zarr")
    for name in ("prediction", "variance"):
        assert (written[name].values == calm[name].values).all()


def test_a_task_that_kills_every_worker(address):
    with joined(address), pytest.raises(RunError, match=r"2 workers died .* --memory-limit"):
        run.map_each(lambda _: os.kill(os.getpid(), signal.SIGKILL), [0])


def test_a_full_disk(address, inputs, tmp_path):
    def allow(size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

    with joined(address) as client:
        client.run(allow, 100)
        try:
            with pytest.raises(RunError, match="the disk is full"):
                sn.ingest(inputs / "grid.tif", tmp_path / "store.zarr", tile_size=400)
        finally:
            client.run(allow, resource.getrlimit(resource.RLIMIT_FSIZE)[0])
        assert not (tmp_path / "store.zarr").exists()
        sn.ingest(inputs / "grid.tif", tmp_path / "store.zarr", tile_size=400)
    assert sn.fit(tmp_path / "store.zarr").params == sn.load(inputs / "model.json").params


@pytest.mark.parametrize("name", ["grid.zarr", "points.zarr"])
@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_a_damaged_chunk(address, inputs, tmp_path, name, damage):
    chunk = shutil.copytree(inputs / name, tmp_path / name) / "value" / "c" / "5" / "0"
    chunk.unlink() if damage == "missing" else chunk.write_bytes(chunk.read_bytes()[:-4] + b"oops")
    with pytest.raises(InputError, match=f"value/c/5/0 of .* is {damage}"):
        sn.fit(tmp_path / name, scheduler=address)


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs a path that differs by process")
@pytest.mark.parametrize("name", ["grid.zarr", "grid.tif", "points.parquet"])
def test_workers_that_cannot_see_the_input(address, inputs, monkeypatch, name):
    sort_on_disk(monkeypatch.setattr)
    with joined(address), monkeypatch.context() as patch:
        patch.chdir(inputs)
        with pytest.raises(RunError, match=f"A worker cannot see .*{name}"):
            sn.fit(f"/proc/self/cwd/{name}")
