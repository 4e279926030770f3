"""Windows of a raster, cut from blocks that are each decoded once."""

import math
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.runtime import run
from snnpl_dask.runtime.cache import BLOCKS, CACHE_BYTES, QUICK_BLOCKS, BlockCache
from snnpl_dask.runtime.scratch import Scratch

Block = NDArray[Any]  # float32 or float64, NaN where there is no value

BLOCK_CELLS = 2**18


class _Large:
    """What one process knows about its reads of a large raster."""

    def __init__(self, scratch: Scratch) -> None:
        self.tallest, self.scratch = 0, scratch
        self._used: OrderedDict[Hashable, None] = OrderedDict()
        self._guard = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Large, (self.scratch,)

    def note_use(self, key: Hashable) -> None:
        with self._guard:
            self._used[key] = None
            self._used.move_to_end(key)

    def beyond(self, count: int) -> list[Hashable]:
        """Forget all but the `count` blocks that were used last, and give their keys."""
        with self._guard:
            return [self._used.popitem(last=False)[0] for _ in range(len(self._used) - count)]


@dataclass(frozen=True, eq=False)
class CachedCells:
    """Cells that are read through the block cache. `load(rows, columns)` is only asked for whole blocks."""

    load: Callable[[slice, slice], Block]
    shape: tuple[int, int]
    block_shape: tuple[int, int]
    quick: bool = False
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    _large: _Large | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if 4 * math.prod(self.shape) > CACHE_BYTES:
            blocks = math.prod(
                -(-size // step) for size, step in zip(self.shape, self.block_shape, strict=True)
            )
            scratch = Scratch(0 if self.quick else blocks, math.prod(self.block_shape))
            object.__setattr__(self, "_large", _Large(scratch))

    def read(self, rows: slice, columns: slice) -> Block:
        downs = spans(rows, self.block_shape[0], self.shape[0])
        acrosses = spans(columns, self.block_shape[1], self.shape[1])
        if self._large is not None:
            self._large.tallest = max(self._large.tallest, rows.stop - rows.start)
        result: Any = None
        for down, inner_rows in downs:
            for across, inner_columns in acrosses:
                part = self._block(down, across)[inner_rows, inner_columns]
                if len(downs) == len(acrosses) == 1:
                    return part
                if result is None:
                    result = np.empty((rows.stop - rows.start, columns.stop - columns.start), part.dtype)
                top, left = max(down.start - rows.start, 0), max(across.start - columns.start, 0)
                result[top : top + part.shape[0], left : left + part.shape[1]] = part
        return result

    def _block(self, rows: slice, columns: slice) -> Block:
        cache, key = QUICK_BLOCKS if self.quick else BLOCKS, (self.token, rows.start, columns.start)
        if self._large is None:
            return cache.get(key, partial(self.load, rows, columns))
        self._large.note_use(key)
        return cache.get(key, partial(self._load_large, self._large, cache, rows, columns))

    def _load_large(self, large: _Large, cache: BlockCache, rows: slice, columns: slice) -> Block:
        """Load a block of a large raster, and evict those that the pass has left behind.

        A pass over a raster that is too large for the cache comes back only to the rows beside its tile.
        """
        height, width = self.block_shape
        across, tallest = math.ceil(self.shape[1] / width), large.tallest
        useful = round(max(2 * tallest, tallest + 2 * height) / height) * across + 3 * (
            1 + run.thread_count()
        )
        for old in large.beyond(useful):
            cache.drop(old)
        number = rows.start // height * across + columns.start // width
        block = large.scratch.read(number, (rows.stop - rows.start, columns.stop - columns.start))
        if block is None:
            block = self.load(rows, columns)
            large.scratch.offer(number, block)
        return block


def spans(wanted: slice, step: int, length: int) -> list[tuple[slice, slice]]:
    """Along one axis, each block that `wanted` touches and the part of that block which it takes."""
    return [
        (slice(start, min(start + step, length)), slice(max(wanted.start - start, 0), wanted.stop - start))
        for start in range(wanted.start // step * step, wanted.stop, step)
    ]


def whole_blocks(
    shape: tuple[int, int], stored: tuple[int, int], cells: int = BLOCK_CELLS
) -> tuple[int, int]:
    """A shape of about `cells` cells, made of whole stored blocks."""
    height, width = min(stored[0], shape[0]), min(stored[1], shape[1])
    width = min(shape[1], width * max(1, int((cells / (height * width)) ** 0.5)))
    return min(shape[0], height * max(1, cells // (height * width))), width
