"""Tasks that any worker can receive, whatever Python and packages it has.

A worker may join after the cluster was checked. Dask ends one that cannot unpickle a task, and the bytecode
of another Python crashes it. So these tasks hold only bytes and functions of the standard library. They are
unpickled as they run, after a check of the versions, and a failure there is only the task's.
"""

import operator
import pickle
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle
from dask.task_spec import Task

from snnpl_dask.errors import RunError
from snnpl_dask.version import VERSION

PYTHON = "{}.{}".format(*sys.version_info)


def check_python(who: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise RunError(
            f"{who} runs Python {theirs}, and this process runs {ours}. Use the same Python on every machine."
        )


def check_version(who: str, theirs: str | None, ours: str) -> None:
    if theirs != ours:
        has = "does not have snnpl-dask" if theirs is None else f"has snnpl-dask {theirs}"
        raise RunError(
            f"{who} {has}, and this process has {ours}. Install the same version on the whole cluster."
        )


def value(content: Any) -> Any:
    """An argument of `task` that the worker unpickles."""
    if type(content) in (int, bytes):
        return content
    return Task(None, pickle.loads, cloudpickle.dumps(content, protocol=5))


def function(work: Callable[..., Any]) -> Task:
    """A function for `task`, which only a worker with this process's versions unpickles."""
    return value(_Checked(work))


def task(key: Any, work: Task, *arguments: Any) -> Task:
    """A task that calls a `function`. Dask evaluates that first, so no argument is unpickled before the check."""
    return Task(key, operator.call, work, *arguments)


class _Checked:
    def __init__(self, work: Callable[..., Any]) -> None:
        self._pickled = cloudpickle.dumps(work)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load, (PYTHON, VERSION, self._pickled)


def _load(python: str, version: str, pickled: bytes) -> Any:
    check_python("A worker", PYTHON, python)
    check_version("A worker", VERSION, version)
    return pickle.loads(pickled)
