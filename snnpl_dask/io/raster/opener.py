"""Remote files for GDAL, which reads them through Python so that they are retried like all others.

GDAL takes a failure for an absent or a short file, and an exception that crosses its callbacks can end the
process. So a failure is kept here, and raised when GDAL has returned.
"""

import io
import os
import posixpath
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

from rasterio.abc import FileContainer

from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.addresses import split_query


class Opener(FileContainer):
    """Serves a remote file and its sidecars to GDAL.

    GDAL repeats names in its messages, so it is told only the path of a URL.
    """

    def __init__(self, address: str, seen: Mapping[str, bool | None]) -> None:
        """`seen` is that of an earlier opener, so that every task reads the same sidecars."""
        place, self._query = split_query(address)
        parts = re.fullmatch(r"(.*://(?:[^/]*/)?)(.+)", place)
        self._root, self.name = parts.groups() if parts else ("", place)
        self.seen = {**seen, self.name: True}  # whether each file exists; None if the server will not say
        self._failure: BaseException | None = None

    @property
    def hidden(self) -> list[str]:
        """The suffixes of sidecars that would matter, and that may exist."""
        wanted = (".aux.xml", ".msk", ".prj", ".tfw", ".hdr")
        return [end for end in wanted if any(n.endswith(end) and at is None for n, at in self.seen.items())]

    def address(self, path: str) -> str:
        return self._root + (path if path == self.name else posixpath.normpath(path)) + self._query

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Raise the first failure of the block, in the place of whatever GDAL made of it."""
        try:
            yield
        finally:
            if self._failure is not None:
                raise self._failure from None

    def attempt(self, request: Callable[[], Any], otherwise: Any) -> Any:
        if self._failure is None:
            try:
                return request()
            except BaseException as error:
                self._failure = error
        return otherwise

    def isfile(self, path: str) -> bool:
        if path == "test":  # rasterio tries out an opener with this name
            return path == self.name
        if path not in self.seen:
            self.seen[path] = self.attempt(lambda: files.may_exist(self.address(path)), False)
        return bool(self.seen[path])

    def open(self, path: str, mode: str = "r", **_: Any) -> Any:
        file = (
            self.attempt(lambda: files.open_binary(self.address(path)), None) if self.isfile(path) else None
        )
        if file is None:
            raise FileNotFoundError(path)
        return _File(file, self)

    def size(self, path: str) -> int:
        with self.open(path) as file:
            return file.seek(0, os.SEEK_END)

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []  # GDAL then asks for each sidecar by name

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class _File(io.RawIOBase):
    def __init__(self, file: IO[bytes], opener: Opener) -> None:
        self._file, self._opener = file, opener

    def read(self, size: int = -1) -> bytes:
        return self._opener.attempt(lambda: self._file.read(size), b"")

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        # A damaged header can hold any offset.
        return self._opener.attempt(lambda: self._file.seek(min(offset, 2**40), whence), 0)

    def tell(self) -> int:
        return self._file.tell()

    def close(self) -> None:
        self._file.close()
        super().close()
