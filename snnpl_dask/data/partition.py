"""The point layout: tiles of about equal counts, with repeats of one identity merged."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from snnpl_dask.data.hashing import mix
from snnpl_dask.data.layout import DEFAULT_TILE_SIZE, Layout
from snnpl_dask.data.points import SIDE, Points
from snnpl_dask.data.window import Window
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.runtime import run

SAMPLE_PER_TILE = 1024


@dataclass(frozen=True, eq=False)
class Splits:
    """A binary partition of any times, then of the plane. A child below zero is the tile of its complement."""

    axes: Ints
    cuts: Floats
    children: Ints

    @classmethod
    def of_sample(cls, sample: Floats, tile_count: int) -> Self:
        """Cuts that share the sampled locations evenly between tiles, with neighbours close in number."""
        axes, cuts = np.zeros(tile_count - 1, np.int64), np.zeros(tile_count - 1)
        children = np.zeros((tile_count - 1, 2), np.int64)

        def split(coords: Floats, first: int, count: int, node: int) -> int:
            if count == 1:
                return ~first
            half = count // 2
            if len(coords) and coords.shape[1] > 2 and np.ptp(times := coords[:, 2]):
                middle = np.partition(times, len(times) // 2)[len(times) // 2]
                axes[node], cuts[node] = 2, max(middle, times[times > times.min()].min())
                half = int(np.clip(round(count * np.mean(times < cuts[node])), 1, count - 1))
            elif len(coords):
                axes[node] = np.ptp(coords[:, 1]) > np.ptp(coords[:, 0])
                at = len(coords) * half // count
                cuts[node] = np.partition(coords[:, axes[node]], at)[at]
            low = coords[:, axes[node]] < cuts[node]
            children[node, 0] = split(coords.compress(low, axis=0), first, half, node + 1)
            children[node, 1] = split(coords.compress(~low, axis=0), first + half, count - half, node + half)
            return node

        split(sample, 0, tile_count, 0)
        return cls(axes, cuts, children)

    @classmethod
    def of_points(cls, points: Points, tile_size: int | None) -> Self:
        n = len(points)
        count = max(1, math.ceil(n / (tile_size or DEFAULT_TILE_SIZE)))
        if tile_size is None and n > 20_000:
            # Several tiles a core keep all of them busy to the end.
            count = max(count, min(2 * run.thread_count(), n // 10_000))
        sample = points.identity
        if n > SAMPLE_PER_TILE * count:
            sample = sample.take(np.random.default_rng(0).integers(n, size=SAMPLE_PER_TILE * count), axis=0)
        return cls.of_sample(sample, count)

    @property
    def tile_count(self) -> int:
        return len(self.cuts) + 1

    def group(self, coords: Floats) -> tuple[Ints, Ints]:
        """The rows in order of tile, and where each tile starts in that order, with the end last."""
        return _group(coords, self.axes, self.cuts, self.children)

    def divide(self, points: Points, merge: bool = False) -> list[Points]:
        """The points of each tile, in their original order."""
        order, starts = self.group(points.identity)
        rows = np.split(order, starts[1:-1])

        def cut(tile: int) -> Points:
            return merge_repeats(points.take(rows[tile])) if merge else points.take(rows[tile])

        tiles = range(self.tile_count)
        # For few points, starting threads costs more than they save.
        return list(map(cut, tiles)) if len(points) < DEFAULT_TILE_SIZE else run.map_local(cut, tiles)


@kernel
def _group(coords: Floats, axes: Ints, cuts: Floats, children: Ints) -> tuple[Ints, Ints]:
    tiles = np.empty(len(coords), np.int32)
    starts = np.zeros(len(cuts) + 3, np.int64)
    for i in range(len(coords)):
        node = 0 if len(cuts) else -1
        while node >= 0:
            node = children[node, np.int64(coords[i, axes[node]] >= cuts[node])]
        tiles[i] = ~node
        starts[~node + 2] += 1
    for tile in range(2, len(starts)):
        starts[tile] += starts[tile - 1]
    order = np.empty(len(coords), np.int64)
    for i in range(len(coords)):
        order[starts[tiles[i] + 1]] = i
        starts[tiles[i] + 1] += 1
    return order, starts[:-1]


def canonical_longitudes(coords: Floats) -> Floats:
    """One spelling for each place on the sphere: longitude in [-180, 180), and 0 at a pole."""
    lon, pole = coords[:, 0], np.abs(coords[:, 1]) == 90
    outside = (lon < -180) | (lon >= 180)
    if not (outside.any() or pole.any()):
        return coords
    result = coords.copy()
    result[outside, 0] -= 360 * np.floor((lon[outside] + 180) / 360)
    result[pole, 0] = 0
    return result


def merge_repeats(points: Points) -> Points:
    """Replace the observations that have one identity with their mean.

    With measurement errors e, the weights are 1/e² and the mean's error is (Σ 1/e²)^(-1/2).
    Counts add up, as do their exposures or trials.
    """
    identity = points.identity
    suspects = _suspects(identity.view(np.uint64))
    earliest = suspects[first_alike(identity.take(suspects, axis=0))]
    if np.array_equal(earliest, suspects):
        return points
    first = np.arange(len(points))
    first[suspects] = earliest
    kept = first == np.arange(len(points))
    merged, errors = points.take(kept), points.attributes.get("error")
    weights, least = (None, None) if errors is None else _precisions(errors, first)
    weights = weights if points.size_name is None else points.sizes
    totals = np.bincount(first, weights)[first[kept]]
    if points.size_name is not None:
        merged = replace(merged, attributes={**merged.attributes, points.size_name: totals})
    if SIDE in points.attributes:  # a mean is a limit only if all its values are, on one side
        sides = (
            np.trunc(np.bincount(first, points.sides)[first[kept]] / np.bincount(first)[first[kept]]) + 0.0
        )
        merged = replace(merged, attributes={**merged.attributes, SIDE: sides})
    columns = np.column_stack([points.values, points.covariates]).T
    weighted = columns if weights is None else columns * weights
    means = np.column_stack([np.bincount(first, column)[first[kept]] / totals for column in weighted])
    if least is not None:
        merged = replace(merged, attributes={**merged.attributes, "error": least[kept] / np.sqrt(totals)})
    return replace(merged, values=means[:, 0].copy(), covariates=means[:, 1:].copy())


def first_alike(identity: Floats) -> Ints:
    """For each row, the number of the first row that equals it."""
    # Adding zero turns -0.0 into 0.0, so that equal coordinates have equal bits.
    return _first_alike((identity + 0.0).view(np.uint64))


def _precisions(errors: Floats, group: Ints) -> tuple[Floats, Floats]:
    """Each precision over the greatest in its group, which stays finite beside an exact value; and the least error."""
    least = np.full(len(errors), np.inf)
    np.minimum.at(least, group, errors)
    least = least[group]
    return np.divide(least, errors, out=np.ones(len(errors)), where=errors > least) ** 2, least


@kernel
def _suspects(bits: Hashes) -> Ints:
    """The rows whose hash, without the signs, another row shares: every repeat, and about one in 30 of the rest.

    Two bits a hash fit in the processor's cache, where a table of rows would not.
    """
    words = 1
    while 2 * words < len(bits):
        words *= 2
    seen, twice = np.zeros(words, np.uint64), np.zeros(words, np.uint64)
    rows, one = np.empty(len(bits), np.int64), np.uint64(1)
    for i in range(len(bits)):
        place = mix(mix(bits[i, 0] << one) + (bits[i, 1] << one)) & np.uint64(64 * words - 1)
        word, bit = place >> np.uint64(6), one << (place & np.uint64(63))
        twice[word] |= seen[word] & bit
        seen[word] |= bit
        rows[i] = place
    count = 0
    for i in range(len(bits)):
        shared = (twice[rows[i] >> 6] >> np.uint64(rows[i] & 63)) & one
        rows[count] = i
        count += shared != 0
    return rows[:count]


@kernel
def _first_alike(bits: Hashes) -> Ints:
    size = 4
    while size < 2 * len(bits):
        size *= 2
    slots = np.zeros(size, np.int32)
    first = np.empty(len(bits), np.int64)
    for i in range(len(bits)):
        word = np.uint64(0)
        for column in range(bits.shape[1]):
            word = mix(word + bits[i, column])
        slot = np.int64(word & np.uint64(size - 1))
        while slots[slot]:
            alike = True
            for column in range(bits.shape[1]):
                alike &= bits[slots[slot] - 1, column] == bits[i, column]
            if alike:
                break
            slot = (slot + 1) & (size - 1)
        if not slots[slot]:
            slots[slot] = i + 1
        first[i] = slots[slot] - 1
    return first


@dataclass(frozen=True, eq=False)
class MemoryPoints(Layout):
    tiles: list[Points] = field(repr=False)

    @classmethod
    def partition(cls, points: Points, tile_size: int | None = None, merge: bool = True) -> Self:
        """Cut points into tiles of about `tile_size`. Targets, which may repeat, are left unmerged."""
        return cls.split(points, Splits.of_points(points, tile_size), merge)

    @classmethod
    def split(cls, points: Points, splits: Splits, merge: bool = True) -> Self:
        return cls(splits.divide(points, merge))

    @property
    def tile_count(self) -> int:
        return len(self.tiles)

    @property
    def counts(self) -> Ints:
        return np.array([len(tile) for tile in self.tiles], np.int64)

    @property
    def nbytes(self) -> int:
        return sum(tile.nbytes for tile in self.tiles)

    def read(self, tile: int, window: Window | None = None) -> Points:
        return self.tiles[tile]
