"""The decorators that turn a function into a compiled kernel.

This file uses only Numba's documented interface. It prefers the quicker loading of `numba_internals`, and falls back
on `numba.njit` with a release of Numba on which that fails.
"""

import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import numba
from numba.core import event
from numba.extending import overload

from snnpl_dask.errors import log
from snnpl_dask.numerics import kernel_cache, numba_internals, waits

# Serial and without the GIL: Dask supplies the parallelism.
_USUAL: Any = {"nogil": True, "error_model": "numpy"}
_making_dispatcher = threading.Lock()
_public_dispatchers: list[Any] = []


class Kernel:
    """A function that is compiled on first use, whether Python calls it or another kernel does."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self.py_func, self._options = function, _USUAL | options
        self.dispatcher: Any = None  # Numba's entry from Python, made on the first call
        # Other kernels call an overload. It has no entry from Python, which is most of a small function's code.
        overload(self, jit_options=self._options, strict=False)(lambda *_, **__: function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            if self.dispatcher is None:
                with _making_dispatcher:
                    self.dispatcher = self.dispatcher or numba_internals.dispatcher(
                        self.py_func, self._options
                    )
            return self.dispatcher(*arguments, **keywords)
        except numba_internals.UnsupportedError as error:  # raised before the kernel has begun to run
            cause = error.__cause__
        self.dispatcher = _public_dispatcher(self.py_func, self._options, cause)
        return self.dispatcher(*arguments, **keywords)

    def __reduce__(self) -> str:
        """Pickle by name, as a function does."""
        return self.py_func.__qualname__


def _public_dispatcher(function: Callable[..., Any], options: dict[str, Any], cause: object) -> Any:
    """Wrap a function in `numba.njit`, with Numba's own cache."""
    config, folder = vars(numba.config), kernel_cache.folder_for_numba(function)
    with _making_dispatcher:
        if not _public_dispatchers:
            log.warning("Kernels will load more slowly with Numba %s (%r).", numba.__version__, cause)
            event.register("numba:compile", _CompileListener())
        # Numba reads the folder as it decorates. In any other, its cache would miss a change to a callee.
        before, config["CACHE_DIR"] = config.get("CACHE_DIR"), str(folder or "")
        try:
            dispatcher: Any = numba.njit(cache=folder is not None, **options)(function)
        finally:
            config["CACHE_DIR"] = before
        _public_dispatchers.append(dispatcher)
    return dispatcher


class _CompileListener(event.Listener):
    """Count the compiling that `numba.njit` does for kernels as a wait. Numba compiles one at a time."""

    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] in _public_dispatchers:
            self._wait = waits.waiting()
            self._wait.__enter__()

    def on_end(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] in _public_dispatchers:
            self._wait.__exit__(None, None, None)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with no special options."""
    return Kernel(function)


def vector_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function whose sums may be reordered to vectorise. NaN and infinity keep their meaning."""
    return Kernel(function, fastmath={"reassoc", "contract"})


def bare_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, and so can skip the atomic counting of references to its arrays."""
    return Kernel(function, **numba_internals.NO_REFERENCE_COUNTS)


def fused_kernel(function: Callable[..., Any]) -> Any:
    """Compile a bare kernel that LLVM folds into its callers, where passing its many arrays would cost too much."""
    return Kernel(function, forceinline=True, **numba_internals.NO_REFERENCE_COUNTS)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper of a few lines into the inner loops of other kernels."""
    return Kernel(function, forceinline=True)
