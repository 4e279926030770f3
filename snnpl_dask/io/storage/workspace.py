"""Where an output is built: OUTPUT.partial, beside it.

Its journals say which tiles are finished, so a rerun resumes.
"""

import json
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.journal import Arrays, Journal, fingerprint
from snnpl_dask.io.storage.locks import locked
from snnpl_dask.io.storage.moving import ROOT_METADATA, copy, remove, remove_file

Put = Callable[[str, Any], None]  # writes bytes under a name in the workspace

# GDAL reads a CRS, overviews and a mask from beside a raster. Those of an earlier output would mislead.
SIDECARS = (".OVR", ".MSK", ".ovr", ".msk", ".msk.ovr", ".ovr.aux.xml", ".aux", ".aux.xml")


@dataclass(frozen=True)
class Workspace:
    """A folder that workers write to. Every write is whole or absent, and repeating one changes nothing."""

    address: str
    remedy: str = "Write to a shared volume or to object storage, under a name that every worker knows."

    def at(self, name: str) -> str:
        return f"{self.address}/{name}"

    def put(self, name: str, content: Any) -> None:
        with files.writing(self.address):
            if files.is_url(self.address):
                fs, path = files.filesystem(self.at(name))
                if "s3" not in fs.protocol:
                    fs.makedirs(path.rpartition("/")[0], exist_ok=True)
                fs.pipe_file(path, bytes(content))
                return
            draft, final = Path(self.at(f"draft-{uuid.uuid4().hex}")), Path(self.at(name))
            try:
                draft.write_bytes(content)  # first, so that a late task cannot revive a removed workspace
                final.parent.mkdir(parents=True, exist_ok=True)
                draft.replace(final)
            except OSError:
                draft.unlink(missing_ok=True)
                raise

    def begin(self) -> None:
        if not files.is_url(self.address):
            os.makedirs(self.address, exist_ok=True)
        self.put("begun", b"1")

    def stream(
        self,
        step: str,
        work: Callable[[Put, Any], Any],
        items: Sequence[Any],
        receive: Callable[[int, Any], None],
        stage: str | None,
    ) -> set[int]:
        """Call `receive(position, work(put, item))`, which must be JSON. Gives the positions that were done already."""
        sizes = cache(self.sizes)

        def intact(arrays: Arrays) -> bool:  # a lost file only means doing the work again
            return all(sizes().get(name) == size for name, size in json.loads(arrays["sizes"].item()).items())

        def unpack(position: int, arrays: Arrays) -> None:
            receive(position, json.loads(arrays["record"].item()))

        journal = Journal(self.at("journal"), fingerprint(step))
        return journal.stream(partial(self._task, work), items, unpack, stage, intact, whole=True)

    def map_each(
        self, step: str, work: Callable[[Put, Any], Any], items: Sequence[Any], stage: str | None
    ) -> tuple[list[Any], set[int]]:
        """`stream`, with the records gathered in a list."""
        records: list[Any] = [None] * len(items)
        return records, self.stream(step, work, items, records.__setitem__, stage)

    def _task(self, work: Callable[[Put, Any], Any], item: Any) -> Arrays:
        if not files.exists(self.at("begun")):
            raise RunError(f"A worker cannot see {files.public_address(self.address)}. {self.remedy}")
        sizes = {}

        def put(name: str, content: Any) -> None:
            self.put(name, content)
            sizes[name] = len(content)

        record = work(put, item)
        return {
            "record": np.array(json.dumps(record).encode()),
            "sizes": np.array(json.dumps(sizes).encode()),
        }

    def sizes(self) -> dict[str, int]:
        """The size of each file, by its name in the workspace."""
        fs, path = files.filesystem(self.address)
        with files.reading(self.address):
            return {
                name[len(path) + 1 :]: facts["size"] for name, facts in fs.find(path, detail=True).items()
            }


