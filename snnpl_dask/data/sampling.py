"""Draw exactly N observations at random, without gathering anything that grows with n."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints, Mask
from snnpl_dask.runtime import run

_BIN_BITS = 12
_FEW = 65_536  # sort_keys that the driver may sort


@dataclass(frozen=True)
class RandomSubset:
    """A step that keeps the observations whose sort key is below `limit`, or with `complement` the others."""

    frame: Frame
    seed: int
    purpose: str
    limit: int
    complement: bool = False

    def contains(self, identity: Floats) -> Mask:
        if not 0 < self.limit < 2**64:
            return np.full(len(identity), (self.limit > 0) != self.complement)
        return (
            self.frame.sort_keys(identity, self.seed, self.purpose) < np.uint64(self.limit)
        ) != self.complement

    def __call__(self, points: Points) -> Points:
        return points.take(self.contains(points.identity))

    def rest(self) -> "RandomSubset":
        return replace(self, complement=not self.complement)


def draw_share(frame: Frame, share: float, seed: int, purpose: str) -> RandomSubset:
    """Keep each observation with probability `share`. Smaller shares of one seed and purpose nest in larger."""
    return RandomSubset(frame, seed, purpose, int(share * 2**64))


def shuffled(points: Points, frame: Frame, seed: int, purpose: str) -> Points:
    """The points in a random order that does not depend on the order in which they came."""
    return points.take(np.argsort(frame.sort_keys(points.identity, seed, purpose)))


def draw_exactly(data: Data, count: int, seed: int, purpose: str) -> RandomSubset:
    """Keep the `count` observations with the smallest sort keys, found by narrowing per-tile histograms."""
    if not 0 < count < data.n:
        return RandomSubset(data.frame, seed, purpose, 0 if count <= 0 else 2**64)
    prefix, free_bits, candidates = 0, 64, data.n
    while candidates > _FEW and free_bits > _BIN_BITS:
        bins = run.map_reduce(partial(_histogram, data, seed, purpose, prefix, free_bits), data.tiles)
        chosen = int(np.searchsorted(np.cumsum(bins), count, side="right"))
        count -= int(bins[:chosen].sum())
        prefix, free_bits, candidates = prefix << _BIN_BITS | chosen, free_bits - _BIN_BITS, int(bins[chosen])
    sort_keys = np.concatenate(
        run.map_each(partial(_sort_keys, data, seed, purpose, prefix, free_bits), data.tiles)
    )
    return RandomSubset(data.frame, seed, purpose, int(np.partition(sort_keys, count)[count]))


def _sort_keys(data: Data, seed: int, purpose: str, prefix: int, free_bits: int, tile: int) -> Hashes:
    sort_keys = data.frame.sort_keys(data.read(tile).identity, seed, purpose)
    return sort_keys if free_bits == 64 else sort_keys[sort_keys >> np.uint64(free_bits) == prefix]


def _histogram(data: Data, seed: int, purpose: str, prefix: int, free_bits: int, tile: int) -> Ints:
    sort_keys = _sort_keys(data, seed, purpose, prefix, free_bits, tile)
    bins = (sort_keys >> np.uint64(free_bits - _BIN_BITS)) & np.uint64(2**_BIN_BITS - 1)
    return np.bincount(bins.astype(np.int64), minlength=2**_BIN_BITS)
