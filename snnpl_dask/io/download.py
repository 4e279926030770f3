"""Local copies of remote files, for libraries that read nothing else."""

import atexit
import os
import shutil
import tempfile
import threading
from collections.abc import Sequence

from snnpl_dask.io import files

_copies: dict[tuple[str, str], str] = {}
_guard = threading.Lock()


def local_copy(address: str, sidecars: Sequence[str] = ()) -> str:
    """A path with the file's content, fetched once in a process, beside those `sidecars` that exist."""
    if not files.is_url(address):
        return address
    key = (address, files.stamp(address))
    with _guard:
        if key not in _copies:
            folder = tempfile.mkdtemp(prefix="snnpl-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            beside = [os.path.splitext(address)[0] + suffix for suffix in sidecars]
            for remote in [address, *filter(files.exists, beside)]:
                with files.reading(remote), files.open_binary(remote) as source:
                    path = os.path.join(folder, files.base_name(remote))
                    with open(path, "wb") as copy:
                        shutil.copyfileobj(source, copy)
            _copies[key] = os.path.join(folder, files.base_name(address))
        return _copies[key]
