"""Map a function of one tile with Dask, and reduce the results in a fixed tree.

The function travels once, as a node of its own, so a task carries only its tile's number.
An active `distributed.Client` runs the graph; otherwise Dask's threads do and no port opens.
"""

import operator
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import dask
import dask.local
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import DataNode

from snnpl_dask.tiles import progress
from snnpl_dask.tiles.tasks import Graph, Job, add_tree, map_graph, on_worker, one_blas_thread

__all__ = [
    "Held",
    "active_client",
    "map_each",
    "map_local",
    "map_reduce",
    "map_stream",
    "one_blas_thread",
    "thread_count",
]

Item = TypeVar("Item")
Result = TypeVar("Result")

_SMALL_JOB_BYTES = 2**20


def thread_count() -> int:
    return 1 if on_worker() else int(dask.config.get("num_workers", None) or CPU_COUNT)


def active_client() -> Any:
    """The current `distributed.Client`, or None. It never imports `distributed` itself."""
    if "distributed" not in sys.modules or on_worker():
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def map_each(work: Callable[[Item], Result], items: Iterable[Item], stage: str | None = None) -> list[Result]:
    """`work(item)` for each item. The results come to the driver, so keep them small."""
    return _Map(work, items, active_client()).each(stage)


def map_local(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The same on this process's threads, for arrays that are here already."""
    return _Map(work, items, None).each(None)


def map_stream(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    receive: Callable[[int, Result], None],
    stage: str | None = None,
) -> None:
    """Call `receive(position, result)` in this thread as items finish, in any order. Nothing is kept."""
    _Map(work, items, active_client()).stream(receive, stage)


def map_reduce(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    combine: Callable[[Result, Result], Result] = operator.add,
    stage: str | None = None,
) -> Result:
    return _Map(work, items, active_client()).total(combine, stage)


class Held(Generic[Item]):
    """The results of a map, left on the workers to be visited many times.

    Dask spills them when memory is short, and recomputes those that a lost worker held.
    """

    def __init__(self, work: Callable[[Any], Item], items: Iterable[Any], stage: str | None = None) -> None:
        self._client = active_client()
        self._parts = _Map(work, items, self._client).hold(stage)

    def map_reduce(
        self,
        work: Callable[[Item], Result],
        combine: Callable[[Result, Result], Result] = operator.add,
        stage: str | None = None,
    ) -> Result:
        return _Map(work, self._parts, self._client, held=True).total(combine, stage)


class _Map:
    """The graph of one map, to be computed once."""

    def __init__(
        self, work: Callable[[Any], Any], items: Iterable[Any], client: Any, held: bool = False
    ) -> None:
        self._client = client
        arguments = [item if held and client else DataNode(None, item) for item in items]
        # Dask learns how long tasks take by their name.
        name = getattr(getattr(work, "func", work), "__name__", "tile").strip("_<>")
        if client is None:
            self._graph, self._keys = map_graph(Job(work), arguments, name)
            return
        from snnpl_dask.tiles import remote

        # A shared node draws tasks to its worker: away from held parts, and all of them when they are few.
        job = remote.pack(work)
        inline = len(job.payload) * (1 if held else len(arguments)) < _SMALL_JOB_BYTES
        self._graph, self._keys = map_graph(job, arguments, name, inline)

    def each(self, stage: str | None) -> list[Any]:
        results = [None] * len(self._keys)
        self.stream(results.__setitem__, stage)
        return results

    def stream(self, receive: Callable[[int, Any], None], stage: str | None) -> None:
        self._compute(self._keys, receive, stage)

    def total(self, combine: Callable[[Any, Any], Any], stage: str | None) -> Any:
        results = [None]
        self._compute([add_tree(self._graph, self._keys, combine)], results.__setitem__, stage)
        return results[0]

    def hold(self, stage: str | None) -> list[Any]:
        if self._client is None:
            return self.each(stage)
        from snnpl_dask.tiles import remote

        progress.report(stage, 0, len(self._keys))
        return remote.hold(self._client, self._graph, self._keys, stage)

    def _compute(self, wanted: list[Any], receive: Callable[[int, Any], None], stage: str | None) -> None:
        if not wanted:
            return
        progress.report(stage, 0, len(self._keys))
        if self._client is None:
            _compute_here(self._graph, wanted, self._keys, stage, receive)
            return
        from snnpl_dask.tiles import remote

        remote.compute(self._client, self._graph, wanted, self._keys, stage, receive)


def _compute_here(
    graph: Graph,
    wanted: Sequence[Any],
    tiles: Sequence[Any],
    stage: str | None,
    receive: Callable[[int, Any], None],
) -> None:
    places, pending = {key: number for number, key in enumerate(wanted)}, set(tiles)

    def finish(key: Any, result: Any, _graph: Any, state: dict[str, Any], _thread: Any) -> None:
        if key in places:
            receive(places[key], result)
            state["cache"][key] = None  # Dask would keep it until the end
        if key in pending:
            pending.remove(key)
            progress.report(stage, len(tiles) - len(pending), len(tiles))

    callbacks = [(None, None, None, finish, None)]
    with one_blas_thread():
        if on_worker():
            dask.local.get_sync(graph, list(wanted), callbacks=callbacks)
        else:
            dask.threaded.get(graph, list(wanted), num_workers=thread_count(), callbacks=callbacks)
