"""The steps of a cube, cut from blocks that span several of them and are each decoded once."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from snnpl_dask.data.grid import Cells
from snnpl_dask.io.raster.blocks import Block, spans, whole_blocks
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime.cache import BLOCKS

_BLOCK_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class CubeBlocks:
    """A cube that is read through the block cache. `load(steps, rows, columns)` is only asked for whole blocks."""

    load: Callable[[slice, slice, slice], Block]
    shape: tuple[int, ...]
    block_shape: tuple[int, ...]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def steps(self) -> tuple[Cells, ...]:
        return tuple(_Step(self, number) for number in range(self.shape[0]))

    def read(self, step: int, rows: slice, columns: slice) -> Block:
        ((period, own),), downs, acrosses = map(
            spans, (slice(step, step + 1), rows, columns), self.block_shape, self.shape
        )
        parts = [
            [self._block(period, down, across)[own.start, inner, within] for across, within in acrosses]
            for down, inner in downs
        ]
        return parts[0][0] if len(downs) == len(acrosses) == 1 else np.block(parts)

    def _block(self, *window: slice) -> Block:
        return BLOCKS.get((self.token, *(each.start for each in window)), partial(self.load, *window))


@dataclass(frozen=True, eq=False)
class _Step:
    cube: CubeBlocks
    number: int

    def read(self, rows: slice, columns: slice) -> Block:
        return self.cube.read(self.number, rows, columns)


def cube_blocks(shape: tuple[int, int, int], stored: tuple[int, int, int]) -> tuple[int, int, int]:
    """A shape of about a million cells, made of whole stored blocks."""
    period = min(stored[0], shape[0])
    height, width = whole_blocks(shape[1:], stored[1:], max(1, _BLOCK_CELLS // max(period, 4)))
    return min(shape[0], period * max(1, _BLOCK_CELLS // (period * height * width))), height, width


def at_times(sample: Callable[[Raster, Floats], Floats], raster: Raster, identity: Floats) -> Floats:
    """A raster's values at some places. A cube gives those of the step at each one's time, or NaN if it has none."""
    coords = np.ascontiguousarray(identity[:, :2])
    if raster.time is None:
        return sample(raster, coords)
    values, steps = (
        np.full(len(coords), np.nan),
        dict(zip(raster.time.times.tolist(), raster.steps, strict=True)),
    )
    order = np.argsort(identity[:, 2], kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(identity[order, 2])) + 1):
        if len(rows) and (cells := steps.get(identity[rows[0], 2])) is not None:
            values[rows] = sample(replace(raster, cells=cells), coords[rows])
    return values
