"""Move or remove a file or a Zarr store, on a disk or in object storage."""

import glob
import os
import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from snnpl_dask.io.storage import files

ROOT_METADATA = "zarr.json"

_REQUESTS = 32  # at a time


def move(source: str, target: str) -> None:
    """Give a file or a store a name that is free."""
    if files.is_url(source):
        copy(source, target)
        remove(source)
    else:
        os.rename(source, target)


def copy(source: str, target: str, check: Callable[[], None] = lambda: None) -> None:
    """Copy within object storage. A store's root metadata comes last, after `check`, so a part never opens."""
    fs, old = files.filesystem(source)
    new, last = files.filesystem(target)[1], ""
    if files.is_folder(source):
        names = [path[len(old) :] for path in fs.find(old)]
        last = f"/{ROOT_METADATA}"
        _for_each(lambda name: fs.cp_file(old + name, new + name), [name for name in names if name != last])
        if last not in names:
            return
    check()
    fs.cp_file(old + last, new + last)


def remove(address: str) -> None:
    """Remove a file or a folder, if it is there. In object storage, a store's root metadata goes first."""
    fs, path = files.filesystem(address)
    if not files.is_url(address) and os.path.isdir(address):
        shutil.rmtree(address, ignore_errors=True)
    elif found := fs.find(path):
        if (root := f"{path}/{ROOT_METADATA}") in found:
            remove_file(fs, root)
            found.remove(root)
        if len(found) < 2 or any(map(glob.has_magic, found)):  # `rm` would take brackets for a pattern
            _for_each(partial(remove_file, fs), found)
        else:
            fs.rm(found)


def remove_file(fs: Any, path: str) -> None:
    with suppress(FileNotFoundError):
        fs.rm_file(path)


def _for_each(request: Callable[[str], None], names: Sequence[str]) -> None:
    pool = ThreadPoolExecutor(_REQUESTS)
    try:
        list(pool.map(request, names))
    finally:
        pool.shutdown(cancel_futures=True)
