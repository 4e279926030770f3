"""Resume a pass over tiles from a journal: the driver saves results beside the output as they reach it."""

import hashlib
import io
import json
import os
import re
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from snnpl_dask.errors import InputError, RunError, log
from snnpl_dask.io.storage import files
from snnpl_dask.runtime import run
from snnpl_dask.runtime.tasks import RunningTotal
from snnpl_dask.version import VERSION

Result = TypeVar("Result")
Arrays = dict[str, Any]

PAGE_SECONDS = 2.0  # the most work that a killed driver loses
_PAGE = re.compile(r"\.?page-[0-9a-f]{20}-\d+\.(\w+\.partial\.)?npz")

_folder: ContextVar[str | None] = ContextVar("journal", default=None)


@contextmanager
def keeping(output: files.Address | None) -> Iterator[None]:
    """Keep journals in OUTPUT.partial. They are removed when the block ends without an error."""
    address = None if output is None else files.locate(output)
    if address is not None and not files.is_url(address):
        is_device = os.path.exists(address) and not os.path.isfile(address)
        address = None if is_device else os.path.realpath(address)
    folder = address and f"{address}.partial"
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)
    if folder:
        with suppress(RunError, InputError), files.writing(folder):  # another run may be clearing it too
            for name in _pages(folder):
                fs, path = files.filesystem(f"{folder}/{name}")
                fs.rm_file(path)
            os.rmdir(folder)


def fingerprint(*facts: Any) -> str:
    """A short name for some JSON or arrays, under this release."""
    text = json.dumps([VERSION, *facts], sort_keys=True, default=_as_json)
    return hashlib.blake2b(text.encode(), digest_size=10).hexdigest()


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size > 4096 and value.dtype != object:
        return [value.dtype.str, value.shape, hashlib.blake2b(value.tobytes()).hexdigest()]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)


@dataclass(frozen=True)
class Journal:
    folder: str
    key: str  # a fingerprint

    @classmethod
    def about(cls, *facts: Any) -> "Journal | None":
        """The journal of a pass whose results follow from `facts`, if journals are being kept."""
        folder = _folder.get()
        return None if folder is None else cls(folder, fingerprint(*facts))

    def within(self, name: str) -> "Journal":
        """The journal of another pass of the same work."""
        return Journal(self.folder, fingerprint(self.key, name))

    def memo(self) -> Callable[[np.ndarray, Callable[[], Arrays]], Arrays]:
        """A function that does some work, unless an earlier run saved its arrays for the same arguments."""
        known = {arrays.pop("arguments").tobytes(): arrays for _, arrays in self._saved()}
        page: Arrays = {}
        due = time.monotonic() + PAGE_SECONDS

        def remembered(arguments: np.ndarray, work: Callable[[], Arrays]) -> Arrays:
            nonlocal due
            if arguments.tobytes() not in known:
                arrays = known[arguments.tobytes()] = work()
                page.update(
                    {
                        f"{len(known)}.{name}": each
                        for name, each in (arrays | {"arguments": arguments}).items()
                    }
                )
                if time.monotonic() > due:
                    self._write(page)
                    due = time.monotonic() + PAGE_SECONDS
            return known[arguments.tobytes()]

        return remembered

    def map_reduce(
        self, work: Callable[[Any], Result], items: Sequence[Any], kind: Callable[..., Result], stage: str
    ) -> Result:
        """The sum that `run.map_reduce` gives, bit for bit. A short pass writes nothing."""
        work, items = run.in_groups(work, items)
        total = RunningTotal(len(items))
        self.stream(partial(_as_arrays, work), items, lambda at, arrays: total.add(at, kind(**arrays)), stage)
        return total.result

    def stream(
        self,
        work: Callable[[Any], Arrays],
        items: Sequence[Any],
        receive: Callable[[int, Arrays], None],
        stage: str | None,
        intact: Callable[[Arrays], bool] = lambda _: True,
        whole: bool = False,
    ) -> set[int]:
        """`run.map_stream`, from saved results where those are `intact`. Gives the positions of those.

        With `whole` the last results are saved too, for a pass that more work follows.
        """
        done = set()
        for position, arrays in self._saved():
            if position not in done and intact(arrays):
                done.add(position)
                receive(position, arrays)
        if done:
            log.info("%s: %s of %s tiles were done already.", stage, f"{len(done):,}", f"{len(items):,}")
        left = [position for position in range(len(items)) if position not in done]
        page: Arrays = {}
        due = time.monotonic() + PAGE_SECONDS

        def save(number: int, arrays: Arrays) -> None:
            nonlocal due
            receive(left[number], arrays)
            page.update({f"{left[number]}.{name}": array for name, array in arrays.items()})
            if time.monotonic() > due:
                self._write(page)
                due = time.monotonic() + PAGE_SECONDS

        try:
            run.map_stream(work, [items[position] for position in left], save, stage)
        except InputError:
            raise
        except BaseException:
            with suppress(InputError, RunError):
                self._write(page)
            raise
        if whole:
            self._write(page)
        return done

    def _write(self, page: dict[str, Any]) -> None:
        if page:
            with files.atomic_write(f"{self.folder}/page-{self.key}-{time.time_ns()}.npz") as file:
                np.savez(file, **page)
            page.clear()

    def _saved(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for name in _pages(self.folder):
            if not name.startswith(f"page-{self.key}-"):
                continue
            results: dict[int, dict[str, Any]] = {}
            try:
                with np.load(io.BytesIO(files.read_bytes(f"{self.folder}/{name}"))) as page:
                    for entry, array in page.items():
                        position, field = entry.split(".")
                        results.setdefault(int(position), {})[field] = array
            except (zipfile.BadZipFile, ValueError, EOFError, KeyError):
                continue  # a damaged page only means doing its tiles again
            yield from results.items()


def _as_arrays(work: Callable[[Any], Any], item: Any) -> Arrays:
    return vars(work(item))


def _pages(folder: str) -> list[str]:
    if not files.is_folder(folder):
        return []
    fs, path = files.filesystem(folder)
    with files.reading(folder):
        names = [entry.rpartition("/")[2] for entry in fs.ls(path, detail=False)]
    return sorted(filter(_PAGE.fullmatch, names))
