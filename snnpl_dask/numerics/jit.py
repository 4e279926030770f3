"""The one way that kernels are compiled.

This file, `linking` and `shortcuts` hold every use of Numba's undocumented parts.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba import types
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.targetconfig import ConfigStack

from snnpl_dask.numerics import kernel_cache, linking

_INHERITED = (
    "_nrt",
    "fastmath",
    "forceinline",
)  # options that a callee takes from its caller, unless it has them

_Dispatcher: Any = CPUDispatcher  # Numba's type stubs leave out most of it
_listeners: list[Callable[[float], None]] = []


class _Waits:
    total, last_end = 0.0, -math.inf


def compile_seconds() -> float:
    """How long this process has waited for kernels to be compiled. Loading one from the cache does not count."""
    return _Waits.total


def note_wait(seconds: float) -> None:
    """A wait for the compiler, here or on a worker, has just ended; with 0 it begins. Waits that overlap count once."""
    if seconds:
        now = time.perf_counter()
        _Waits.total, _Waits.last_end = _Waits.total + min(seconds, now - _Waits.last_end), now
    for listener in _listeners.copy():
        listener(seconds)


def listen(listener: Callable[[float], None]) -> None:
    """Pass each `note_wait` on to `listener`, on whichever thread."""
    _listeners.append(listener)


@contextmanager
def on_compiling(listener: Callable[[float], None]) -> Iterator[None]:
    listen(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


class _Callee(_Dispatcher):
    """A kernel as other kernels see it. It has no entry from Python, which is most of a small function's code."""

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        # A constant argument would otherwise compile a form of its own.
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class _Kernel(_Dispatcher):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._callees: dict[str, Any] = {}

    @property
    def _numba_type_(self) -> Any:
        caller, options = ConfigStack.top_or_none(), self.targetoptions
        inherited = repr(
            [getattr(caller, name.strip("_"), None) for name in _INHERITED if name not in options]
        )
        if inherited not in self._callees:
            self._callees[inherited] = _Callee(self.py_func, {}, options | {"no_cpython_wrapper": True})
        return self._callees[inherited]._type

    def _compilation_chain_init_hook(self) -> None:
        """Numba's extensions, like most of Numba, are not needed to load a kernel."""

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock:
            if signature in self.overloads or self._load(signature):
                return self.overloads[signature].entry_point
            started = time.perf_counter()
            try:
                note_wait(0.0)
                with self._entry(signature).turn():
                    if not self._load(signature):
                        self._build(signature)
            finally:
                note_wait(time.perf_counter() - started)
            return self.overloads[signature].entry_point

    def _entry(self, signature: Any) -> kernel_cache.Entry:
        system, name, features = self.targetctx.codegen().magic_tuple()
        enclosed = [cell.cell_contents for cell in self.py_func.__closure__ or ()]
        return kernel_cache.Entry(self.py_func, (name, features), system, signature, enclosed)

    def _load(self, signature: Any) -> bool:
        saved = self._entry(signature).load()
        if saved is not None:
            rtsys.initialize(self.targetctx)
            self.add_overload(CompileResult._rebuild(self.targetctx, *saved))
            self._cache_hits[signature] += 1
        return saved is not None

    def _build(self, signature: Any) -> None:
        self.targetctx.refresh()
        with linking.linking_late(self):
            super().compile(signature)
        result = self.overloads[signature]
        if not result.library.has_dynamic_globals:  # addresses in this process
            # Only object mode uses the callees' environments, and loading them imports much of Numba and SciPy.
            *parts, _environments = result._replace(type_annotation=None)._reduce()
            self._entry(signature).save(dumps((*parts, ())))


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Serial and without the GIL: Dask supplies the parallelism.
    usual = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return _Kernel(function, {}, usual | options)


def kernel(function: Callable[..., Any]) -> Any:
    return _compile(function)


def vector_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, so that they vectorise. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract"})


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so can skip the atomic counting of references to its arrays."""
    return _compile(function, _nrt=False)


def fused_kernel(function: Callable[..., Any]) -> Any:
    """A bare kernel that LLVM folds into its callers, where passing its many arrays would cost too much."""
    return _compile(function, _nrt=False, forceinline=True)


def inline(function: Callable[..., Any]) -> Any:
    """A helper of a few lines for the inner loop of other kernels."""
    return _compile(function, forceinline=True)
