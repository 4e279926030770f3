"""Rasters on one lattice, as one raster. Where they overlap, a cell takes their mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.data.grid import Cells, Grid
from snnpl_dask.io.raster.blocks import Block
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.facts import Repeats
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run

_SLACK = 0.01  # of a cell
_BAND_CELLS = 2**22


def mosaic(parts: Sequence[Raster]) -> Raster | None:
    """Join rasters into one. None when their cells do not line up."""
    if (union := _union(parts)) is None:
        return None
    grid, boxes = union
    cells = _Mosaic([part.cells for part in parts], boxes)
    repeats = run.map_reduce(partial(_repeats_within, cells), range(len(parts)), stage="Comparing overlaps")
    narrow = all(part.float_type == np.float32 for part in parts) and not repeats.count
    warnings = [warning for part in parts for warning in part.warnings] + repeats.warnings
    return replace(
        parts[0],
        grid=grid,
        cells=cells,
        float_type=np.dtype(np.float32 if narrow else np.float64),
        striped=any(part.striped and 4 * part.grid.shape[1] > grid.shape[1] for part in parts),
        axes=None,
        scalars={
            name: scalar
            for name, scalar in parts[0].scalars.items()
            if all(part.scalars.get(name) == scalar for part in parts)
        },
        tiled_as=None,
        repeats=sum((part.repeats for part in parts), repeats),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def on_one_grid(parts: Sequence[Raster]) -> list[Raster] | None:
    """Each raster or cube on the grid that covers them all. None when their cells do not line up."""
    if (union := _union(parts)) is None:
        return None
    grid, boxes = union
    if (boxes == boxes[0]).all():
        return list(parts)
    return [
        replace(
            part,
            grid=grid,
            cells=_Mosaic([part.cells], box[None]),
            steps=tuple(_Mosaic([cells], box[None]) for cells in part.steps),
            axes=None,
            tiled_as=None,
        )
        for part, box in zip(parts, boxes, strict=True)
    ]


def _union(parts: Sequence[Raster]) -> tuple[Grid, Ints] | None:
    """The grid that covers the parts, and the box of each in it."""
    boxes = _boxes(parts)
    if boxes is None:
        return None
    top, left = (int(edge) for edge in boxes[:, :2].min(axis=0))
    boxes -= np.array([top, left, top, left])
    shape = int(boxes[:, 2].max()), int(boxes[:, 3].max())
    limits.check_cells("The mosaic", shape)
    a, b, c, d, e, f = parts[0].grid.transform
    return Grid(shape, (a, b, c + a * left + b * top, d, e, f + d * left + e * top)), boxes


def _boxes(parts: Sequence[Raster]) -> Ints | None:
    """Top, left, bottom and right of each part, in cells of the first."""
    if any(part.reference != parts[0].reference for part in parts):
        return None
    matrices = np.array([part.grid.transform for part in parts]).reshape(-1, 2, 3)
    sizes = np.array([part.grid.shape[::-1] for part in parts])
    if parts[0].reference.geographic:
        matrices[:, 0, 2] = _on_one_branch(matrices[:, 0, 2], matrices[:, 0, 0] * sizes[:, 0])
    inverse = np.linalg.inv(matrices[0, :, :2])
    origins = (matrices[:, :, 2] - matrices[0, :, 2]) @ inverse.T
    drift = np.abs(inverse @ matrices[:, :, :2] - np.eye(2)) * sizes[:, None, :]
    if max(drift.max(), np.abs(origins - origins.round()).max()) > _SLACK:
        return None
    corners = origins.round().astype(np.int64)
    return np.hstack([corners[:, ::-1], (corners + sizes)[:, ::-1]])


def _on_one_branch(edges: Floats, widths: Floats) -> Floats:
    """Longitudes moved by whole turns, where that makes the mosaic narrower."""
    branches = [edges, *(edges - 360 * np.floor((edges + widths / 2 - west) / 360) for west in (-180, 0))]
    return min(branches, key=lambda moved: round(float(np.ptp([moved, moved + widths])), 6))


@dataclass(frozen=True, eq=False)
class _Mosaic:
    parts: Sequence[Cells]
    boxes: Ints

    def overlaps(self, box: Ints | Sequence[int]) -> list[tuple[int, Ints]]:
        shared = np.hstack([np.maximum(self.boxes[:, :2], box[:2]), np.minimum(self.boxes[:, 2:], box[2:])])
        return [
            (int(part), shared[part]) for part in np.flatnonzero((shared[:, 2:] > shared[:, :2]).all(axis=1))
        ]

    def sums(self, rows: slice, columns: slice) -> tuple[Floats, Ints]:
        shape = rows.stop - rows.start, columns.stop - columns.start
        sums, counts = np.zeros(shape), np.zeros(shape, np.int32)
        for part, box in self.overlaps([rows.start, columns.start, rows.stop, columns.stop]):
            block, place = self.read_part(part, box), _within(box, rows.start, columns.start)
            valid = np.isfinite(block)
            sums[place] += np.where(valid, block, 0)
            counts[place] += valid
        return sums, counts

    def read_part(self, part: int, box: Ints) -> Block:
        return self.parts[part].read(*_within(box, *self.boxes[part, :2]))

    def read(self, rows: slice, columns: slice) -> Block:
        sums, counts = self.sums(rows, columns)
        return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)


def _within(box: Ints, top: int, left: int) -> tuple[slice, slice]:
    return slice(int(box[0] - top), int(box[2] - top)), slice(int(box[1] - left), int(box[3] - left))


def _repeats_within(mosaic: _Mosaic, part: int) -> Repeats:
    """The cells of one part for which an earlier part has a value too."""
    earlier = [(other, box) for other, box in mosaic.overlaps(mosaic.boxes[part]) if other < part]
    repeats = Repeats()
    for other, whole in earlier:
        step = max(1, _BAND_CELLS // int(whole[3] - whole[1]))
        for top in range(whole[0], whole[2], step):
            box = np.array([top, whole[1], min(top + step, whole[2]), whole[3]])
            own = mosaic.read_part(part, box)
            first = np.isfinite(own) & np.isfinite(mosaic.read_part(other, box))
            for before, shared in mosaic.overlaps(box):
                if before < other:  # the cell is counted with that part
                    first[_within(shared, top, box[1])] &= ~np.isfinite(mosaic.read_part(before, shared))
            repeats += Repeats(int(first.sum()), float(mosaic.read(*_within(box, 0, 0))[first].sum()))
    return repeats
