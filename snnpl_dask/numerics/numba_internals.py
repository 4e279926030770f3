"""Load and save compiled kernels through Numba's undocumented parts. Nothing in Numba is changed.

To load from its own cache, Numba first imports its whole compiler and part of SciPy, which every command would wait
for. Whatever fails here raises `UnsupportedError`, and `jit` then falls back on `numba.njit`.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba.core.errors import NumbaError

from snnpl_dask.numerics import kernel_cache, waits


class UnsupportedError(Exception):
    """The undocumented parts of this release of Numba are not as expected. The cause says how."""


def _if_known(**options: Any) -> dict[str, Any]:
    """Keep those of the undocumented options that this release of Numba has. They affect only speed."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


NO_REFERENCE_COUNTS = _if_known(_nrt=False)


def dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Do as `numba.njit` does, but keep the compiled code in `kernel_cache`."""
    with _guarded():
        return _dispatcher_class()(
            function, {}, options | _if_known(no_cfunc_wrapper=True) | {"nopython": True}
        )


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        yield
    except NumbaError:  # a mistake in the kernel or in its arguments
        raise
    except Exception as error:
        raise UnsupportedError from error


@contextmanager
def _not_collecting() -> Iterator[None]:
    """Pause the garbage collector, since compiling makes millions of objects that all live to its end."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # this makes them old, or the next collection would visit them all
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()


@cache
def _dispatcher_class() -> Any:
    """Define the class on first use, so that its imports are guarded too."""
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import CPUDispatcher
    from numba.core.runtime import rtsys
    from numba.core.serialize import dumps

    base: Any = CPUDispatcher  # Numba's type stubs leave out most of it

    class CachedDispatcher(base):
        def _compilation_chain_init_hook(self) -> None:
            """Skip Numba's extensions, which are not needed to load a kernel."""

        def compile(self, signature: Any) -> Any:
            with _guarded(), global_compiler_lock:
                if signature not in self.overloads:
                    system, name, features = self.targetctx.codegen().magic_tuple()
                    entry = kernel_cache.Entry(self.py_func, (name, features), system, signature)
                    if not self._load(entry):
                        with waits.waiting(), entry.turn():
                            if not self._load(entry):
                                self._build(entry, signature)
                return self.overloads[signature].entry_point

        def _load(self, entry: kernel_cache.Entry) -> bool:
            saved = entry.load()
            if saved is not None:
                rtsys.initialize(self.targetctx)
                self.add_overload(CompileResult._rebuild(self.targetctx, *saved))
            return saved is not None

        def _build(self, entry: kernel_cache.Entry, signature: Any) -> None:
            self.targetctx.refresh()
            with _not_collecting():
                super().compile(signature)
            result = self.overloads[signature]
            if not result.library.has_dynamic_globals:  # addresses in this process
                # Only object mode uses the callees' environments, and loading them imports much of Numba and SciPy.
                *parts, _environments = result._replace(type_annotation=None)._reduce()
                entry.save(dumps((*parts, ())))

    return CachedDispatcher
