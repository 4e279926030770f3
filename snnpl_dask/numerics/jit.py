"""The one way that kernels are compiled and cached. It holds every use of Numba's undocumented parts."""

import hashlib
import inspect
import numbers
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.extending import is_jitted

_PACKAGE = __name__.partition(".")[0]


@cache
def _source_digest(module: str) -> str:
    """Of a module, and of all that its kernels can have compiled into them from other modules."""
    digest, others = hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes()), set()
    for name, value in vars(sys.modules[module]).items():
        if isinstance(value, numbers.Number):
            digest.update(f"{name}={value!r}".encode())
        elif inspect.ismodule(value) and value.__name__.startswith(f"{_PACKAGE}.numerics"):
            others.add(value.__name__)
        elif (
            is_jitted(value) or hasattr(value, "_fields") or hasattr(value, "_defn")
        ):  # tuples and intrinsics too
            others.add(value.__module__)
    for other in sorted(others - {module}):
        if other.startswith(_PACKAGE):
            digest.update(_source_digest(other).encode())
    return digest.hexdigest()


class _CacheFiles:
    """One file for each compiled form, named after everything that went into it.

    Numba's own index notices a change only to a kernel's own file, and two processes can mix up its entries.
    """

    def __init__(self, function: Callable[..., Any], folder: str) -> None:
        self._function, self._folder = function, Path(folder)

    def _path(self, key: Any) -> Path:
        module, config = self._function.__module__, vars(numba.config)
        tools = [sys.version_info[:2], numba.__version__, config["BOUNDSCHECK"], int(config["OPT"])]
        facts = repr([key, *tools, _source_digest(module), _source_digest(__name__)])
        return (
            self._folder
            / f"{module}.{self._function.__name__}-{hashlib.sha256(facts.encode()).hexdigest()[:20]}.nbc"
        )

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, code: Any) -> None:
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        with suppress(OSError):  # a full disk only means compiling again
            self._folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(dumps(code))
            os.replace(draft, self._path(key))


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        chosen = vars(numba.config)["CACHE_DIR"]
        self._cache_file = _CacheFiles(
            function, os.path.join(chosen, _PACKAGE) if chosen else self.cache_path
        )


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Serial and without the GIL: Dask supplies the parallelism.
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # no folder for the cache is writable
        compiled._cache = _Cache(function)
    return compiled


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
    return _compile(function, inline="always")