@dataclass(frozen=True)
class Build:
    """The driver's side of a workspace: it puts the finished output in its place."""

    output: str
    workspace: Workspace
    check_lock: Callable[[], None] = field(repr=False)

    @contextmanager
    def file(self) -> Iterator[Path]:
        """A local path to write, which becomes the output."""
        if files.is_url(self.output):
            with tempfile.TemporaryDirectory(prefix="snnpl-") as folder:
                draft = Path(folder, f"output{files.suffix(self.output)}")
                yield draft
                self.check_lock()
                self._upload(draft)
            return
        draft = Path(self.workspace.at(f"output{files.suffix(self.output)}"))
        draft.unlink(missing_ok=True)
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        self.check_lock()
        draft.replace(self.output)
        for ending in SIDECARS:
            try:
                os.replace(f"{draft}{ending}", self.output + ending)
            except FileNotFoundError:
                Path(self.output + ending).unlink(missing_ok=True)

    def _upload(self, draft: Path) -> None:
        fs, path = files.filesystem(self.output)
        fs.put_file(str(draft), path)
        for ending in SIDECARS:
            if os.path.exists(f"{draft}{ending}"):
                fs.put_file(f"{draft}{ending}", path + ending)
            else:
                remove_file(fs, path + ending)

    def publish_folder(self, name: str) -> None:
        """Make a Zarr store in the workspace the output."""
        self.check_lock()
        if files.is_url(self.output):
            self.mark_replacing()
            remove(self.output)
            copy(self.workspace.at(name), self.output, self.check_lock)  # object stores cannot rename
            return
        earlier = self.workspace.at(f"earlier-{uuid.uuid4().hex}")
        try:
            with suppress(FileNotFoundError):
                os.rename(self.output, earlier)
            os.rename(self.workspace.at(name), self.output)
        finally:
            if not os.path.exists(self.output) and os.path.exists(earlier):
                os.rename(earlier, self.output)

    def mark_replacing(self) -> None:
        """Let a later run replace what is left of a store, should this one end while it copies."""
        if files.is_url(self.output):
            fs, path = files.filesystem(self.output)
            fs.pipe_file(f"{path}.partial/replacing", b"1")


@contextmanager
def building(output: files.Address, key: Sequence[Any] | None) -> Iterator[Build]:
    """Lock an output and give its workspace. Work left by a run with the same `key` is kept; with None, none is."""
    address = files.locate(output) if files.is_url(output) else os.path.realpath(files.locate(output))
    root, name = f"{address}.partial", f"run-{fingerprint(uuid.uuid4().hex if key is None else key)}"
    try:
        with files.writing(address), locked(f"{root}/lock", address) as check_lock:
            _remove_runs(root, keep=name)
            workspace = Workspace(f"{root}/{name}")
            workspace.begin()
            try:
                yield Build(address, workspace, check_lock)
            except InputError:
                _remove_runs(root)
                raise
            _remove_runs(root)
            remove(f"{root}/replacing")
    finally:
        with suppress(OSError):
            os.rmdir(root)


def check_replaceable(output: files.Address) -> None:
    """Refuse an output whose name belongs to a folder, other than a store that this package wrote."""
    if files.suffix(output) == ".zarr":
        check_folder_output(output)
    elif files.is_folder(output):
        raise InputError(f"The output {files.public_address(output)} is a folder. Name a file.")


def check_folder_output(output: files.Address) -> None:
    """Refuse to replace anything but a store that this package wrote: a folder can hold anything."""
    address = files.locate(output)
    if not files.exists(address) or files.exists(f"{address}.partial/replacing"):
        return
    root = f"{address}/{ROOT_METADATA}"
    if files.is_folder(address):
        fs, path = files.filesystem(address)
        with files.reading(address):
            empty = not fs.ls(path)
        if empty or (files.exists(root) and b'"snnpl_' in files.read_bytes(root)):
            return
    raise InputError(
        f"{files.public_address(address)} exists and is not a store that snnpl wrote, so it is not replaced. "
        "Remove it, or choose another output."
    )


def _remove_runs(root: str, keep: str = "") -> None:
    fs, path = files.filesystem(root)
    for entry in fs.ls(path, detail=False):
        name = entry.rstrip("/").rpartition("/")[2]
        if name.startswith("run-") and name != keep:
            remove(f"{root}/{name}")
