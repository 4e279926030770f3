"""The temporary copies that this process holds of files. Each is made once, and lasts until it is released."""

import atexit
import shutil
import tempfile
import threading
from collections.abc import Callable, Collection
from typing import Any, NamedTuple


class _Copy(NamedTuple):
    version: Any
    folder: str
    path: str


_copies: dict[tuple[str, str], _Copy] = {}
_guard = threading.RLock()


def held(address: str, form: str, version: Any, make: Callable[[str], str]) -> str:
    """The path of this version of a file's copy, from `make(folder)` if need be. Any earlier copy is removed."""
    key = address, form
    with _guard:
        if key in _copies and _copies[key].version != version:
            shutil.rmtree(_copies.pop(key).folder, ignore_errors=True)
        if key not in _copies:
            folder = tempfile.mkdtemp(prefix="snnpl-")
            try:
                _copies[key] = _Copy(version, folder, make(folder))
            except BaseException:
                shutil.rmtree(folder, ignore_errors=True)
                raise
        return _copies[key].path


def release(addresses: Collection[str]) -> None:
    with _guard:
        for key in [key for key in _copies if key[0] in addresses]:
            shutil.rmtree(_copies.pop(key).folder, ignore_errors=True)


@atexit.register
def _release_all() -> None:
    for copy in list(_copies.values()):
        shutil.rmtree(copy.folder, ignore_errors=True)
