"""A bounded sample of the observations, around the places where a map's targets are.

Small data is taken whole. Otherwise each of a few patches holds every observation near its centre. Beyond that it
holds a share that falls with the square of the distance, so that it reaches around a gap of any width.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import shuffled
from snnpl_dask.data.window import Window
from snnpl_dask.neighbours import halo
from snnpl_dask.neighbours.found import Found
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run
from snnpl_dask.validation.matched.remoteness import Remoteness

WHOLE = 60_000  # observations

_PATCHES, _PATCH = 48, 800
_STEPS, _PER_STEP = 6, 100  # in time: steps on each side of the centre's, and observations in each
_REACH = 3.5  # of the target's distance from the data


@dataclass(frozen=True, eq=False)
class _Patches:
    """A step that keeps the observations of some patches."""

    metric: Metric
    data: Data
    seed: int
    centres: Floats  # coordinates
    cores: Floats  # the radius within which everything is kept
    reaches: Floats
    steps: Ints  # (patches, 2): the first and the last slice

    @classmethod
    def around(cls, data: Data, metric: Metric, seed: int, centres: Points, depths: Floats) -> Self:
        size, steps = _PATCH, np.zeros((len(centres), 2), np.int64)
        if data.source.clock is not None:
            slices = data.slices
            size = min(max(_PER_STEP, _PATCH // len(slices)), int(slices.counts.max()))
            more = max(_STEPS, _PATCH // (2 * size))
            steps = slices.numbers(centres.keys)[:, None] + np.array([-more, more])
        index, lags = Found(metric).search(data, centres.identity, size)
        cores = np.where(index >= 0, lags, 0).max(axis=1) * (1 + 1e-6)
        if data.source.clock is not None:  # a cloudy step has its nearest far away, and a clear one does not
            cores = np.minimum(cores, 1.5 * np.median(cores))
        return cls(metric, data, seed, centres.coords, cores, np.maximum(cores, _REACH * depths), steps)

    def read(self, tile: int) -> Points:
        summary = self.data.summary
        gaps = halo.gaps(self.metric, self.centres, summary.boxes[tile : tile + 1])
        near = np.flatnonzero(gaps <= self.reaches)
        if self.data.source.clock is not None:
            first, last = self.data.slices.numbers(self.data.slices.spans[tile])
            near = near[(self.steps[near, 0] <= last) & (self.steps[near, 1] >= first)]
        if not len(near):
            return concatenate([])
        balls = self.metric.balls(self.centres[near], self.reaches[near])
        points = self.data.read(tile, Window.around(balls, self.metric.period))
        if not len(points):
            return points
        # By place, so that a patch in time holds whole series.
        draws = np.ldexp(summary.frame.hashes(points.coords, self.seed, "patches").astype(np.float64), -64)
        numbers = self.data.slices.numbers(points.keys) if self.data.source.clock else np.zeros(len(points))
        kept, centres = np.zeros(len(points), np.bool_), self.metric.embed(self.centres)
        for patch, ball in zip(near.tolist(), balls, strict=True):
            first, last = self.steps[patch]
            rows = np.flatnonzero(Window.around(ball[None], self.metric.period).contains(points.coords))
            rows = rows[(numbers[rows] >= first) & (numbers[rows] <= last)]
            squares = np.square(self.metric.embed(points.coords[rows]) - centres[patch]).sum(axis=1)
            inside = (squares <= self.reaches[patch] ** 2) & (draws[rows] * squares <= self.cores[patch] ** 2)
            kept[rows[inside]] = True
        return points.take(kept)


def sample_near(
    data: Data, metric: Metric, seed: int, targets: Remoteness, nearest: Points
) -> tuple[Points, Points]:
    """The sample in a random order, and for each target the observation at which to imitate it."""
    if data.n <= WHOLE:
        parts = [data.read(tile) for tile in data.tiles]
    else:
        # Targets that are about equally remote share a patch, which is that of the middle one.
        groups = np.array_split(np.lexsort([targets.own, targets.kinds]), min(_PATCHES, len(nearest)))
        middles = np.array([rows[len(rows) // 2] for rows in groups])
        depths = np.array([targets.own[rows].max() for rows in groups])
        patches = _Patches.around(data, metric, seed, nearest.take(middles), depths)
        parts = run.map_each(partial(_Patches.read, patches), data.tiles, "Sampling")
        nearest = _beside_centres(data, metric, nearest.take(middles), groups)
    return shuffled(concatenate(parts), data.frame, seed, "matched"), nearest


def _beside_centres(data: Data, metric: Metric, centres: Points, groups: Sequence[Ints]) -> Points:
    """For the targets of each group, the observations nearest to its centre."""
    found = Found(metric)
    index, _ = found.search(data, centres.identity, min(max(map(len, groups)), math.ceil(_PER_STEP / 2)))
    pool, numbers = found.pool()
    chosen = np.empty(sum(map(len, groups)), np.int64)
    for rows, near in zip(groups, index, strict=True):
        chosen[rows] = np.resize(numbers[near[near >= 0]], len(rows))
    return pool.take(chosen)
