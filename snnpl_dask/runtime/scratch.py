"""Decoded blocks in a temporary file, for an input that is too large for the cache and will be read again.

Reading one back is far quicker than decoding it. A cluster's workers keep none, since the next pass
gives each of them other tiles.
"""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import dask
import numpy as np

from snnpl_dask.runtime.tasks import on_worker

MOST_BYTES = 2**31  # for all inputs together
_SHARE_OF_FREE = 0.25

_wanted: ContextVar[bool] = ContextVar("wanted", default=False)
_guard = threading.Lock()
_open: "weakref.WeakSet[Scratch]" = weakref.WeakSet()


@contextmanager
def first_of_several_passes() -> Iterator[None]:
    """Only blocks that this thread decodes in here are kept."""
    token = _wanted.set(not on_worker() and hasattr(os, "preadv"))
    try:
        yield
    finally:
        _wanted.reset(token)


class Scratch:
    """The file has no name, so it goes with this object or its process. Any failure only means decoding again."""

    def __init__(self) -> None:
        self._file: Any = None
        self._size, self._room = 0, MOST_BYTES
        self._places: dict[Hashable, tuple[int, tuple[int, ...], Any]] = {}

    def offer(self, key: Hashable, block: Any) -> None:
        if not _wanted.get():
            return
        try:
            start = self._reserve(block.nbytes)
            if (
                start is not None
                and os.pwrite(self._file.fileno(), np.ascontiguousarray(block).data, start) == block.nbytes
            ):
                self._places[key] = start, block.shape, block.dtype
        except OSError:
            self._room = 0

    def read(self, key: Hashable) -> Any:
        if key in self._places:
            start, shape, dtype = self._places[key]
            block = np.empty(shape, dtype)
            with suppress(OSError):
                if os.preadv(self._file.fileno(), [block.data], start) == block.nbytes:
                    return block
        return None

    def _reserve(self, size: int) -> int | None:
        with _guard:
            if self._file is None and self._room:
                folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
                self._room = int(_SHARE_OF_FREE * shutil.disk_usage(folder).free)
                self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                _open.add(self)
            if self._size + size > self._room or sum(each._size for each in _open) + size > MOST_BYTES:
                return None
            self._size += size
            return self._size - size
