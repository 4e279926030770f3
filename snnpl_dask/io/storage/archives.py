"""Streams from compressed files and from the members of a zip."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.storage import files

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile)


def is_compressed(address: str) -> bool:
    return files.suffix(address) in (".gz", ".bz2", ".xz")


@contextmanager
def open_unpacked(address: str, member: str | None = None) -> Iterator[IO[bytes]]:
    label, head = files.public_address(address), files.read_bytes(address, 0, 8)
    with files.reading(address), ExitStack() as stack:
        try:
            file = stack.enter_context(files.open_binary(address))
            if member:
                archive = stack.enter_context(zipfile.ZipFile(file))
                if archive.getinfo(member).flag_bits & 1:
                    raise InputError(f"{label} has a password. Unpack it first.")
                file = stack.enter_context(archive.open(member))
            for magic, unpack in _UNPACKERS.items():
                if head.startswith(magic):
                    file = stack.enter_context(unpack(file))
            yield file
        except _DAMAGE as error:
            raise InputError(f"{label} is truncated or damaged ({error}).") from None
