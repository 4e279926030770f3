"""Compact spatial blocks with about equal counts, cut from a sample that does not depend on the tiling."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.tiles import run
from snnpl_dask.tiles.data import Data
from snnpl_dask.tiles.hashing import Frame
from snnpl_dask.tiles.jit import Floats, Hashes, Ints, kernel
from snnpl_dask.tiles.metric import Metric
from snnpl_dask.tiles.selection import draw_share

_SAMPLE = 8192
_DEEPEST = 8
_SMALLEST_BLOCK = 12
_STEPS = 2.0**31  # locations are rounded to this many steps of the frame, as they are for hashing


@dataclass(frozen=True, eq=False)
class BlockTree:
    """Repeated halving. Node k has the children 2k and 2k + 1, so block b >> s holds block b, s levels up."""

    frame: Frame
    axes: Ints  # by node, from 1
    cuts: Floats

    @classmethod
    def of_sample(cls, sample: Floats, frame: Frame, metric: Metric) -> Self:
        """Each block is cut across its longer side, at the median. The sample is in random order."""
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
            cuts.append((places[axis, nodes, half] - 1.5) / _STEPS)
            places = places.reshape(2, -1, half)
        return cls(frame, np.concatenate(axes), np.concatenate(cuts))

    @property
    def count(self) -> int:
        return len(self.cuts)

    def __call__(self, coords: Floats) -> Ints:
        return _descend(self.frame.fractions(coords), self.axes, self.cuts)


def sample_locations(data: Data, seed: int) -> Floats:
    """A few thousand of the locations, in random order."""
    lots, coords = zip(*run.map_each(partial(_winners, data, seed), data.tiles, "Blocks"), strict=True)
    return np.vstack(coords)[np.argsort(np.concatenate(lots))]


def _winners(data: Data, seed: int, tile: int) -> tuple[Hashes, Floats]:
    coords = data.read(tile).coords
    coords = coords[np.flatnonzero(draw_share(data.frame, _SAMPLE / data.n, seed, "blocks").wins(coords))]
    return data.frame.lots(coords, seed, "blocks"), coords


@kernel
def _descend(fractions: Floats, axes: Ints, cuts: Floats) -> Ints:
    """A location is mostly in the same block as the one before it, so that block's box is tried first."""
    blocks, box, node = np.empty(len(fractions), np.int16), np.zeros((2, 2)), 1
    for i in range(len(fractions)):
        x, y = fractions[i, 0], fractions[i, 1]
        if not ((box[0, 0] <= x) & (x < box[0, 1]) & (box[1, 0] <= y) & (y < box[1, 1])):
            box[0, 0] = box[1, 0] = -np.inf
            box[0, 1] = box[1, 1] = np.inf
            node = 1
            while node < len(cuts):
                above = int(fractions[i, axes[node]] >= cuts[node])
                axis = axes[node]
                box[axis, 1 - above] = min(max(cuts[node], box[axis, 0]), box[axis, 1])
                node = 2 * node + above
        blocks[i] = node - len(cuts)
    return blocks
