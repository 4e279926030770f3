"""Where compiled kernels are kept: one file for each, named after everything that went into it.

Numba's own index notices a change only to a kernel's own file, and two processes can mix up its entries.
"""

import hashlib
import inspect
import numbers
import os
import pickle
import platform
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

_PACKAGE = __name__.partition(".")[0]
_LONGEST_WAIT = 120.0  # seconds, for another process that is compiling the same kernel
_X86_64_V3 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse3 sse4.1 sse4.2 ssse3 xsave"

Processor = tuple[str, str]  # LLVM's name for it, and the features that it adds to that


@cache
def portable_processors() -> list[str]:
    """The classes of processor whose code this one can run, fastest first. The last is its whole architecture."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return ["generic"]
    features = llvm.get_host_cpu_features()
    return ["x86-64-v3", "generic"] if all(map(features.get, _X86_64_V3.split())) else ["generic"]


@cache
def folders() -> list[Path]:
    """Where kernels are looked for. A folder that cannot be written is still read."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    first = Path(chosen, _PACKAGE) if chosen else Path(__file__).parents[1] / "__pycache__"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [first] if _writable(first) else [first, Path(home, _PACKAGE)]


def writable_folder() -> Path | None:
    return folders()[-1] if _writable(folders()[-1]) else None


def folder_for_numba(function: Callable[..., Any]) -> Path | None:
    """A folder for Numba's own cache of a kernel, whose name changes with all that goes into the kernel."""
    root, digest = writable_folder(), hashlib.sha256(repr(_ingredients(function)).encode()).hexdigest()
    return root and root / f"numba-{digest[:20]}"


def _writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.path.isdir(folder) and os.access(folder, os.W_OK)


@cache
def _source_digest(module: str) -> str:
    """Hash the source of a module, and all that its kernels can have compiled into them from other modules."""
    digest, others = hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes()), set()
    for name, value in vars(sys.modules[module]).items():
        if isinstance(value, numbers.Number):
            digest.update(f"{name}={value!r}".encode())
        elif inspect.ismodule(value) and value.__name__.startswith(f"{_PACKAGE}.numerics"):
            others.add(value.__name__)
        elif hasattr(value, "py_func") or hasattr(value, "_fields") or _is_from_numba(value):
            # A kernel, a named tuple or an intrinsic.
            others.add(value.__module__)
    for other in sorted(others - {module}):
        if other.startswith(_PACKAGE):
            digest.update(_source_digest(other).encode())
    return digest.hexdigest()


def _is_from_numba(value: Any) -> bool:
    return type(value).__module__.startswith("numba.")


def _ingredients(function: Callable[..., Any]) -> list[Any]:
    """List what decides a kernel's code, apart from its arguments and the processor."""
    settings = [repr(vars(numba.config).get(name)) for name in ("BOUNDSCHECK", "OPT")]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    sources = map(_source_digest, (function.__module__, f"{_PACKAGE}.numerics.jit"))
    return [sys.version_info[:2], numba.__version__, *settings, *enclosed, *sources]


class Entry:
    """One compiled form of a function. `facts` are whatever else decides its code."""

    def __init__(self, function: Callable[..., Any], processor: Processor, *facts: Any) -> None:
        self._facts = [function.__qualname__, *facts, *_ingredients(function)]
        self._stem, self._processor = f"{function.__module__}.{function.__name__}", processor

    def _name(self, processor: Processor) -> str:
        digest = hashlib.sha256(repr([processor, *self._facts]).encode()).hexdigest()
        return f"{self._stem}-{digest[:20]}.nbc"

    def load(self) -> Any:
        """The code for this very processor, or else portable code that it can run, or None."""
        named = os.environ.get("NUMBA_CPU_NAME")
        classes = portable_processors()
        classes = [named] if named in classes else classes
        for processor in [self._processor, *((name, "") for name in classes)]:
            for folder in folders():
                with suppress(OSError, EOFError, pickle.UnpicklingError):
                    return pickle.loads((folder / self._name(processor)).read_bytes())
        return None

    def save(self, content: bytes) -> None:
        folder = writable_folder()
        if folder is None:
            return
        draft = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(content)
            os.replace(draft, folder / self._name(self._processor))
        except OSError:  # a full disk only means compiling again
            with suppress(OSError):
                draft.unlink()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait for any other process that is compiling this. The lock ends with its process."""
        with ExitStack() as stack:
            with suppress(OSError, ImportError):  # without a lock, both compile
                import fcntl

                path = folders()[-1] / f"{self._name(self._processor)}.lock"
                lock, deadline = stack.enter_context(open(path, "wb")), time.monotonic() + _LONGEST_WAIT
                stack.callback(_remove, path)
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.02)
            yield


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
