"""Exactly N observations at random, without gathering anything that grows with n."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.tiles import run
from snnpl_dask.tiles.data import Data
from snnpl_dask.tiles.hashing import Frame
from snnpl_dask.tiles.jit import Floats, Hashes, Ints, Mask
from snnpl_dask.tiles.points import Points

_BIN_BITS = 12
_FEW = 65_536  # lots that the driver may sort


@dataclass(frozen=True)
class Lottery:
    """The locations whose lot is below `limit`, or with `losers` the others. As a step, it keeps them."""

    frame: Frame
    seed: int
    purpose: str
    limit: int
    losers: bool = False

    def wins(self, coords: Floats) -> Mask:
        if not 0 < self.limit < 2**64:
            return np.full(len(coords), (self.limit > 0) != self.losers)
        return (self.frame.lots(coords, self.seed, self.purpose) < np.uint64(self.limit)) != self.losers

    def __call__(self, points: Points) -> Points:
        return points.take(self.wins(points.coords))

    def rest(self) -> "Lottery":
        return replace(self, losers=not self.losers)


def draw_share(frame: Frame, share: float, seed: int, purpose: str) -> Lottery:
    """Each location with probability `share`. Smaller shares of one seed and purpose are nested in larger."""
    return Lottery(frame, seed, purpose, int(share * 2**64))


def draw_exactly(data: Data, count: int, seed: int, purpose: str) -> Lottery:
    """The `count` smallest lots, found by narrowing per-tile histograms until few candidates remain."""
    if not 0 < count < data.n:
        return Lottery(data.frame, seed, purpose, 0 if count <= 0 else 2**64)
    prefix, free_bits, candidates = 0, 64, data.n
    while candidates > _FEW and free_bits > _BIN_BITS:
        bins = run.map_reduce(partial(_histogram, data, seed, purpose, prefix, free_bits), data.tiles)
        chosen = int(np.searchsorted(np.cumsum(bins), count, side="right"))
        count -= int(bins[:chosen].sum())
        prefix, free_bits, candidates = prefix << _BIN_BITS | chosen, free_bits - _BIN_BITS, int(bins[chosen])
    lots = np.concatenate(run.map_each(partial(_lots, data, seed, purpose, prefix, free_bits), data.tiles))
    return Lottery(data.frame, seed, purpose, int(np.partition(lots, count)[count]))


def _lots(data: Data, seed: int, purpose: str, prefix: int, free_bits: int, tile: int) -> Hashes:
    lots = data.frame.lots(data.read(tile).coords, seed, purpose)
    return lots if free_bits == 64 else lots[lots >> np.uint64(free_bits) == prefix]


def _histogram(data: Data, seed: int, purpose: str, prefix: int, free_bits: int, tile: int) -> Ints:
    lots = _lots(data, seed, purpose, prefix, free_bits, tile)
    bins = (lots >> np.uint64(free_bits - _BIN_BITS)) & np.uint64(2**_BIN_BITS - 1)
    return np.bincount(bins.astype(np.int64), minlength=2**_BIN_BITS)
