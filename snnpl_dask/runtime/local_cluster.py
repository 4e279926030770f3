"""Worker processes on this machine, on loopback only, that end with the call that started them."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker

import dask
from distributed import LocalCluster, Security

from snnpl_dask.errors import RunError
from snnpl_dask.runtime import dask_internals

_SETTINGS = {
    # A paused worker with nothing to spill waits for ever. One that is ended gives an error.
    "distributed.worker.memory.pause": False,
    # Libraries and caches take about 0.5 GiB that Dask does not count, so results spill early.
    "distributed.worker.memory.target": 0.35,
    # The scheduler and the nannies share the workers' cores, so they watch less often.
    "distributed.worker.memory.monitor-interval": "250ms",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    # Dask would give up for good on a worker that is not back 15 s after it died.
    "distributed.deploy.lost-worker-timeout": "24h",
    "distributed.scheduler.work-stealing-interval": "200ms",
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
# Dask's own setting hands every freed array back to the system, and each tile then faults its pages in again.
# In one arena, what the threads that decode have freed serves the thread that computes.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**25, "MALLOC_ARENA_MAX": 1}
_SPAWN_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"


@contextmanager
def local_cluster(workers: int, memory_limit: int | None) -> Iterator[LocalCluster]:
    environment = dask.config.get(_SPAWN_ENVIRONMENT) | _ALLOCATOR
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS | {_SPAWN_ENVIRONMENT: environment}))
        stack.enter_context(_restoring([*environment, "PYTHONHASHSEED", "DASK_PARENT", "__DASK_PARENT_PID"]))
        stack.enter_context(_main_not_imported())
        with _signals_deferred(), _interrupts_held():
            cluster = _start(workers, memory_limit)
            stack.callback(_stop, cluster)
        yield cluster


def _start(workers: int, memory_limit: int | None) -> LocalCluster:
    security = Security()
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory_limit or "auto",
            host="127.0.0.1",
            protocol="tls://" if security.require_encryption else "tcp://",
            security=security,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
    except (OSError, RuntimeError) as error:
        raise RunError(f"The local workers did not start: {error.__cause__ or error}") from error


def _stop(cluster: LocalCluster) -> None:
    """Stop the workers at once. Nothing on them is wanted now, and a clean exit would wait for running tasks."""
    cluster.sync(dask_internals.close_nannies, list(cluster.workers.values()), 0.5)
    cluster.close()


@contextmanager
def _restoring(names: list[str]) -> Iterator[None]:
    """Restore some environment variables after the block, since Dask sets its workers' in this process."""
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def _main_not_imported() -> Iterator[None]:
    """Keep new processes from running the user's script again, by giving it the module name __main__."""
    main = sys.modules["__main__"]
    before, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Put off SIGINT and SIGTERM until the block ends, since a cluster that is half started cannot be closed."""
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    caught: list[int] = []
    before = {
        each: signal.signal(each, lambda number, _: caught.append(number))
        for each in signals
        if callable(signal.getsignal(each))
    }
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)
        if caught:
            signal.raise_signal(caught[0])


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Block SIGINT while the workers start.

    Ctrl-C reaches the whole process group. Workers inherit this mask, so only the driver acts on it.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it clears the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
