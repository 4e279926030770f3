"""A border of zeros round a scene, which the file does not declare as nodata."""

import numpy as np

from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.wording import opt

_STEEPER = 5  # than the usual change between neighbours, which is about what dry land beside rain gives
_MOST_STRIPED_CELLS = 2**24  # to read a column of these decodes them all


def collar_warnings(raster: Raster) -> list[str]:
    """Warn of a border of zeros: along a few rows and columns, zeros at the ends only, then a jump."""
    (height, width), read = raster.grid.shape, raster.cells.read
    scale, offset = raster.scale_offset
    corners = (read(slice(i, i + 1), slice(j, j + 1)) for i, j in ((0, 0), (height - 1, width - 1)))
    if min(height, width) < 8 or not any(corner.item() == offset for corner in corners):
        return []
    lines = [read(slice(i, i + 1), slice(0, width)) for i in (height // 4, height // 2, 3 * height // 4)]
    if not raster.striped or height * width <= _MOST_STRIPED_CELLS:
        lines += [read(slice(0, height), slice(j, j + 1)) for j in (width // 4, width // 2, 3 * width // 4)]
    jumps, insides = [], []
    for line in lines:
        stored = (line[np.isfinite(line)].astype(np.float64) - offset) / scale
        if len(inside := np.trim_zeros(stored)) > 1:
            jumps += [abs(inside[end]) for end in (0, -1) if stored[end] == 0]
            insides.append(inside)
    if not jumps or np.mean(np.concatenate(insides) == 0) > 0.05:
        return []
    usual = np.abs(np.concatenate([np.diff(inside) for inside in insides])).mean()
    if not 0 < _STEEPER * usual < np.median(jumps):
        return []
    return [
        "The raster has a border of zeros, which was read as data. "
        f"If it means no data, give {opt('nodata', 0)}."
    ]
