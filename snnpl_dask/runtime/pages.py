"""Arrays with a row for each tile. A long one stays with the scheduler, and a worker fetches the pages that it uses."""

import sys
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from snnpl_dask.errors import RunError
from snnpl_dask.runtime import dask_internals
from snnpl_dask.runtime.cache import CACHE_BYTES, BlockCache

PAGE_ROWS = 512
_FEWEST_PAGES = 8  # a shorter array travels with its job
_MOST_PAGES = 128  # so that a large task seldom needs a second one: each costs the scheduler a request

_client: ContextVar[Any] = ContextVar("client", default=None)
_published: dict[tuple[str, int], "Paged"] = {}  # by client and array, for as long as the array lives
_fetched = BlockCache(CACHE_BYTES // 4)


@contextmanager
def publishing(client: Any) -> Iterator[None]:
    """Mark what is pickled in this block as meant for the workers of `client`, so that long arrays are paged."""
    token = _client.set(client)
    try:
        yield
    finally:
        _client.reset(token)


def state(owner: Any, *names: str) -> dict[str, Any]:
    """The `__getstate__` of an object whose named arrays have a row, or in a grid an entry, for each tile."""
    client, fields = _client.get(), vars(owner)
    return fields if client is None else fields | {name: _publish(client, fields[name]) for name in names}


def _publish(client: Any, array: Any) -> Any:
    rows = max(1, PAGE_ROWS // max(1, array[:1].size // 16))  # a row of a grid's tiles may fill a page
    if len(array) <= _FEWEST_PAGES * rows:
        return array
    rows = max(rows, len(array) // _MOST_PAGES)
    key = client.id, id(array)
    if key not in _published:
        paged = Paged((client.id, uuid.uuid4().hex), array.shape, array.dtype, rows)
        content = {str(at // rows): array[at : at + rows].tobytes() for at in range(0, len(array), rows)}
        in_use = [each.address[1] for each in _published.copy().values()]
        client.run_on_scheduler(dask_internals.keep_pages, *paged.address, content, in_use)
        _published[key] = paged
        weakref.finalize(array, _published.pop, key, None)
    return _published[key]


class Paged(NDArrayOperatorsMixin):
    """A worker's view of an array on the scheduler. Indexing fetches some pages, and any other use fetches all."""

    def __init__(self, address: tuple[str, str], shape: tuple[int, ...], dtype: Any, rows: int) -> None:
        self.address, self.shape, self.dtype, self._rows = address, shape, dtype, rows

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        first, *rest = index if isinstance(index, tuple) else [index]
        rows = np.arange(*first.indices(len(self))) if isinstance(first, slice) else np.asarray(first)
        if rows.dtype == np.bool_:
            rows = np.flatnonzero(rows)
        if rows.size and not -len(self) <= rows.min() <= rows.max() < len(self):
            raise IndexError(index)
        numbers, places = np.divmod(rows.astype(np.int64) % len(self), self._rows)
        found = np.empty((*rows.shape, *self.shape[1:]), self.dtype)
        for number in np.unique(numbers).tolist():
            page = _fetched.get((self.address, number), partial(self._fetch, number))
            found[numbers == number] = page[places[numbers == number]]
        return found[(*[slice(None)] * rows.ndim, *rest)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: Any, method: Any, /, *inputs: Any, **settings: Any) -> Any:
        return getattr(ufunc, method)(
            *(each[:] if isinstance(each, Paged) else each for each in inputs), **settings
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self[:], name)

    def _fetch(self, number: int) -> Any:
        client = sys.modules["distributed"].get_client()
        content = client.get_metadata([dask_internals.PAGES, *self.address, str(number)], None)
        if content is None:
            raise RunError("The Dask scheduler has lost the list of tiles. Run the same command again.")
        return np.frombuffer(content, self.dtype).reshape(-1, *self.shape[1:])
