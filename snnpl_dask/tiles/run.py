"""Map a function of one tile with Dask, and reduce the results in a fixed tree.

The function travels once, as a node of its own, so a task carries only its tile's number.
An active `distributed.Client` runs the graph; otherwise Dask's threads do and no port opens.
"""

import operator
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, reduce
from typing import Any, Generic, TypeVar

import dask
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from snnpl_dask.tiles import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_FAN_IN = 8


def thread_count() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def active_client() -> Any:
    """The current `distributed.Client`, or None. It never imports `distributed` itself."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def map_each(work: Callable[[Item], Result], items: Iterable[Item], stage: str | None = None) -> list[Result]:
    """`work(item)` for each item. The results come to the driver, so keep them small."""
    graph, keys = _map_graph(work, items)
    return _compute(graph, keys, keys, stage, active_client())


def map_local(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The same on this process's threads, for arrays that are here already."""
    graph, keys = _map_graph(work, items)
    return _compute(graph, keys, keys, None, None)


def map_reduce(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    combine: Callable[[Result, Result], Result] = operator.add,
    stage: str | None = None,
) -> Result:
    graph, keys = _map_graph(work, items)
    return _compute(graph, [_add_tree(graph, keys, combine)], keys, stage, active_client())[0]


class Held(Generic[Item]):
    """The results of a map, left on the workers to be visited many times.

    Dask spills them when memory is short, and recomputes those that a lost worker held.
    """

    def __init__(self, work: Callable[[Any], Item], items: Iterable[Any], stage: str | None = None) -> None:
        self._client = active_client()
        graph, keys = _map_graph(work, items)
        if self._client is None:
            self._parts = _compute(graph, keys, keys, stage, None)
        else:
            self._parts = self._client.get(graph, keys, sync=False)
            _wait(self._parts, stage)

    def map_reduce(
        self,
        work: Callable[[Item], Result],
        combine: Callable[[Result, Result], Result] = operator.add,
        stage: str | None = None,
    ) -> Result:
        graph, keys = _map_graph(work, self._parts, futures=self._client is not None)
        return _compute(graph, [_add_tree(graph, keys, combine)], keys, stage, self._client)[0]


class _Job:
    """Opaque to Dask, which would otherwise search the function's arguments for keys."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        self.work = work


def _run(job: _Job, item: Any) -> Any:
    return job.work(item)


def _fold(combine: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(combine, parts)


def _map_graph(
    work: Callable[[Any], Any], items: Iterable[Any], futures: bool = False
) -> tuple[dict[Any, Any], list[Any]]:
    token = uuid.uuid4().hex
    job = f"job-{token}"
    graph: dict[Any, Any] = {job: DataNode(job, _Job(work))}
    keys = []
    for number, item in enumerate(items):
        key = (f"tile-{token}", number)
        graph[key] = Task(key, _run, TaskRef(job), item if futures else DataNode(None, item))
        keys.append(key)
    return graph, keys


def _add_tree(graph: dict[Any, Any], keys: Sequence[Any], combine: Callable[[Any, Any], Any]) -> Any:
    name = f"reduce-{uuid.uuid4().hex}"
    while len(keys) > 1:
        groups = [keys[start : start + _FAN_IN] for start in range(0, len(keys), _FAN_IN)]
        keys = [(name, len(graph) + number) for number in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            graph[key] = Task(key, _fold, combine, *map(TaskRef, group))
    return keys[0]


def _compute(
    graph: dict[Any, Any], wanted: list[Any], tiles: list[Any], stage: str | None, client: Any
) -> list[Any]:
    if not wanted:
        return []
    progress.report(stage, 0, len(tiles))
    if client is not None:
        futures = client.get(graph, wanted, sync=False)
        _wait(futures, stage)
        return list(client.gather(futures))
    pending = set(tiles)

    def count(key: Any, *_: Any) -> None:
        pending.discard(key)
        progress.report(stage, len(tiles) - len(pending), len(tiles))

    with one_blas_thread():
        callbacks = [(None, None, None, count, None)]
        return list(dask.threaded.get(graph, wanted, num_workers=thread_count(), callbacks=callbacks))


def _wait(futures: list[Any], stage: str | None) -> None:
    from distributed import as_completed

    for done, future in enumerate(as_completed(futures), start=1):
        if future.status == "error":
            future.result()
        progress.report(stage, done, len(futures))


@cache
def _thread_pools(scipy_loaded: bool) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is redone only once SciPy has brought its own BLAS."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads would multiply with Dask's."""
    with _thread_pools("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
        yield
