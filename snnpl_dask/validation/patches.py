"""A bounded sample that keeps every observation's real neighbours: all the data, or compact patches of it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import salt
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.window import Window
from snnpl_dask.neighbours.levels import in_memory
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run
from snnpl_dask.validation.time_patches import patches_in_time

_CANDIDATES = 4  # places tried for each patch on a grid, as many may be nodata
_PLASTIC = 1.324717957244746  # its reciprocal powers step evenly over a square (Roberts 2018)


@dataclass(frozen=True, eq=False)
class Patches:
    data: Data  # in memory, with the frame of the whole
    inner: Points  # those whose neighbours are all there
    whole: bool

    @classmethod
    def of(cls, data: Data, metric: Metric, count: int, size: int, seed: int, most: int = 0) -> Self:
        """`count` patches of `size` observations, unless there are no more than that many, or `most`, in all."""
        if data.n <= max(count * size, most):
            points = concatenate([data.read(tile) for tile in data.tiles])
            return cls(in_memory(data, points), points, True)
        places = even_places(data, count, seed)
        if data.source.clock is not None:
            everything, cores = map(
                concatenate, zip(*patches_in_time(data, metric, places, size, seed), strict=True)
            )
            return cls(in_memory(data, _distinct(everything)), _distinct(cores), False)
        groups = np.array_split(
            places, min(len(places), run.thread_count() if run.active_client() is None else 16)
        )
        found = [
            patch for some in run.map_each(partial(_patches, data, metric, size), groups) for patch in some
        ]
        # Rim observations still serve as neighbours: 30 of them reach about this far.
        inner = max(round((math.sqrt(size) - math.sqrt(30)) ** 2), size // 4)
        everything, cores = concatenate(found), concatenate([patch.take(slice(inner)) for patch in found])
        return cls(in_memory(data, _distinct(everything)), _distinct(cores), False)

    @property
    def points(self) -> Points:
        return concatenate([self.data.read(tile) for tile in self.data.tiles])

    def some(self, count: int, seed: int) -> Points:
        """At most `count` of the inner observations, at random."""
        keys = self.data.frame.sort_keys(self.inner.identity, seed, "patch targets")
        return self.inner.take(np.sort(np.argsort(keys)[:count]))


def even_places(data: Data, count: int, seed: int) -> Floats:
    """Some places that are spread evenly over the data's bounds.

    They follow from the seed and not from the tiles, so finding them takes no pass over the data.
    """
    frame, start = data.frame, np.random.default_rng(salt(seed, "patches")).random(2)
    sparse = data.grid is not None and 10 * data.n < 9 * math.prod(data.grid.shape)
    steps = np.arange(count * (_CANDIDATES if sparse else 1))[:, None] / _PLASTIC ** np.array([1, 2])
    places = [frame.west, frame.south] + (start + steps) % 1 * [
        frame.east - frame.west,
        frame.north - frame.south,
    ]
    if sparse:
        valid = np.array(run.map_each(partial(_observed, data), places))
        places = places[np.argsort(~valid, kind="stable")[:count]]
    return places


def _observed(data: Data, place: Floats) -> bool:
    assert data.grid is not None
    a, b, _, d, e, _ = np.abs(data.grid.transform)
    half = 2 * np.array([a + b, d + e])
    return len(data.gather(Window.around(place + [[-1], [1]] * half, 360.0 * data.source.geographic))) > 0


def _patches(data: Data, metric: Metric, size: int, places: Floats) -> list[Points]:
    """For each place, the `size` observations around the one that is nearest to it, nearest first."""

    def around(place: Floats) -> tuple[Points, Floats]:
        (batch,) = nearest(data, metric, place[None], size)
        index: Ints = batch.index[0]
        return batch.pool.take(index[index >= 0]), batch.lags[0]

    patches = []
    for place in places:
        patch, lags = around(place)
        patches.append(patch if 4 * lags[0] < lags[-1] else around(patch.coords[0])[0])
    return patches


def _distinct(points: Points) -> Points:
    identity = points.identity
    order = np.lexsort(identity.T)
    return points.take(order[np.append(True, (np.diff(identity[order], axis=0) != 0).any(axis=1))])
