"""Write a grid or a cube to a store: one array, one chunk a tile."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import GridLayout
from snnpl_dask.io.raster.blocks import Block
from snnpl_dask.io.storage.workspace import Put, Workspace
from snnpl_dask.io.store.chunks import ABSENT, chunk_name, chunk_position, filled_blocks, write_chunk
from snnpl_dask.io.store.points import FOLDER

_TASK_CELLS = 2**22


@dataclass(frozen=True, eq=False)
class _Chunks:
    layout: GridLayout | CubeLayout
    block_of: Callable[[int], Block]
    dtype: str
    group: int

    def __call__(self, put: Put, first: int) -> list[dict[str, Any]]:
        return [
            self._write(put, tile) for tile in range(first, min(first + self.group, self.layout.tile_count))
        ]

    def _write(self, put: Put, tile: int) -> dict[str, Any]:
        block = np.ascontiguousarray(self.block_of(tile), self.dtype)
        finite = np.isfinite(block)
        count = int(np.count_nonzero(finite))
        if not count:
            return {"count": 0, "digests": [ABSENT]}
        extremes = [float(np.fmin.reduce(block, None)), float(np.fmax.reduce(block, None))]
        if not np.isfinite(extremes).all():
            extremes = [float(block[finite].min()), float(block[finite].max())]
        shape = self.layout.chunk_shape
        name = chunk_name("value", *chunk_position(self.layout.block(tile), shape))
        digest = write_chunk(put, f"{FOLDER}/{name}", block, shape)
        return {"count": count, "digests": [digest], "extremes": extremes}


def write_cells(
    workspace: Workspace, layout: GridLayout | CubeLayout, dtype: str, striped: bool, kept: Data | None = None
) -> tuple[list[dict[str, Any]], int]:
    """Every cell, or only those of `kept`. Gives a record for each tile, and how many were done already."""
    across = math.ceil(layout.grid.shape[1] / layout.tile_shape[1])
    # A task takes a whole row of tiles from a striped file, so that no other decodes its strips.
    group = across if striped else min(across, max(1, _TASK_CELLS // math.prod(layout.tile_shape)))
    if isinstance(layout, CubeLayout):
        group = max(1, _TASK_CELLS // math.prod(layout.chunk_shape))
    block_of = layout.values if kept is None else partial(_kept_block, layout, kept)
    task = _Chunks(layout, block_of, dtype, group)
    groups, done = workspace.map_each("tiles", task, range(0, layout.tile_count, group), "Writing tiles")
    return [record for written in groups for record in written], sum(len(groups[at]) for at in done)


def _kept_block(layout: GridLayout | CubeLayout, data: Data, tile: int) -> Block:
    points = data.read(tile)
    return next(filled_blocks(layout, tile, points.ids, [points.values], np.float64))
