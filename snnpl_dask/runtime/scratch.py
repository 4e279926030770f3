"""Decoded blocks in a temporary file, for an input that is too large for the cache and will be read again.

Reading one back is far quicker than decoding it. On Linux, workers on the driver's machine share the driver's file.
Other workers keep none, since the next pass gives each of them other tiles.
"""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, BinaryIO, NamedTuple

import dask
import numpy as np

from snnpl_dask.runtime.tasks import on_worker

MOST_BYTES = 2**31  # for all inputs together
_SHARE_OF_FREE = 0.25
_TYPES = {b"f": np.float32, b"d": np.float64}
_PAGE = 4096

_wanted: ContextVar[bool] = ContextVar("wanted", default=False)
_guard = threading.Lock()
_open: "weakref.WeakSet[Scratch]" = weakref.WeakSet()


@contextmanager
def first_of_several_passes() -> Iterator[None]:
    """Keep the blocks that this thread decodes within the `with` block, for the later passes."""
    token = _wanted.set(True)
    try:
        yield
    finally:
        _wanted.reset(token)


class _Address(NamedTuple):
    """Where another process finds the file. On another machine the path is absent, or is some other file."""

    path: str
    inode: int
    token: bytes  # with which the file begins
    room: int


class Scratch:
    """A temporary file of decoded blocks.

    The file has no name, so it goes with the last process that uses it. Any failure only means decoding again.
    After its token it has a letter for the type of each block that it holds, and then a slot for each block.
    What is never written takes no room.
    """

    def __init__(self, blocks: int, cells: int, address: _Address | None = None) -> None:
        """Make room for `blocks` blocks of at most `cells` cells each."""
        self._cells, self._slot = cells, 8 * cells + -8 * cells % _PAGE
        self._blocks = min(blocks, 2 * MOST_BYTES // self._slot) if hasattr(os, "preadv") else 0
        self._address, self._tried = address, not self._blocks
        self._file: BinaryIO | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        self._connect()
        return Scratch, (self._blocks, self._cells, self._address)

    def offer(self, number: int, block: Any) -> None:
        letter = block.dtype.char.encode()
        if not (_wanted.get() and number < self._blocks and letter in _TYPES and (file := self._connect())):
            return
        with suppress(OSError):
            content = np.ascontiguousarray(block).data
            if (
                self._has_room(block.nbytes)
                and os.pwrite(file.fileno(), content, self._start(number)) == block.nbytes
            ):
                os.pwrite(file.fileno(), letter, _PAGE + number)  # last, so that nobody reads half a block

    def read(self, number: int, shape: tuple[int, int]) -> Any:
        if number < self._blocks and self._address and (file := self._connect()):
            with suppress(OSError, KeyError):
                block = np.empty(shape, _TYPES[os.pread(file.fileno(), 1, _PAGE + number)])
                if os.preadv(file.fileno(), [block.data], self._start(number)) == block.nbytes:
                    return block
        return None

    def _start(self, number: int) -> int:
        return _PAGE + self._blocks + -self._blocks % _PAGE + number * self._slot

    def _has_room(self, size: int) -> bool:
        """Whether `size` more bytes fit. It asks the files for their sizes, since other processes write to them too."""
        with _guard:
            found = [os.fstat(each._file.fileno()) for each in _open if each._file]
        used = {each.st_ino: 512 * each.st_blocks for each in found}
        assert self._address is not None
        return (
            used[self._address.inode] + size <= self._address.room and sum(used.values()) + size <= MOST_BYTES
        )

    def _connect(self) -> BinaryIO | None:
        with _guard, suppress(OSError):
            if not self._tried:
                self._tried = True
                if self._address is not None:
                    self._file = _join(self._address)
                elif not on_worker():
                    self._file, self._address = _create()
                if self._file is not None:
                    weakref.finalize(self, self._file.close)
                    _open.add(self)
        return self._file


def _create() -> tuple[BinaryIO, _Address]:
    folder, token = dask.config.get("temporary-directory", None) or tempfile.gettempdir(), os.urandom(16)
    room = int(_SHARE_OF_FREE * shutil.disk_usage(folder).free)
    file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
    file.write(token)
    number = file.fileno()
    return file, _Address(f"/proc/{os.getpid()}/fd/{number}", os.fstat(number).st_ino, token, room)


def _join(address: _Address) -> BinaryIO | None:
    if not os.path.isfile(address.path) or os.stat(address.path).st_ino != address.inode:
        return None
    file = open(address.path, "r+b", buffering=0)  # noqa: SIM115
    if file.read(len(address.token)) == address.token:
        return file
    file.close()
    return None
