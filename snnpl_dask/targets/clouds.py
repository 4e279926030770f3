"""Whether a raster's gaps look like clouds. Those break up into far more pieces than a coast does."""

import itertools
import math
from functools import partial

import numpy as np
from scipy import ndimage

from snnpl_dask.data.grid import GridLayout
from snnpl_dask.numerics.arrays import Ints
from snnpl_dask.runtime import run

_SIDE, _BLOCKS = 512, 4  # cells; blocks along each axis, at most, so the answer costs the same at any size
_WIDE = 9  # cells of a hole that is more than a dropout


def looks_cloudy(layout: GridLayout) -> bool:
    """Whether the gaps look like clouds: many clear islands, or many holes of mixed sizes, for so much data."""
    starts = [
        np.linspace(0, max(side - _SIDE, 0), min(math.ceil(side / _SIDE), _BLOCKS)).astype(int).tolist()
        for side in layout.grid.shape
    ]
    counts = run.map_each(partial(_pieces, layout), list(itertools.product(*starts)))
    observed, islands, narrow, wide = np.sum(counts, axis=0)
    return bool(
        islands >= max(15, observed / 500)
        or (2 * wide < narrow < 20 * wide and wide >= max(5, observed / 1000))
    )


def _pieces(layout: GridLayout, corner: tuple[int, int]) -> Ints:
    block = (
        slice(start, min(start + _SIDE, side)) for start, side in zip(corner, layout.grid.shape, strict=True)
    )
    valid = np.isfinite(layout.cells.read(*block))
    labels = ndimage.label(~valid)[0]
    sizes = np.delete(
        np.bincount(labels.ravel()), np.r_[0, labels[0], labels[-1], labels[:, 0], labels[:, -1]]
    )
    return np.array([valid.sum(), ndimage.label(valid)[1], (sizes < _WIDE).sum(), (sizes >= _WIDE).sum()])
