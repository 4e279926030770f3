"""Compact spatial blocks with about equal counts, cut from a sample that does not depend on the tiling."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import Frame, salt
from snnpl_dask.data.metric import Metric
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.runtime import run

_SAMPLE = 4096
_DEEPEST = 7
_SMALLEST_BLOCK = 12
_STEPS = 2.0**31  # locations are rounded to this many steps of the frame, as they are for hashing


@dataclass(frozen=True, eq=False)
class BlockTree:
    """Spatial blocks by repeated halving. Node k has children 2k and 2k + 1, so block b >> s holds block b."""

    frame: Frame
    axes: Ints  # by node, from 1
    cuts: Floats  # just below a sampled location, so that rounding cannot part a row of cells

    @classmethod
    def of_sample(cls, sample: Floats, frame: Frame, metric: Metric) -> Self:
        """Build the tree from a sample in random order, cutting each block across its longer side at the median."""
        depth = int(np.clip(np.log2(len(sample) / _SMALLEST_BLOCK), 0, _DEEPEST))
        places = np.round(frame.fractions(sample[: len(sample) >> depth << depth]) * _STEPS).T[:, None]
        origin = np.array([frame.west, frame.south])
        step = (np.array([frame.east, frame.north]) - origin) / _STEPS
        axes, cuts = [np.zeros(1, np.int64)], [np.zeros(1)]
        for _ in range(depth):  # places: (2, blocks, members)
            nodes, half = np.arange(places.shape[1]), places.shape[2] // 2
            corners = [origin + step * ends.T for ends in (places.min(axis=2), places.max(axis=2))]
            sides = metric.sides(np.hstack(corners))
            axis = (sides[:, 1] > sides[:, 0] * (1 + 1e-6)).astype(np.int64)
            order = np.argsort(places[axis, nodes], axis=1, kind="stable")
            places = np.take_along_axis(places, order[None], axis=2)
            axes.append(axis)
            cuts.append(origin[axis] + (places[axis, nodes, half] - 1.5) * step[axis])
            places = places.reshape(2, -1, half)
        return cls(frame, np.concatenate(axes), np.concatenate(cuts))

    @property
    def count(self) -> int:
        return len(self.cuts)

    def __call__(self, coords: Floats) -> Ints:
        return _descend(coords, self.frame.west, self.frame.geographic, self.axes, self.cuts)


def sample_locations(data: Data, seed: int) -> Floats:
    """A few thousand of the locations, in random order. A full grid needs no reading for that."""
    grid, frame = data.grid, data.frame
    if grid is not None and not grid.rotated and _SAMPLE < data.n == math.prod(grid.shape):
        sides = np.array(grid.shape[::-1])
        cells = np.random.default_rng(salt(seed, "blocks")).choice(data.n, _SAMPLE, replace=False)
        fractions = np.column_stack(np.unravel_index(cells, sides)) / np.maximum(sides - 1, 1)
        return [frame.west, frame.south] + fractions * [frame.east - frame.west, frame.north - frame.south]
    coords = np.vstack(run.map_each(partial(_sampled, data, seed), data.tiles, "Blocks"))
    return coords[np.argsort(frame.sort_keys(coords, seed, "blocks"))]


def _sampled(data: Data, seed: int, tile: int) -> Floats:
    coords, limit = data.read(tile).coords, min(_SAMPLE * 2**64 // data.n, 2**64 - 1)
    return coords[np.flatnonzero(data.frame.hashes(coords, seed, "blocks") <= np.uint64(limit))]


@kernel
def _descend(coords: Floats, west: float, geographic: bool, axes: Ints, cuts: Floats) -> Ints:
    """Find the block of each location.

    A location is mostly in the same block as the one before it, so that block's box is tried first.
    """
    blocks, node = np.empty(len(coords), np.int16), 1
    left = right = bottom = top = 0.0
    for i in range(len(coords)):
        x, y = coords[i, 0], coords[i, 1]
        if geographic:
            x -= 360 * np.floor((x - west + 1e-9) / 360)
        if not ((left <= x) & (x < right) & (bottom <= y) & (y < top)):
            left, right, bottom, top, node = -np.inf, np.inf, -np.inf, np.inf, 1
            while node < len(cuts):
                cut, vertical = cuts[node], axes[node] == 1
                above = (y if vertical else x) >= cut
                left = max(left, cut if above and not vertical else -np.inf)
                right = min(right, np.inf if above or vertical else cut)
                bottom = max(bottom, cut if above and vertical else -np.inf)
                top = min(top, np.inf if above or not vertical else cut)
                node = 2 * node + int(above)
        blocks[i] = node - len(cuts)
    return blocks
