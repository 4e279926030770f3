"""Neighbours that surround a gap: the observations nearest to the nodes of ever coarser lattices.

Where there is data, a lattice picks an even sample of it. Each node inside a gap picks a point of the gap's
edge, so the edge, which has most of the weight in exact kriging, is sampled far more densely than what lies
behind it. The lattices are fixed by the data's bounds and count, and so are the same for every tile.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.kriging.neighbourhoods import compact_parts, distinct
from snnpl_dask.neighbours.levels import IN_MEMORY, subsamples
from snnpl_dask.neighbours.search import BATCH_ENTRIES, Neighbours, nearest
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel

_FINEST = 1.5  # the first lattice's step, in mean spacings of the observations
_MOST_LATTICES = 8
_FEWEST = 6  # neighbours from a lattice: enough to surround a target
_NEAREST_SHARE = 1 / 6  # of the neighbours, which are simply the nearest
_REACH = 6  # in steps: the radius of the nodes that a lattice offers to a target, for every 150 neighbours
_EXACT_LATTICES = 4  # coarser ones may pick from a subsample, so that a tile need not read far
_OFFSET = (
    0.37  # of the first step: no node or border lies on the centre of a cell, where rounding would decide
)
_PART = 2**15  # targets that are searched for together, for every 150 neighbours


@dataclass(frozen=True, eq=False)
class Surroundings:
    plain = False

    metric: Metric
    data: Data
    k: int
    step: Floats  # of the first lattice, in x and y. Each next one has twice the step.
    sources: tuple[Data, ...]  # what each lattice picks from

    @classmethod
    def of(cls, data: Data, metric: Metric, k: int, seed: int) -> Self | None:
        """None where the nearest k would do as well."""
        sides = metric.sides(np.array([data.bounds]))[0]
        step = _FINEST * max(math.sqrt(sides.prod() / data.n), sides.max() / data.n)
        if k >= data.n or not step:
            return None
        count = min(
            int(math.log2(sides.max() / step)), _MOST_LATTICES, int(k * (1 - _NEAREST_SHARE)) // _FEWEST
        )
        if count < 1:
            return None
        deepest = min(count - _EXACT_LATTICES, math.ceil(math.log(data.n / IN_MEMORY, 4)))
        levels = subsamples(data, seed, "levels", data.n // 4**deepest) if deepest > 0 else [data]
        depths = np.clip(np.arange(count) + 1 - _EXACT_LATTICES, 0, len(levels) - 1)
        return cls(metric, data, k, step / np.array(metric.axis_lengths), tuple(levels[at] for at in depths))

    def around(self, coords: Floats, apart: bool = False) -> Iterator[Neighbours]:
        """Batches that answer each target once. The first neighbour is the nearest."""
        if len(coords):
            for rows in compact_parts(coords, self.metric, _PART * 150 // max(self.k, 150)):
                yield from self._around(coords[rows], rows, apart)

    def _around(self, coords: Floats, rows: Ints, apart: bool) -> Iterator[Neighbours]:
        found = _Found(self.metric)
        order, closest = found.search(self.data, coords, math.ceil(self.k * _NEAREST_SHARE), apart)
        cells, centres, links, nodes = zip(
            *(self._lattice(coords, at) for at in range(len(self.sources))), strict=True
        )
        picks: list[Ints] = []
        for source in dict.fromkeys(self.sources):
            own = [each for each, other in zip(nodes, self.sources, strict=True) if other is source]
            picked = found.search(source, np.concatenate(own), 1)[1][:, 0]
            picks += np.split(picked, np.cumsum([len(each) for each in own[:-1]], dtype=np.int64))
        pool, numbers = found.pool()
        positions, targets = self.metric.embed(pool.coords), self.metric.embed(coords)
        offers = np.concatenate([numbers[pick][link] for pick, link in zip(picks, links, strict=True)])
        _nearest_first(offers, positions, self.metric.embed(np.concatenate(centres)))
        starts = np.cumsum([0, *map(len, centres[:-1])])
        lists, closest = np.column_stack(cells) + starts, numbers[closest]
        for some in np.array_split(order, -(-len(order) * self.k // (2 * BATCH_ENTRIES))):
            index, lags = _choose(closest[some], lists[some], offers, positions, targets[some], self.k, apart)
            yield Neighbours(rows[some], pool, index, lags)

    def _lattice(self, coords: Floats, level: int) -> tuple[Ints, Floats, Ints, Floats]:
        """Each target's cell; the cells' centres; which nodes lie around each cell; and those nodes."""
        frame, period, step = self.data.frame, self.metric.period, self.step * 2**level
        low, high = np.array([frame.west, frame.south]), np.array([frame.east, frame.north])
        origin, inside = low - _OFFSET * self.step, coords.copy()
        if period:
            inside[:, 0] -= period * np.round((inside[:, 0] - (frame.west + frame.east) / 2) / period)
        offsets = _disc(round(_REACH * math.sqrt(max(self.k / 150, 1))))
        margin, last = offsets.max(), np.floor((high - origin) / step).astype(np.int64) + 1
        stride = np.array([last[1] + 2 * margin + 1, 1])

        def each_once(places: Ints) -> tuple[Ints, Ints]:
            keys, rows = np.unique((places + margin) @ stride, return_inverse=True)
            return np.column_stack(np.divmod(keys, stride[0])) - margin, rows.reshape(places.shape[:-1])

        # A target beyond the data's bounds is surrounded like the nearest place within them.
        cells, rows = each_once(np.floor((np.clip(inside, low, high) - origin) / step).astype(np.int64))
        wraps = margin if period and frame.east - frame.west > period / 2 else 0
        nodes, links = each_once(np.clip(cells[:, None] + offsets, [-wraps, 0], np.add(last, [wraps, 0])))
        centres, places = origin + (cells + 0.5) * step, origin + nodes * step
        if period:
            for each in (centres, places):
                each[:, 1] = np.clip(each[:, 1], -90, 90)
        return rows, centres, links, places


def _disc(radius: int) -> Ints:
    """The nodes around the cell whose least corner is node (0, 0), nearest first."""
    offsets = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).T
    lags = np.hypot(*(offsets - 0.5).T)
    return offsets[np.argsort(lags, kind="stable")[: np.count_nonzero(lags <= radius)]]


class _Found:
    """The observations that several searches have found, numbered in turn."""

    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        self._parts: list[Points] = []

    def search(self, data: Data, coords: Floats, k: int, apart: bool = False) -> tuple[Ints, Ints]:
        """The rows in an order that keeps close ones together, and each row's k nearest."""
        order, index, start = [], np.empty((len(coords), k), np.int64), sum(map(len, self._parts))
        for batch in nearest(data, self._metric, coords, k, apart=apart):
            used = np.zeros(len(batch.pool) + 1, np.bool_)
            used[batch.index] = True
            numbers = np.append(np.cumsum(used[:-1]) + start - 1, -1)
            index[batch.rows] = numbers[batch.index]
            order.append(batch.rows)
            self._parts.append(batch.pool.take(used[:-1]))
            start += len(self._parts[-1])
        return np.concatenate(order), index

    def pool(self) -> tuple[Points, Ints]:
        """Each of them once, and its row there by number. The number -1 stays."""
        every = concatenate(self._parts)
        kept, rows = distinct(every.coords)
        return every.take(kept), np.append(rows, -1).astype(np.int32)


