"""The pairs of a long table whose places repeat. The stations' neighbours are found once, and serve every step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Source
from snnpl_dask.data.partition import MemoryPoints, first_alike
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import RandomSubset, draw_share
from snnpl_dask.estimate.kinds.sliced import SlicedProblem
from snnpl_dask.estimate.pairwise.lag_tables import PairBatch
from snnpl_dask.estimate.pairwise.searched_pairs import MANY, SlicedPairs, kept
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.neighbours.thinning import Thinning, draw_thinning
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.runtime import run

_MOST_STATIONS = 100_000
_MOST_ENTRIES = 3_000_000  # of one level's lists
_SPARSEST = 0.1  # the share of the stations that a step has, on average


@dataclass(frozen=True, eq=False)
class _Level:
    """One subsample of the targets, with its thinning and its lists of neighbouring stations."""

    targets: RandomSubset
    thinning: Thinning
    lists: Ints  # by station: the nearest, in order; -1 where there are too few


@dataclass(frozen=True, eq=False)
class StationPairs(SlicedPairs):
    stations: Floats
    levels: tuple[_Level, ...]
    neighbors: int

    @classmethod
    def of(cls, problem: SlicedProblem, design: Design) -> Self | None:
        """Plan the pairs of a table of stations, or return None if each slice must be searched."""
        data, metric, m, seed = problem.sliced, problem.metric, design.neighbors, design.seed
        if data.n < MANY or data.source.clock is None:
            return None
        most = min(_MOST_STATIONS, data.n / (_SPARSEST * len(data.slices)))
        stations = run.map_reduce(partial(_stations, data, most), data.tiles, partial(_union, most))
        if stations is None:
            return None
        stations, candidates = stations[np.lexsort(stations.T)], m * len(problem.offsets)
        # A list is long enough to hold m of the stations that a step has.
        width = min(len(stations), 1 + math.ceil(1.5 * m * len(stations) * len(data.slices) / data.n))
        if width * len(stations) > _MOST_ENTRIES:
            return None
        depths = [depth for depth in range(1, 12) if len(stations) / 4**depth > m]
        levels = []
        for depth in [0, *depths[len(depths) > 1 :]]:
            kind = "bernoulli" if depth and design.thinning != "none" else design.thinning
            fraction = min(1.0, design.fraction * 2**depth)
            thinning = draw_thinning(data, metric, kind, candidates, fraction, seed + depth)
            among = np.flatnonzero(draw_share(data.frame, 0.25**depth, seed, "stations").contains(stations))
            if len(among):
                targets = draw_share(data.frame, 0.25**depth, seed, "levels")
                levels.append(_Level(targets, thinning, _lists(problem, stations, among, width)))
        return cls(problem, seed, stations, tuple(levels), m)

    @property
    def parts(self) -> list[int]:
        return self.problem.sliced.tiles

    def batches(self, part: int) -> Iterator[PairBatch]:
        data, offsets = self.problem.sliced, self.problem.offsets
        slices, points = data.slices, data.read(part)
        if not len(points):
            return
        own = slices.numbers(points.keys)
        steps = np.unique(np.arange(own.min(), own.max() + 1)[:, None] + offsets)
        view = data.of_slices(steps := steps[steps < len(slices)])
        pool = concatenate([view.read(tile) for tile in view.tiles])
        lines = np.full(len(slices) + offsets[-1], -1)
        lines[steps] = np.arange(len(steps))
        index = np.full((len(steps), len(self.stations)), -1, np.int32)
        index[lines[slices.numbers(pool.keys)], self._numbers(pool)] = np.arange(len(pool))
        positions, stations, identity = (
            self.problem.metric.embed(self.stations),
            self._numbers(points),
            points.identity,
        )
        for level in self.levels:
            chosen = np.flatnonzero(level.targets.contains(identity))
            for rows, ranks in kept(level.thinning, points.take(chosen)):
                (later, places), rows = np.divmod(ranks.astype(np.int64), self.neighbors), chosen[rows]
                wanted = np.column_stack(
                    [stations[rows], lines[own[rows]], lines[own[rows] + offsets[later]], places]
                )
                ends, squares = _ends(index, level.lists, positions, wanted)
                yield PairBatch(pool, ends.T, squares)

    def _numbers(self, points: Points) -> Ints:
        return first_alike(np.vstack([self.stations, points.coords]))[len(self.stations) :]


def _stations(data: Data, most: float, tile: int) -> Floats | None:
    """The distinct places in a tile, or None if there are too many or its times are not those of whole steps."""
    points, slices = data.read(tile), data.slices
    if len(points) and (slices.keys[slices.numbers(points.keys)] != points.keys).any():
        return None
    return _union(most, points.coords)


def _union(most: float, *parts: Floats | None) -> Floats | None:
    if len(known := [each for each in parts if each is not None]) < len(parts):
        return None
    coords = np.vstack(known)
    coords = coords[first_alike(coords) == np.arange(len(coords))]
    return coords if len(coords) <= most else None


def _lists(problem: SlicedProblem, stations: Floats, among: Ints, width: int) -> Ints:
    points, source = Points.of(stations[among], ids=among), problem.sliced.source
    data = Data.scan(Source(MemoryPoints.partition(points, merge=False), source.crs, source.geographic))
    lists = np.empty((len(stations), width), np.int32)
    for batch in nearest(data, problem.metric, stations, width):
        lists[batch.rows] = np.append(batch.pool.ids, -1)[batch.index]
    return lists


@kernel
def _ends(index: Ints, lists: Ints, positions: Floats, wanted: Ints) -> tuple[Ints, Floats]:
    """Find the rows and the squared lag of each wanted pair.

    A wanted pair is a station, the lines of `index` for its step and another, and a rank among those observed.
    """
    ends, squares, count = np.empty((len(wanted), 4), np.int32), np.empty(len(wanted)), 0
    for at in range(len(wanted)):
        station, own, later, rank = wanted[at, 0], wanted[at, 1], wanted[at, 2], wanted[at, 3]
        other = -1
        for slot in range(lists.shape[1] if later >= 0 else 0):
            other = lists[station, slot]
            if other >= 0 and index[later, other] >= 0 and (other != station or later != own):
                rank -= 1
                if rank < 0:
                    break
        if rank >= 0:
            continue
        beside, again, far = index[own, other], index[later, station], index[later, other]
        contrast = later != own and other != station and beside >= 0 and again >= 0
        ends[count, 0], ends[count, 1] = index[own, station], again if contrast else far
        ends[count, 2], ends[count, 3] = beside if contrast else -1, far if contrast else -1
        squares[count] = 0.0
        for axis in range(3):
            squares[count] += (positions[station, axis] - positions[other, axis]) ** 2
        count += 1
    return ends[:count], squares[:count]
