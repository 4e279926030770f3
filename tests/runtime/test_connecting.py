"""Starting a cluster, and joining one that is not as it should be."""

import asyncio
import json
import logging
import operator
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from distributed.process import AsyncProcess

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.errors import InputError, RunError
from snnpl_dask.runtime import portable, remote, run
from snnpl_dask.runtime.cluster import ClusterOptions, connected


@pytest.fixture
def empty():
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster


@contextmanager
def process(*arguments, **options):
    with subprocess.Popen([sys.executable, *arguments], **options) as started:
        try:
            yield started
        finally:
            started.kill()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(
            ({"workers": 1, "memory_limit": size}, "at least 512MiB")
            for size in ("sort_keys", "2", 0.5, "-1GiB", "", True, [])
        ),
        *(
            ({"scheduler": address}, "an address such as")
            for address in ("", "host", "tcp://host:99999", 8786)
        ),
        ({"memory_limit": "2GiB"}, "give --workers too"),
        ({"workers": 0}, "whole number"),
        ({"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(InputError, match=cause):
        ClusterOptions(**options)


def test_local_workers_listen_on_loopback_spill_and_end():
    def listening(processes):
        return {
            link.laddr for each in processes for link in each.net_connections() if link.status == "LISTEN"
        }

    driver, environment = psutil.Process(), dict(os.environ)
    before = listening([driver])
    with connected(ClusterOptions(workers=1, memory_limit="1GiB")):
        (worker,) = map(psutil.Process, run.active_client().run(os.getpid).values())
        assert {address.ip for address in listening([driver, worker]) - before} == {"127.0.0.1"}
        held = run.Held(lambda item: [np.full(2**20, float(item))], range(136))  # 1,088 MiB
        assert held.map_reduce(lambda part: part[0].mean()) == sum(range(136))
        assert worker.is_running()
    assert not worker.is_running() and listening([driver]) <= before
    assert run.active_client() is None and dict(os.environ) == environment


def test_local_workers_that_are_slow_to_die_end_without_an_error(monkeypatch):
    """On a busy machine a worker gets no turn to stop, and then takes long to die."""
    kill = AsyncProcess.kill

    def late(process):
        asyncio.get_running_loop().call_later(1.5, kill, process)

    def linger():
        threading.Thread(target=time.sleep, args=[60], daemon=False).start()
        return os.getpid()

    monkeypatch.setattr(AsyncProcess, "kill", late)
    with connected(ClusterOptions(workers=2)):
        workers = [psutil.Process(pid) for pid in run.active_client().run(linger).values()]
    assert [worker.is_running() for worker in workers] == [False, False]


def test_a_script_needs_no_main_guard(inputs, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"import snnpl_dask as sn\nprint(sn.open({str(inputs / 'grid.tif')!r}, workers=1).n)\n")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert (done.stdout, done.stderr) == (f"{sn.open(inputs / 'grid.tif').n}\n", "")


def test_an_unreachable_scheduler(inputs, capsys):
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.5s"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert main(["fit", str(inputs / "grid.zarr"), "--scheduler", address]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"No Dask scheduler answers at {address}" in line


def test_a_cluster_without_workers(empty, inputs):
    with dask.config.set({remote.WORKER_WAIT: "0.1s"}), pytest.raises(RunError, match="has no worker"):
        sn.fit(inputs / "grid.zarr", scheduler=empty.scheduler_address)


def test_a_scheduler_that_dies(tmp_path, monkeypatch, caplog):
    file = tmp_path / "scheduler.json"
    places = ["--host=127.0.0.1", "--port=0", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={file}"]
    with process("-m", "distributed.cli.dask_scheduler", "--no-dashboard", *places) as scheduler:
        while not (file.exists() and file.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        options = ClusterOptions(scheduler=json.loads(file.read_text())["address"])
        monkeypatch.setattr(logging.getLogger("distributed"), "handlers", [caplog.handler])
        with pytest.raises(RunError, match="connection to the Dask scheduler was lost"), connected(options):
            threading.Timer(0.5, scheduler.kill).start()
            run.map_each(abs, range(5))
    assert not [record for record in caplog.records if record.name == "distributed.client"]


# What a worker does before it starts, and what is then said of it.
MISFITS = {
    "no package": ("sys.modules['snnpl_dask'] = None", "does not have snnpl-dask"),
    "old package": (
        "import snnpl_dask.version as v; v.VERSION = '0.0.1'; sys.modules['snnpl_dask.runtime'] = None",
        "has snnpl-dask 0.0.1",
    ),
    "other version": ("import snnpl_dask.version as v; v.VERSION = '9.9.9'", "has snnpl-dask 9.9.9"),
    "other Python": (
        "import distributed.versions as v, snnpl_dask.runtime.portable as p; p.PYTHON = '3.99';"
        "host = v.get_system_info() | {'python': '3.99.0.final.0'}; v.get_system_info = lambda: host",
        "runs Python 3.99",
    ),
}


def worker(cluster, prelude="pass"):
    code = f"import sys; {prelude}; from distributed.cli.dask_worker import main; main()"
    options = ["--no-nanny", "--no-dashboard", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    return process("-c", code, cluster.scheduler_address, "--nthreads=1", *options)


class Fatal:
    """Ends any other process that unpickles it, as the bytecode of another Python may."""

    def __reduce__(self):
        return exec, (f"import os; os.getpid() == {os.getpid()} or os._exit(1)",)


@pytest.mark.parametrize("misfit", MISFITS)
def test_a_worker_that_joins_an_empty_cluster_is_checked_and_unharmed(empty, misfit):
    prelude, cause = MISFITS[misfit]
    message = f"The worker tcp://127.0.0.1:.* {cause}"
    with ExitStack() as stack, Client(empty) as client:
        remote.on_every_worker(client, int)  # the cluster is checked while it has no worker
        started = stack.enter_context(worker(empty, prelude))
        with pytest.raises(RunError, match=message):
            run.map_reduce(partial(max, Fatal()), [Fatal()] * 3)
        with Client(empty), pytest.raises(RunError, match=message):  # now it is there from the start
            run.map_each(abs, [Fatal()])
        assert list(client.run(os.getpid).values()) == [started.pid]


def test_a_worker_that_joins_running_work_is_checked(empty):
    prelude, cause = MISFITS["no package"]
    with ExitStack() as stack, worker(empty), Client(empty), pytest.raises(RunError, match=cause):
        run.map_stream(
            lambda item: time.sleep(1),
            range(100),
            lambda position, _: position == 0 and stack.enter_context(worker(empty, prelude)),
        )


def test_a_task_checks_the_version_itself(cluster, monkeypatch):
    monkeypatch.setattr(portable, "VERSION", "0.0.1")
    with pytest.raises(RunError, match=r"this process has 0\.0\.1"):
        run.map_each(abs, range(3))


def test_a_scheduler_on_another_python_is_sent_nothing(empty, monkeypatch):
    own = empty.scheduler.handlers["versions"]

    def of_another_python(**keywords):
        versions = own(**keywords)
        return versions | {"host": versions["host"] | {"python": "3.99.0.final.0"}}

    monkeypatch.setitem(empty.scheduler.handlers, "versions", of_another_python)
    monkeypatch.delitem(empty.scheduler.handlers, "run_function")
    with (
        connected(ClusterOptions(scheduler=empty.scheduler_address)),
        pytest.raises(RunError, match=r"Python 3\.99"),
    ):
        run.map_each(abs, [1])


def test_an_asynchronous_client_is_refused_on_its_loop_and_serves_a_thread(two_workers):
    async def session():
        async with Client(two_workers.scheduler_address, asynchronous=True):
            with pytest.raises(InputError, match="asynchronous"):
                run.map_each(abs, [-1])
            return await asyncio.to_thread(run.map_each, operator.call, [os.getpid])

    assert asyncio.run(session()) != [os.getpid()]