@kernel
def _lag(first: Floats, i: int, second: Floats, j: int) -> float:
    x, y, z = first[i, 0] - second[j, 0], first[i, 1] - second[j, 1], first[i, 2] - second[j, 2]
    return math.sqrt(x * x + y * y + z * z)


@kernel
def _nearest_first(offers: Ints, positions: Floats, centres: Floats) -> None:
    """Sort each row by distance from its centre, with no repeats, and end it with -1. Ties keep their order."""
    lags, seen = np.empty(offers.shape[1]), np.full(len(positions), -1)
    for row in range(len(offers)):
        count = 0
        for column in range(offers.shape[1]):
            offer, offers[row, column] = offers[row, column], -1
            if offer < 0 or seen[offer] == row:
                continue
            lag, at, seen[offer] = _lag(positions, offer, centres, row), count, row
            while at and lags[at - 1] > lag:
                lags[at], offers[row, at] = lags[at - 1], offers[row, at - 1]
                at -= 1
            lags[at], offers[row, at], count = lag, offer, count + 1


@kernel
def _choose(
    closest: Ints, lists: Ints, offers: Ints, positions: Floats, targets: Floats, k: int, apart: bool
) -> tuple[Ints, Floats]:
    """The closest, and then from each lattice in turn an even share of the places that are left."""
    index, lags = np.full((len(targets), k), -1, np.int32), np.full((len(targets), k), np.inf)
    seen, lattices = np.full(len(positions), -1), lists.shape[1]
    for row in range(len(targets)):
        count = 0
        for level in range(-1, lattices):
            end = k if level < 0 else count + (k - count) // (lattices - level)
            for offer in closest[row] if level < 0 else offers[lists[row, level]]:
                if offer < 0 or count == end:
                    break
                if seen[offer] != row:
                    lag, seen[offer] = _lag(positions, offer, targets, row), row
                    if lag > 0 or not apart:
                        index[row, count], lags[row, count], count = offer, lag, count + 1
    return index, lags
