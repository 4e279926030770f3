"""Neighbourhoods across slices: some sites near the target, seen in its own slice and in a few others.

What another day says of a target is how its place differed then from the places that are known today. So every
chosen slice gives its observation at the target's place and at each site, or the nearest where it has none there.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.neighbours.found import Found
from snnpl_dask.numerics.arrays import Floats, Ints, Mask
from snnpl_dask.numerics.jit import kernel

_CANDIDATES = 3  # slices that are looked at for each one that is chosen


@dataclass(frozen=True)
class Shares:
    """How the neighbours of a target are shared out."""

    slices: int  # beside its own
    beside: int  # the nearest to the target in each of those
    sites: int

    @classmethod
    def of(cls, k: int, slices: int, beside: int = 1) -> "Shares":
        return cls(slices, beside, max(1, (k - slices * beside) // (slices + 1)))


@dataclass(frozen=True, eq=False)
class Across:
    data: Data
    metric: Metric
    k: int
    correlation: Callable[[Floats, Floats, Floats], Floats]  # of a lag in space, and two keys
    same_place: float
    earlier: bool = False  # only slices before a target's own are chosen

    def extend(self, found: Found, identity: Floats, sites: Ints, shares: Shares) -> tuple[Points, Ints]:
        """Add neighbours from other slices to `sites`, which are numbers in `found`. Gives a pool and (n, k) rows."""
        keys = self._candidates(identity[:, 2], _CANDIDATES * shares.slices)
        beside, lags, at_sites = self._look(found, identity, sites, keys, shares)
        # The candidates whose nearest observation correlates best with the target.
        rows, columns = np.nonzero(beside[:, :, 0] >= 0)
        scores = np.full(keys.shape, -np.inf, np.float32)
        scores[rows, columns] = self.correlation(lags[rows, columns], identity[rows, 2], keys[rows, columns])
        chosen = np.argsort(-scores, axis=1, kind="stable")[:, : shares.slices]
        chosen = np.where(np.take_along_axis(scores, chosen, axis=1) > -np.inf, chosen, -1)
        pool, numbers = found.pool()
        return pool, _join(sites, beside, chosen, at_sites, numbers, self.k)

    def _candidates(self, keys: Floats, count: int) -> Floats:
        """For each key, the keys of the slices nearest to its own, in order; NaN where there are too few."""
        slices, count = self.data.slices, min(count, len(self.data.slices) - 1)
        numbers = slices.numbers(keys)
        own = np.flatnonzero(np.bincount(numbers, minlength=1))
        offsets = np.arange(1, count + 1)
        others = own[:, None] + (-offsets if self.earlier else np.append(-offsets, offsets))
        near = np.where((others >= 0) & (others < len(slices)), slices.keys.take(others, mode="clip"), np.nan)
        # Rounded, so that steps which are equally far apart stay so.
        lags = np.abs(near - slices.keys[own, None]).astype(np.float32)
        near = np.take_along_axis(near, np.argsort(lags, axis=1, kind="stable")[:, :count], axis=1)
        return near[np.searchsorted(own, numbers)]

    def _look(
        self, found: Found, identity: Floats, sites: Ints, keys: Floats, shares: Shares
    ) -> tuple[Ints, Floats, Ints]:
        """By candidate: each target's nearest observations, the lag to the first, and each site's nearest."""
        places = found.identity()
        beside, at_sites = (
            np.full((*keys.shape, shares.beside), -1),
            np.full((len(places) + 1, keys.shape[1]), -1),
        )
        lags, waiting = np.full(keys.shape, np.inf), np.ones(len(keys), np.bool_)
        # A site is in its target's slice, and so has the same candidates.
        of_sites = self._candidates(places[:, 2], keys.shape[1])
        ends = [0, *range(shares.slices, keys.shape[1], max(shares.slices // 4, 1)), keys.shape[1]]
        for start, stop in itertools.pairwise(ends):
            rows, columns = _cells(waiting, keys, start, stop)
            if not len(rows):
                break
            needed = np.zeros(len(places) + 1, np.bool_)
            needed[sites[waiting]] = True
            others, their = _cells(needed[:-1], of_sites, start, stop)
            targets = np.column_stack([identity[rows, :2], keys[rows, columns]])
            around = np.column_stack([places[others, :2], of_sites[others, their]])
            if shares.beside == 1:  # one search builds each slice's tree once
                index, distances = found.search(self.data, np.vstack([targets, around]), 1)
                at_sites[others, their] = index[len(rows) :, 0]
            else:
                index, distances = found.search(self.data, targets, shares.beside)
                at_sites[others, their] = found.search(self.data, around, 1)[0][:, 0]
            beside[rows, columns], lags[rows, columns] = index[: len(rows)], distances[: len(rows), 0]
            # No later slice can beat one that has the very place.
            waiting = (lags <= self.same_place).sum(axis=1) < shares.slices
        return beside, lags, at_sites


def _cells(wanted: Mask, keys: Floats, start: int, stop: int) -> tuple[Ints, Ints]:
    """The rows and columns of the keys that exist, among some rows and a run of columns."""
    rows, columns = np.nonzero(wanted[:, None] & ~np.isnan(keys[:, start:stop]))
    return rows, columns + start


@kernel
def _join(sites: Ints, beside: Ints, chosen: Ints, at_sites: Ints, numbers: Ints, k: int) -> Ints:
    """List each target's neighbours once: its sites, then by slice those beside the target and at each site."""
    index, seen = np.full((len(sites), k), -1, np.int32), np.full(len(numbers), -1)
    own = beside.shape[2]
    for row in range(len(sites)):
        count = 0
        for turn in range(-1, chosen.shape[1]):
            column = chosen[row, turn] if turn >= 0 else 0
            for at in range(own if turn < 0 else 0, own + sites.shape[1] if column >= 0 else 0):
                site = beside[row, column, at] if at < own else sites[row, at - own]
                member = numbers[at_sites[site, column] if turn >= 0 and at >= own else site]
                if member >= 0 and seen[member] != row and count < k:
                    index[row, count], seen[member] = member, row
                    count += 1
    return index
