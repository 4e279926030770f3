"""Local, unpacked copies of files, for libraries that read nothing else."""

import atexit
import os
import shutil
import tempfile
import threading
from collections.abc import Sequence

from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.archives import is_compressed, open_unpacked

_copies: dict[tuple[str, str | None, str], str] = {}
_guard = threading.Lock()


def local_copy(address: str, member: str | None = None, sidecars: Sequence[str] = ()) -> str:
    """A path with the content of a file or of a zip's member, beside those `sidecars` that exist.

    It is made once in a process, and removed when that ends.
    """
    if not (files.is_url(address) or member or is_compressed(address)):
        return address
    key = (address, member, files.stamp(address))
    with _guard:
        if key not in _copies:
            folder = tempfile.mkdtemp(prefix="snnpl-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            for suffix in sidecars:
                if files.exists(beside := os.path.splitext(address)[0] + suffix):
                    _copy(beside, None, folder)
            _copies[key] = _copy(address, member, folder)
        return _copies[key]


def _copy(address: str, member: str | None, folder: str) -> str:
    name = os.path.basename(member) if member else files.base_name(address)
    path = os.path.join(folder, os.path.splitext(name)[0] if is_compressed(address) else name)
    with open_unpacked(address, member) as source, open(path, "wb") as copy:
        while block := source.read(2**22):
            with files.writing(path):
                copy.write(block)
    return path
