"""Run a task graph on a cluster, and turn each way that a cluster fails into one message."""

import queue
import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager
from typing import Any, cast

import cloudpickle
import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from snnpl_dask.errors import InputError, RunError, log
from snnpl_dask.numerics import waits
from snnpl_dask.runtime import dask_internals, portable, progress
from snnpl_dask.runtime.tasks import COMPILING, Graph, PackedJob
from snnpl_dask.version import VERSION
from snnpl_dask.wording import opt

WORKER_WAIT = "distributed.scheduler.no-workers-timeout"

_POLL_SECONDS = 1.0
_QUIET_SECONDS = 10.0  # without a worker, before a warning

_checked: "weakref.WeakKeyDictionary[Client, set[str]]" = weakref.WeakKeyDictionary()  # workers' addresses


def pack(work: Callable[[Any], Any]) -> PackedJob:
    return PackedJob(cloudpickle.dumps(work, protocol=5))


def thread_count(client: Client) -> int:
    with _explained(client):
        return sum(client.nthreads().values())


def on_every_worker(client: Client, chore: Callable[[], None]) -> None:
    with _explained(client):
        _check_once(client)
        client.run(chore, on_error="ignore")


def compute(
    client: Client,
    graph: Graph,
    wanted: Sequence[Any],
    tiles: Mapping[Any, int],
    stage: str | None,
    receive: Callable[[int, Any], None],
) -> None:
    """Pass each wanted result to `receive` as it comes. `tiles` counts each task's part in the progress."""
    places, done, total = {key: number for number, key in enumerate(wanted)}, 0, sum(tiles.values())
    with _explained(client):
        futures = _submit(client, graph, [*wanted, *(tiles.keys() - places.keys() if stage else ())])
        try:
            for batch in _as_finished(client, futures):
                ready = [future for future in batch if future.key in places]
                for future, result in zip(ready, _gather(client, ready), strict=True):
                    receive(places[future.key], result)
                for future in batch:
                    done += tiles.get(future.key, 0)
                    future.release()  # so that the cluster drops what has been used
                progress.report(stage, done, total)
        finally:
            for future in futures:
                future.release()


def hold(client: Client, graph: Graph, keys: Sequence[Any], stage: str | None) -> list[Future]:
    """Compute `keys` and leave the results on the workers for as long as the futures live."""
    with _explained(client):
        futures, done = _submit(client, graph, keys), 0
        try:
            for batch in _as_finished(client, futures):
                done += len(batch)
                progress.report(stage, done, len(keys))
        except BaseException:
            for future in futures:
                future.release()
            raise
        return futures


def _submit(client: Client, graph: Graph, keys: Sequence[Any]) -> list[Future]:
    _check_once(client)
    with warnings.catch_warnings():  # data that is only in the driver's memory has no other way to travel
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.get(graph, list(keys), sync=False)


def _check_once(client: Client) -> None:
    """Check a cluster's versions, the first time that its client is used.

    Python is checked before any function is sent, since the bytecode of one version crashes another.
    """
    if client not in _checked:
        _check_python("The scheduler", cast(Any, client.get_versions())["scheduler"])
        portable.check_version("The scheduler", client.run_on_scheduler(_version_finder()), VERSION)
        _check_new_workers(client)
        client.subscribe_topic(COMPILING, lambda event: waits.note_wait(event[1]))


def _check_new_workers(client: Client) -> None:
    known, present = _checked.get(client, set()), client.run_on_scheduler(dask_internals.worker_versions)
    if new := sorted(present.keys() - known):
        for address in new:
            _check_python(f"The worker {address}", present[address])
        for address, version in client.run(_version_finder(), workers=new, on_error="ignore").items():
            portable.check_version(f"The worker {address}", version, VERSION)
    _checked[client] = set(present)


def _check_python(who: str, versions: dict[str, Any]) -> None:
    python = versions.get("host", {}).get("python", portable.PYTHON)
    portable.check_python(who, ".".join(python.split(".")[:2]), portable.PYTHON)


def _version_finder() -> Callable[[], str | None]:
    def installed() -> str | None:  # nested, so that it travels whole to a process that lacks the package
        try:
            from snnpl_dask.version import VERSION
        except ImportError:
            return None
        return VERSION

    return installed


def _as_finished(client: Client, futures: Sequence[Future]) -> Iterator[list[Future]]:
    """Batches of finished futures. The first failure is raised at once."""
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    remaining, watch = len(futures), _Watch(client)
    while remaining:
        try:
            batch = [finished.get(timeout=_POLL_SECONDS)]
        except queue.Empty:
            watch.check()
            continue
        batch += [finished.get() for _ in range(finished.qsize())]
        for future in batch:
            if future.status == "error":
                _check_new_workers(client)  # one that has just joined may be the cause
            if future.status in ("error", "cancelled"):
                future.result()
        remaining -= len(batch)
        yield batch


def _gather(client: Any, futures: list[Future]) -> list[Any]:
    """Fetch results while watching the workers, since one may be lost with its worker before it is fetched."""
    if not futures:
        return []

    async def fetch() -> list[Any]:
        return await client.gather(futures, asynchronous=True)

    answer, watch = dask_internals.on_loop_of(client, fetch()), _Watch(client)
    while not wait([answer], _POLL_SECONDS).done:
        watch.check()
    return answer.result()


class _Watch:
    """Watches a cluster for states in which it would never finish.

    Dask waits for ever, in silence, when every worker is gone or paused, or one cannot unpickle its input.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._warned = client, False
        self._since: float | None = None

    def check(self) -> None:
        if self._client.status != "running":
            raise CommClosedError
        _check_new_workers(self._client)
        running, present = self._client.run_on_scheduler(dask_internals.count_workers)
        if running:
            self._since = None
            return
        self._since = self._since or time.monotonic()
        waited, limit = time.monotonic() - self._since, parse_timedelta(dask.config.get(WORKER_WAIT, None))
        if limit is not None and waited > limit:
            raise _no_worker(present)
        if waited > _QUIET_SECONDS and not self._warned:
            self._warned = True
            log.warning(
                "Waiting for a worker: %s.", "all are short of memory" if present else "there is none"
            )


def _no_worker(present: int) -> RunError:
    if present:
        return RunError(
            "Every worker has paused for lack of memory. "
            f"Give them more, or use a smaller {opt('tile_size')}."
        )
    return RunError(
        "The cluster has no worker. Start some, or wait longer for them with "
        "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT=30m."
    )


@contextmanager
def _explained(client: Client) -> Iterator[None]:
    if client.asynchronous:
        raise InputError(
            "The active Dask client is asynchronous, and this call would block its event loop. "
            "Make the call in a thread, as in `await asyncio.to_thread(sn.fit, data)`, or use an ordinary Client."
        )
    try:
        yield
    except KilledWorker as error:
        raise RunError(
            f"{error.allowed_failures + 1} workers died on the same task, most likely for lack of memory. "
            f"Raise {opt('memory_limit')}, or use a smaller {opt('tile_size')}. "
            "On a cluster of your own, read the workers' logs."
        ) from None
    except dask_internals.no_worker_error():
        raise _no_worker(0) from None
    except Exception as error:
        if isinstance(error, CommClosedError | CancelledError) or client.status != "running":
            raise RunError(
                "The connection to the Dask scheduler was lost. When it is back, run the same command again."
            ) from None
        raise
