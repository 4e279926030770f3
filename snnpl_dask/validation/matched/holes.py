"""Hide the observations around some of them, so that each is as far from the rest as a target is.

A target's hole is centred on the observation nearest to it, and has the target's distance from the data as its
radius. Holes that lie apart share a fold. In a sweep, no value is tested twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.partition import first_alike
from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Floats, Ints, Mask
from snnpl_dask.validation.matched.remoteness import Remoteness

_FOLDS, _SHARE = 6, 0.25  # in a sweep; of the sample, that a fold of several holes may hide
_FEWEST, _HOLES, _TESTS = 30, 120, 1200  # in a sweep


class Hole(NamedTuple):
    centre: int  # a row of the sample
    hidden: Ints
    tested: Ints  # nearest to the centre first
    other: float  # the radius in the second variable


@dataclass(eq=False)
class HoleFold:
    hidden: Mask
    holes: list[Hole] = field(default_factory=list)


class Holes:
    """Makes holes in a sample."""

    def __init__(self, sample: Data, points: Points, metric: Metric) -> None:
        self._points, self._metric, self.positions = points, metric, metric.embed(points.coords)
        in_time = sample.source.clock is not None
        self._steps = sample.slices.numbers(points.keys) if in_time else np.zeros(len(points), np.int64)
        self._times = sample.slices.keys[self._steps] if in_time else np.zeros(len(points))
        self._sizes = np.bincount(self._steps)
        self._tree = KDTree(self.positions, balanced_tree=False)

    def rows_of(self, observations: Points) -> Ints:
        """The rows in the sample of some of its observations."""
        n = len(self._points)
        return first_alike(np.vstack([self._points.identity, observations.identity]))[n:]

    def around(self, centres: Ints, count: int) -> Ints:
        """About `count` rows: those of the centres, then their nearest neighbours."""
        if count >= len(self._points):
            return np.arange(len(self._points))
        centres = np.unique(centres)
        # Steps are set far apart, so that neighbours come from a centre's own.
        places = np.column_stack([self.positions, self._steps * (1 + 4 * np.ptp(self.positions))])
        near = KDTree(places, balanced_tree=False).query(
            places[centres], [*range(1, count // len(centres) + 1)]
        )[1]
        return np.unique(near)

    def sweep(self, centres: Ints, targets: Remoteness, spare: Ints) -> list[HoleFold]:
        """Make a hole for each target in turn, in the emptiest fold that has room.

        A few targets give too few holes, so those are then made again around some `spare` rows.
        """
        n, count = len(self._points), 0
        tested, folds = np.zeros(n, np.bool_), list[HoleFold]()
        for turn, centre in enumerate([*centres.tolist(), *spare[: 10 * _FEWEST].tolist()]):
            if count >= (_HOLES if turn < len(centres) else _FEWEST):
                break
            if tested[centre]:
                continue
            row = turn % len(centres)
            hole = self._hole(centre, targets.own[row], targets.other[row], targets.lag[row])
            fold = next(self._with_room(folds, hole), None)
            if fold is None and len(folds) < _FOLDS:
                folds.append(fold := HoleFold(np.zeros(n, np.bool_)))
            if fold is not None:
                fold.holes.append(hole._replace(tested=hole.tested[~tested[hole.tested]]))
                fold.hidden[hole.hidden] = tested[hole.tested] = True
                count += 1
        for fold in folds:
            fold.holes[:] = [
                hole._replace(tested=_by_depth(hole.tested, _TESTS // count)) for hole in fold.holes
            ]
        return folds

    def outside(self, fold: HoleFold) -> "Outside | None":
        """The step that makes a fold's holes in the second variable."""
        if not (wide := [hole for hole in fold.holes if hole.other]):
            return None
        centres, radii = zip(*((hole.centre, hole.other) for hole in wide), strict=True)
        return Outside(self._metric, self.positions[list(centres)], np.array(radii))

    def _with_room(self, folds: list[HoleFold], hole: Hole) -> Iterator[HoleFold]:
        most = _SHARE * len(self._points) - len(hole.hidden)
        step = self._steps[hole.centre]
        for fold in sorted(folds, key=lambda each: np.count_nonzero(each.hidden)):
            if np.count_nonzero(fold.hidden) <= most and not fold.hidden[hole.hidden].any():
                # A step of a cube must keep some of its own data.
                own = sum(
                    len(each.tested) for each in (hole, *fold.holes) if self._steps[each.centre] == step
                )
                if own <= max(self._sizes[step] / 2, len(hole.tested)):
                    yield fold

    def _hole(self, centre: int, own: float, other: float, lag: float) -> Hole:
        """Make one hole around a centre.

        It leaves at least half of the sample, and of the centre's step unless the target's step has no data.
        """
        rows = np.array(self._tree.query_ball_point(self.positions[centre], own * (1 - 1e-6)), np.int64)
        distances = np.linalg.norm(self.positions[rows] - self.positions[centre], axis=1)
        order = np.lexsort([rows, distances.astype(np.float32), rows != centre])
        rows, distances, step = rows[order], distances[order], self._steps[centre]
        beside = distances[self._steps[rows] == step]
        if len(beside) > (half := max(self._sizes[step] // 2, 1)):
            rows, distances = (each[distances < beside[half] * (1 - 1e-6)] for each in (rows, distances))
        hidden = rows[(self._steps[rows] == step) | (distances < other * (1 - 1e-6))]
        if lag:
            lags = np.abs(self._times - self._times[centre])
            return Hole(centre, np.union1d(hidden, _within(lags, lag)), _within(lags, 0), other)
        return Hole(centre, hidden, hidden, other)


def _within(lags: Floats, lag: float) -> Ints:
    """The rows whose lag is 0 or below `lag`, cut at the median lag so that about half remain."""
    return np.flatnonzero((lags == 0) | (lags < min(lag * (1 - 1e-6), np.median(lags))))


def _by_depth(rows: Ints, count: int) -> Ints:
    """At most `count` rows of a disc, evenly spread from its centre to its edge."""
    if len(rows) <= count:
        return rows
    ranks = np.arange(count)
    return rows[ranks + (ranks**2 * (len(rows) - count)) // count**2]


@dataclass(frozen=True, eq=False)
class Outside:
    """A step that keeps the points that lie in none of some discs."""

    metric: Metric
    centres: Floats  # positions
    radii: Floats

    def __call__(self, points: Points) -> Points:
        # One more coordinate turns discs of several sizes into balls of one size.
        largest = self.radii.max()
        tree = KDTree(np.column_stack([self.centres, np.sqrt(largest**2 - self.radii**2)]))
        positions = np.column_stack([self.metric.embed(points.coords), np.zeros(len(points))])
        return points.take(np.isinf(tree.query(positions, distance_upper_bound=largest * (1 - 1e-6))[0]))
