"""Windows of a raster, cut from blocks that are each decoded once."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.runtime import run
from snnpl_dask.runtime.cache import BLOCKS, CACHE_BYTES, QUICK_BLOCKS

Block = NDArray[Any]  # float32 or float64, NaN where there is no value

BLOCK_CELLS = 2**18


@dataclass(frozen=True, eq=False)
class CachedCells:
    """`load(rows, columns)` is only asked for whole blocks."""

    load: Callable[[slice, slice], Block]
    shape: tuple[int, int]
    block_shape: tuple[int, int]
    quick: bool = False
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    _tallest: list[int] = field(default_factory=lambda: [0], init=False)  # the rows of any read so far

    def read(self, rows: slice, columns: slice) -> Block:
        downs = spans(rows, self.block_shape[0], self.shape[0])
        acrosses = spans(columns, self.block_shape[1], self.shape[1])
        self._tallest[0] = max(self._tallest[0], rows.stop - rows.start)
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
        cache = QUICK_BLOCKS if self.quick else BLOCKS
        return cache.get(
            (self.token, rows.start, columns.start), partial(self.load, rows, columns), self._useful()
        )

    def _useful(self) -> int | None:
        """How many blocks are worth keeping. A pass over a raster too large for the cache reuses only nearby rows."""
        if 4 * math.prod(self.shape) <= CACHE_BYTES:
            return None
        (height, width), tallest = self.block_shape, self._tallest[0]
        rows = round(max(2 * tallest, tallest + 2 * height) / height)
        return rows * math.ceil(self.shape[1] / width) + 2 * run.thread_count()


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
