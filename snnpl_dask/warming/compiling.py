"""Compile kernels in other processes, since Numba compiles on one thread. They hand their work over in the cache."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from queue import SimpleQueue
from tempfile import TemporaryFile
from typing import Any

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.numerics import kernel_cache, waits
from snnpl_dask.runtime import progress, run

# What a first fit needs last, and the command would otherwise wait for longest.
_AHEAD = ("kriging_kernel", "vecchia_kernel", "matern_kernel")
_MOST_PROCESSES = 4


def compile_all(portable: bool = False) -> dict[str, Any]:
    """With `portable`, for classes of processor that any machine of this architecture can fall back on."""
    from snnpl_dask.warming.exercises import EXERCISES

    folder = kernel_cache.writable_folder()
    if folder is None:
        raise InputError(
            f"The kernels cannot be kept in {kernel_cache.folders()[0]}. Set NUMBA_CACHE_DIR to a folder that "
            "can be written."
        )
    before = set(folder.rglob("*.nbc"))
    processors = kernel_cache.portable_processors() if portable else []
    for name in processors:
        _run_all(list(EXERCISES), {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": ""}, f"Compiling for {name}")
    if not portable:
        _run_all(list(EXERCISES), {}, "Compiling")
    return {
        "folder": str(folder),
        "compiled": len(set(folder.rglob("*.nbc")) - before),
        "portable": processors,
    }


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Once this process has to compile, let its spare cores compile what it will need next. They stop with it."""
    first_time = threading.Lock()

    def start(_: float) -> None:
        if not first_time.acquire(blocking=False) or kernel_cache.writable_folder() is None:
            return
        spare = min(run.thread_count() - 1, len(_AHEAD))
        with suppress(OSError):  # then this process compiles them itself
            for number in range(spare):
                process = stack.enter_context(_exerciser({}, subprocess.DEVNULL))
                _ask(process, _AHEAD[number::spare])
                process.stdin.close()

    with ExitStack() as stack, waits.on_compiling(start):
        yield


@contextmanager
def _exerciser(settings: Mapping[str, str], errors: Any) -> Iterator[Any]:
    """A process that imports what this one does, and that ends when its input does."""
    command = [sys.executable, "-P", "-m", "snnpl_dask.warming.exercises"]
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    # The threads of BLAS spin for a while as it loads, on cores that are wanted.
    environment = {**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1", **settings}
    pipe = subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, env=environment, bufsize=0)
    with process:
        try:
            yield process
        finally:
            process.kill()


def _ask(process: Any, names: Sequence[str]) -> None:
    process.stdin.write("".join(f"{name}\n" for name in names).encode())


def _run_all(names: Sequence[str], settings: Mapping[str, str], stage: str) -> None:
    count, idle = min(run.thread_count(), _MOST_PROCESSES), SimpleQueue[Any]()

    def exercise(name: str) -> bool:
        process = idle.get()
        try:
            _ask(process, [name])
            return bool(process.stdout.readline())
        except (OSError, ValueError):  # it has ended
            return False
        finally:
            idle.put(process)

    with TemporaryFile() as errors, ThreadPoolExecutor(count) as pool, ExitStack() as stack:
        for _ in range(count):
            idle.put(stack.enter_context(_exerciser(settings, errors)))
        progress.report(stage, 0, len(names))
        for done, future in enumerate(as_completed([pool.submit(exercise, name) for name in names]), start=1):
            if not future.result():
                errors.seek(0)
                last = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                raise RunError(
                    f"Compiling failed: {last or 'a process was ended, perhaps for lack of memory.'}"
                )
            progress.report(stage, done, len(names))
