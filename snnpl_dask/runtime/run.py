"""Map a function of one tile with Dask, and reduce the results in a fixed tree.

The function travels once, as a node of its own, so a task carries only its tile's number.
An active `distributed.Client` runs the graph; otherwise Dask's threads do and no port opens.
"""

import operator
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import dask
from dask.system import CPU_COUNT

from snnpl_dask.runtime import batches, dask_internals, pages, portable, progress
from snnpl_dask.runtime.tasks import (
    FAN_IN,
    Graph,
    RunningTotal,
    add_tree,
    cluster_graph,
    largest_power,
    local_graph,
    on_worker,
    one_blas_thread,
    tree_total,
)
from snnpl_dask.wording import in_this_wording

__all__ = [
    "Held",
    "active_client",
    "in_groups",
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
_FEWEST_GROUPS = 1024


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
    """`map_each` on this process's threads, for arrays that are here already."""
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


def in_groups(
    work: Callable[[Item], Result], items: Sequence[Item]
) -> tuple[Callable[[Any], Result], Sequence[Any]]:
    """Regroup a sum of very many results into fewer, the same bit for bit, for a driver that must see each."""
    size = largest_power(FAN_IN, len(items) / _FEWEST_GROUPS)
    if size == 1:
        return work, items
    return partial(tree_total, work, operator.add), [
        items[at : at + size] for at in range(0, len(items), size)
    ]


class Held(Generic[Item]):
    """The results of a map, left on the workers to be visited many times.

    Dask spills them when memory is short, and recomputes those that a lost worker held.
    """

    def __init__(self, work: Callable[[Any], Item], items: Iterable[Any], stage: str | None = None) -> None:
        self._client, self._work = active_client(), work  # a lost part needs the pages of its work
        self._parts = _Map(work, items, self._client).hold(stage)

    def map_reduce(
        self,
        work: Callable[[Item], Result],
        combine: Callable[[Result, Result], Result] = operator.add,
        stage: str | None = None,
    ) -> Result:
        return _Map(work, self._parts, self._client, held=True).total(combine, stage)


class _Map:
    """One map, to be computed once."""

    def __init__(
        self, work: Callable[[Any], Any], items: Iterable[Any], client: Any, held: bool = False
    ) -> None:
        self._work, self._client, self._held = work, client, held
        self._items: Sequence[Any] = items if isinstance(items, range) else list(items)
        # Dask learns how long tasks take by their name.
        self._name = getattr(getattr(work, "func", work), "__name__", "tile").strip("_<>")

    def each(self, stage: str | None) -> list[Any]:
        results = [None] * len(self._items)
        self.stream(results.__setitem__, stage)
        return results

    def stream(self, receive: Callable[[int, Any], None], stage: str | None) -> None:
        def receive_batch(number: int, results: list[Any]) -> None:
            for position, result in enumerate(results, start=number * size):
                receive(position, result)

        size = self._batch_size(kept=True)
        graph, tiles = self._graph(partial(_each_of, self._work) if size > 1 else self._work, size)
        self._compute(graph, list(tiles), tiles, stage, receive_batch if size > 1 else receive)

    def total(self, combine: Callable[[Any, Any], Any], stage: str | None) -> Any:
        if self._client is None:  # with the tree in its graph, Dask would take the tiles out of order
            running = RunningTotal(len(self._items), combine)
            self.stream(running.add, stage)
            return running.result
        size, results = self._batch_size(kept=False), [None]
        # A batch gives whole branches of the tree, so its size does not change the total.
        work = partial(_branches, self._work, combine, largest_power(FAN_IN, size))
        graph, tiles = self._graph(work if size > 1 else self._work, size)
        self._compute(
            graph, [add_tree(graph, list(tiles), combine, size > 1)], tiles, stage, results.__setitem__
        )
        return results[0]

    def hold(self, stage: str | None) -> list[Any]:
        if self._client is None:
            return self.each(stage)
        from snnpl_dask.runtime import remote

        graph, tiles = self._graph(self._work, 1)
        progress.report(stage, 0, len(tiles))
        return remote.hold(self._client, graph, list(tiles), stage)

    def _batch_size(self, kept: bool) -> int:
        """How many items a task takes. With `kept`, all their results travel."""
        if self._client is None or self._held or len(self._items) < batches.FEWEST_ITEMS:
            return 1
        from snnpl_dask.runtime import remote

        def probe(samples: list[Sequence[Any]]) -> list[batches.Cost]:
            return _Map(partial(batches.cost_of, self._work), samples, self._client).each(None)

        return batches.size(self._items, remote.thread_count(self._client), kept, probe)

    def _graph(self, work: Callable[[Any], Any], size: int) -> tuple[Graph, dict[Any, int]]:
        """The graph, and how many items each of its tasks takes."""
        work, items = in_this_wording(work), self._items
        if size > 1:
            items = [items[start : start + size] for start in range(0, len(items), size)]
        if self._client is None:
            graph, keys = local_graph(work, items, self._name)
        else:
            from snnpl_dask.runtime import remote

            with pages.publishing(self._client):
                job = remote.pack(work)
            arguments = items if self._held else [portable.value(item) for item in items]
            # A shared node draws tasks to its worker: away from held parts, and all of them when they are few.
            inline = len(job.payload) * (1 if self._held else len(arguments)) < _SMALL_JOB_BYTES
            graph, keys = cluster_graph(job, arguments, self._name, inline)
        return graph, {key: min(size, len(self._items) - at * size) for at, key in enumerate(keys)}

    def _compute(
        self,
        graph: Graph,
        wanted: list[Any],
        tiles: dict[Any, int],
        stage: str | None,
        receive: Callable[[int, Any], None],
    ) -> None:
        if not wanted:
            return
        progress.report(stage, 0, len(self._items))
        if self._client is None:
            _compute_here(graph, wanted, list(tiles), stage, receive)
            return
        from snnpl_dask.runtime import remote

        remote.compute(self._client, graph, wanted, tiles, stage, receive)


class _Results(list[Any]):
    """A list of results that Dask sends whole. It would send each entry of a plain list as a part of its own."""


def _each_of(work: Callable[[Any], Any], batch: list[Any]) -> list[Any]:
    return _Results(map(work, batch))


def _branches(
    work: Callable[[Any], Any], combine: Callable[[Any, Any], Any], size: int, batch: Sequence[Any]
) -> list[Any]:
    return [tree_total(work, combine, batch[at : at + size]) for at in range(0, len(batch), size)]


def _compute_here(
    graph: Graph,
    wanted: Sequence[Any],
    tiles: Sequence[Any],
    stage: str | None,
    receive: Callable[[int, Any], None],
) -> None:
    places, pending = {key: number for number, key in enumerate(wanted)}, set(tiles)

    def finish(key: Any, result: Any) -> bool:
        if key in places:
            receive(places[key], result)
        if key in pending:
            pending.remove(key)
            progress.report(stage, len(tiles) - len(pending), len(tiles))
        return key not in places  # Dask would keep it until the end

    with one_blas_thread():
        dask_internals.run_graph(graph, list(wanted), None if on_worker() else thread_count(), finish)
