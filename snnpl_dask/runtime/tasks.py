"""The task graph of a map and its reduction, and what its tasks do where they run."""

import math
import operator
import pickle
import sys
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial, reduce
from itertools import chain
from typing import Any, NamedTuple

from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.numerics import waits
from snnpl_dask.runtime import portable

Graph = dict[Any, Any]

FAN_IN = 8
COMPILING = "snnpl-compiling"  # the topic of those events
_BLAS_USERS = ("numpy", "scipy.linalg", "scipy.special")

_thread = threading.local()


class PackedJob(NamedTuple):
    """A function that is pickled once for all its tasks."""

    payload: bytes


# The function that each loader gave, for as long as this worker holds the loader.
_loaded: "weakref.WeakKeyDictionary[Any, Callable[[Any], Any]]" = weakref.WeakKeyDictionary()


def _run_on_worker(loader: Callable[[], Any], item: Any) -> Any:
    if loader not in _loaded:
        _loaded[loader] = loader()
    _report_compiling()
    _thread.on_worker = True
    try:
        with one_blas_thread():
            return _loaded[loader](item)
    except InputError as error:
        if not isinstance(error.__context__, FileNotFoundError | NotADirectoryError):
            raise
        raise RunError(
            f"A worker cannot see a file that the driver has opened. It reports: {error} Put the file "
            "where every worker finds it under that name: on a shared volume or in object storage."
        ) from None
    finally:
        _thread.on_worker = False


@cache
def _report_compiling() -> None:
    """From now on, tell the clients whenever this process waits for the compiler."""

    def report(seconds: float) -> None:
        with suppress(KeyError, AttributeError, ValueError):  # not in a task
            sys.modules["distributed"].get_worker().log_event(COMPILING, seconds)

    waits.listen(report)


def on_worker() -> bool:
    """Whether this thread runs a cluster's task, and so has one core and must not wait on the cluster."""
    if getattr(_thread, "on_worker", False):
        return True
    with suppress(KeyError, AttributeError, ValueError):  # not imported, or not in a task of the user's own
        return sys.modules["distributed"].get_worker() is not None
    return False


def local_graph(work: Callable[[Any], Any], items: Sequence[Any], name: str) -> tuple[Graph, list[Any]]:
    """A task for each item, to run in this process."""
    graph, shared = _data_node(work)
    keys = _keys(name, len(items))
    for key, item in zip(keys, items, strict=True):
        graph[key] = Task(key, operator.call, shared, DataNode(None, item))
    return graph, keys


def cluster_graph(
    job: PackedJob, arguments: Sequence[Any], name: str, inline: bool
) -> tuple[Graph, list[Any]]:
    """A task for each future or portable value. Unless `inline`, the job is a node of its own, and travels once."""
    loader = partial(pickle.loads, job.payload)
    graph, shared = ({}, loader) if inline else _data_node(loader)
    keys, run = _keys(name, len(arguments)), portable.function(_run_on_worker)
    graph |= {key: portable.task(key, run, shared, each) for key, each in zip(keys, arguments, strict=True)}
    return graph, keys


def _data_node(content: Any) -> tuple[Graph, Any]:
    """A graph of one value, and a reference to it. A task in its place would shuffle the order of the tiles."""
    key = f"job-{uuid.uuid4().hex}"
    return {key: DataNode(key, content)}, TaskRef(key)


def add_tree(
    graph: Graph, keys: Sequence[Any], combine: Callable[[Any, Any], Any], lists: bool = False
) -> Any:
    """Add the tasks that reduce `keys`, and return the key of the total.

    With `lists`, each key gives a list of nodes of the tree: fewer than FAN_IN, and as many for all but the last.
    """
    fold = portable.function(partial(_fold_lists if lists else _fold, combine))
    while len(keys) > 1:
        groups = [keys[start : start + FAN_IN] for start in range(0, len(keys), FAN_IN)]
        keys = _keys("reduce", len(groups))
        for key, group in zip(keys, groups, strict=True):
            graph[key] = portable.task(key, fold, *map(TaskRef, group))
    if not lists:
        return keys[0]
    (total,) = _keys("reduce", 1)
    graph[total] = portable.task(total, portable.function(partial(reduce, combine)), TaskRef(keys[0]))
    return total


def tree_total(work: Callable[[Any], Any], combine: Callable[[Any, Any], Any], items: Sequence[Any]) -> Any:
    """The total that the tree of `add_tree` gives, in one task."""
    if len(items) == 1:
        return work(items[0])
    size = largest_power(FAN_IN, len(items) - 1)
    return reduce(
        combine, (tree_total(work, combine, items[at : at + size]) for at in range(0, len(items), size))
    )


def largest_power(base: int, most: float) -> int:
    """The greatest power of `base` that is at most `most`, or else 1."""
    power = 1
    while power * base <= most:
        power *= base
    return power


def _keys(name: str, count: int) -> list[Any]:
    """Task keys that Dask runs in the order of the items.

    Dask starts from the key that is last as text. These run in order, so tiles find their halos cached.
    """
    prefix = f"{name}-{uuid.uuid4().hex}"
    return [(prefix, 10**9 - 1 - number) for number in range(count)]


class RunningTotal:
    """The sum that the tree of `add_tree` gives, of parts that come in any order. It holds few of them."""

    def __init__(self, count: int, combine: Callable[[Any, Any], Any] = operator.add) -> None:
        self.result: Any = None
        self._count, self._combine = count, combine
        self._groups: dict[tuple[int, int], dict[int, Any]] = {}

    def add(self, position: int, part: Any) -> None:
        count = self._count
        while count > 1:
            group = self._groups.setdefault((count, position // FAN_IN), {})
            group[position] = part
            position //= FAN_IN
            if len(group) < min(FAN_IN, count - position * FAN_IN):
                return
            del self._groups[count, position]
            part, count = reduce(self._combine, map(group.get, sorted(group))), math.ceil(count / FAN_IN)
        self.result = part


def _fold(combine: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(combine, parts)


def _fold_lists(combine: Callable[[Any, Any], Any], *lists: list[Any]) -> list[Any]:
    nodes = list(chain.from_iterable(lists))
    return [reduce(combine, nodes[at : at + FAN_IN]) for at in range(0, len(nodes), FAN_IN)]


@cache
def _thread_pools(loaded: frozenset[str]) -> ThreadpoolController:
    """Find the BLAS libraries. That takes milliseconds, so it is redone only when an import has brought one."""
    return ThreadpoolController()


class _BlasLimit:
    """The state of the limit on BLAS threads. It is the process's, so it is lifted when the last thread leaves."""

    lock, users, undo = threading.Lock(), 0, ExitStack()
    applied: ThreadpoolController | None = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block, since its threads would multiply with Dask's."""
    pools = _thread_pools(frozenset(filter(sys.modules.__contains__, _BLAS_USERS)))
    with _BlasLimit.lock:
        if _BlasLimit.applied is not pools:
            _BlasLimit.undo.enter_context(pools.limit(limits=1, user_api="blas"))
        _BlasLimit.users, _BlasLimit.applied = _BlasLimit.users + 1, pools
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if not _BlasLimit.users:
                _BlasLimit.undo.close()
                _BlasLimit.applied = None
