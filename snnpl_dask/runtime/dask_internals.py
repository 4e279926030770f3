"""Every use of a part of Dask that is not documented, so that an upgrade breaks in one place."""

import asyncio
import concurrent.futures
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

import dask
import dask.local
import dask.threaded

PAGES = "snnpl-pages"  # a key in the scheduler's metadata
_CLOSE_SECONDS = 600.0


def run_graph(
    graph: dict[Any, Any],
    keys: list[Any],
    threads: int | None,
    keep: Callable[[Any, Any], bool] | None = None,
) -> Any:
    """Run on threads, or with None on this one. `keep(key, result)` sees each result, and may have it dropped."""

    def finish(key: Any, result: Any, _graph: Any, state: dict[str, Any], _thread: Any) -> None:
        if keep is not None and not keep(key, result):
            state["cache"][key] = None

    callbacks = [(None, None, None, finish, None)]
    if threads is None:
        return dask.local.get_sync(graph, keys, callbacks=callbacks)
    return dask.threaded.get(graph, keys, num_workers=threads, callbacks=callbacks)


def is_default(setting: str) -> bool:
    value = dask.config.get(setting)
    return any(value == dask.config.get(setting, None, config=dict(each)) for each in dask.config.defaults)


def on_loop_of(client: Any, coroutine: Coroutine[Any, Any, Any]) -> "concurrent.futures.Future[Any]":
    return asyncio.run_coroutine_threadsafe(coroutine, client.loop.asyncio_loop)


def count_workers(dask_scheduler: Any) -> tuple[int, int]:
    """To run on the scheduler: the workers that take tasks, and all of them."""
    return len(dask_scheduler.running), len(dask_scheduler.workers)


def worker_versions(dask_scheduler: Any) -> dict[str, dict[str, Any]]:
    """To run on the scheduler: by address, what each worker said of its host as it joined."""
    return {at: {"host": each.versions.get("host", {})} for at, each in dask_scheduler.workers.items()}


async def close_nannies(nannies: Iterable[Any], patience: float) -> None:
    """Ask each worker process to end, and kill those that have not within `patience` seconds."""

    async def close(nanny: Any) -> None:
        # Dask's timeout also bounds its wait for a killed process, so a short one fails on a busy machine.
        worker, closing = nanny.process, asyncio.ensure_future(nanny.close(timeout=_CLOSE_SECONDS))
        while not (await asyncio.wait([closing], timeout=patience))[0]:
            if worker is not None and worker.status.name == "stopping":  # one that is starting must finish
                worker.process.kill()
                break
        await closing

    await asyncio.gather(*map(close, nannies))


def no_worker_error() -> type[Exception]:
    from distributed.scheduler import NoWorkerError

    return NoWorkerError


def keep_pages(
    client: str, name: str, pages: dict[str, bytes], in_use: list[str], dask_scheduler: Any = None
) -> None:
    """To run on the scheduler. It also drops the pages that this client no longer uses, and those of lost clients."""
    kept = dask_scheduler.task_metadata.setdefault(PAGES, {})
    for lost in kept.keys() - dask_scheduler.clients.keys():
        del kept[lost]
    kept[client] = {key: each for key, each in kept.get(client, {}).items() if key in in_use} | {name: pages}
