"""The exact nearest observations to a set of targets, whichever tiles hold them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.slices import Slices
from snnpl_dask.data.window import Window
from snnpl_dask.neighbours import halo
from snnpl_dask.neighbours.kdquery import query_tree
from snnpl_dask.neighbours.kdtree import Tree
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints

MOST_NEIGHBOURS = 2000
BATCH_ENTRIES = 250_000  # larger arrays leave the cache, and come from the system afresh each time
_FAR_TARGETS = 2**16  # searched for together; a compact part of a tile reads less of the coast
_TOGETHER, _MOST_SLICES = 2**17, 1024  # observations and slices in one tree
_NOWHERE = 1e100  # the lag to a neighbour that a slice lacks


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The nearest observations of some of the targets. Consecutive rows are close together."""

    rows: Ints  # which targets
    pool: Points  # the observations that `index` refers to; batches may share one
    index: Ints  # (rows, width), nearest first; -1 where the data has too few, or no rank was asked for
    lags: Floats  # (rows, width)


@dataclass(frozen=True, eq=False)
class _Query:
    metric: Metric
    identity: Floats
    ranks: Ints  # one row for each target, or one for all
    leave_out: bool
    order: Callable[[Floats], Hashes] | None
    lift: Callable[[Floats], Floats] | None = (
        None  # from keys to heights, which keep slices apart in one tree
    )

    @cached_property
    def coords(self) -> Floats:
        return np.ascontiguousarray(self.identity[:, :2])

    def positions(self, identity: Floats) -> Floats:
        positions = self.metric.embed(identity[:, :2])
        if self.lift is not None and len(identity):
            positions[:, 2] += self.lift(identity[:, 2])
        return positions

    def take(self, rows: Ints) -> "_Query":
        ranks = self.ranks if len(self.ranks) == 1 else self.ranks.take(rows, axis=0)
        return replace(self, identity=self.identity.take(rows, axis=0), ranks=ranks)


class _Pool:
    """Observations in memory, with their tree."""

    def __init__(self, points: Points, query: _Query) -> None:
        self.points = points
        self._positions = query.positions(points.identity)
        self._tree = Tree.of(self._positions)
        self._places = None if query.order is None else query.order(points.identity)[self._tree.order]

    def answer(self, query: _Query, targets_first: bool = False) -> Iterator[tuple[Neighbours, Floats]]:
        """Find the targets' nearest in this pool, and the radius on which each answer depends."""
        n, tree, period = len(query.coords), self._tree, query.metric.period
        positions = self._positions if targets_first else query.positions(query.identity)
        guide = tree if targets_first else Tree.of(positions)
        walk, leaves = guide.order[guide.order < n], guide.leaves[guide.order < n]
        size = max(1, BATCH_ENTRIES // max(query.ranks.shape[1], 1))
        for start in range(0, n, size):
            rows, groups = walk[start : start + size], leaves[start : start + size]
            some, at = query.take(rows), positions.take(rows, axis=0)
            order = None
            if query.order is not None and self._places is not None:
                order = (query.order(some.identity), self._places)
            index, lags, radius = query_tree(
                tree, at, groups, some.coords, self.points.coords, period, some.ranks, some.leave_out, order
            )
            yield Neighbours(rows, self.points, index, lags), radius

    def used(self, query: _Query, keep: int = 0) -> tuple[Points, Floats]:
        """The first `keep` points and those that are a target's neighbour, and each target's radius."""
        marks, radius = np.zeros(len(self.points) + 1, np.bool_), np.empty(len(query.coords))
        marks[:keep] = True
        for batch, reach in self.answer(query):
            marks[batch.index], radius[batch.rows] = True, reach
        return self.points.take(marks[:-1]), radius


def nearest(
    data: Data,
    metric: Metric,
    coords: Floats,
    k: int,
    *,
    ranks: Ints | None = None,
    leave_out: bool = False,
    order: Callable[[Floats], Hashes] | None = None,
    own: tuple[int, Points] | None = None,
) -> Iterator[Neighbours]:
    """The k nearest observations to each of (n, 2) locations, in batches that answer each target once.

    In data with slices, a third column holds each target's key, and only that slice is searched.

    ranks: (n, width), to get only those places among the k, counted from 0; -1 asks for none.
    leave_out: leave out an observation at the target itself.
    order: gives each identity its place in an ordering; only earlier observations are then neighbours, and
        `coords` are the targets' whole identities.
    own: a tile's number and its points, when the targets are exactly those.
    """
    if not len(coords):
        return
    wanted = np.arange(k)[None] if ranks is None else ranks
    query = _Query(
        metric, np.ascontiguousarray(coords), np.ascontiguousarray(wanted, np.int16), leave_out, order
    )
    if data.summary.slices is None or coords.shape[1] == 2:
        yield from _search(data, query, k, own)
    else:
        yield from _search_slices(data, query, k)


def _search_slices(data: Data, query: _Query, k: int) -> Iterator[Neighbours]:
    """Search each target's own slice. Small slices share one tree, each at a height of its own."""
    slices = data.slices
    numbers = slices.numbers(query.identity[:, 2])
    wanted = np.flatnonzero(np.bincount(numbers))
    sizes = np.maximum(slices.counts[wanted] * (data.n / slices.counts.sum()), _TOGETHER / _MOST_SLICES)
    groups = np.zeros(len(slices), np.int64)
    groups[wanted] = np.cumsum(np.where(sizes > _TOGETHER / 16, _TOGETHER, sizes)) // _TOGETHER
    for group in np.unique(groups[wanted]).tolist():
        own, rows = wanted[groups[wanted] == group], np.flatnonzero(groups[numbers] == group)
        view, some = data.of_slices(own), query.take(rows)
        if not len(view.summary.counts):
            shape = len(rows), query.ranks.shape[1]
            yield Neighbours(rows, concatenate([]), np.full(shape, -1, np.int32), np.full(shape, _NOWHERE))
            continue
        around = Window.around(np.vstack([view.summary.boxes, Window.around(some.coords).box]))
        height = 8 * float(np.hypot(*query.metric.sides(around.box[None])[0])) / query.metric.ratio or 1.0
        if len(own) > 1:
            some = replace(some, lift=partial(_heights, slices, own, height))
        for batch in _search(view, some, k, None):
            absent = (batch.index < 0) | (batch.lags > height / 2)
            batch.index[absent], batch.lags[absent] = -1, _NOWHERE
            yield replace(batch, rows=rows[batch.rows])


def _heights(slices: Slices, numbers: Ints, height: float, keys: Floats) -> Floats:
    return height * np.searchsorted(numbers, slices.numbers(keys)).astype(np.float64)


def _search(data: Data, query: _Query, k: int, own: tuple[int, Points] | None) -> Iterator[Neighbours]:
    metric = query.metric
    box = Window.around(query.coords, metric.period)
    margin = halo.guess_halo(data, metric, box, k if query.order is None else 3 * k)
    window = halo.widen(box, metric, margin)
    if len(query.coords) > 1 and halo.crowded(data, window):
        for rows in halo.halves(query.coords, metric, box):
            for batch in _search(data, query.take(rows), k, None):
                yield replace(batch, rows=rows[batch.rows])
        return
    pool = _Pool(data.gather(window, dict([own]) if own else None), query)
    complete = halo.holds_all(data, window)
    doubtful = []
    for batch, radius in pool.answer(query, own is not None):
        unsure = np.empty(0, np.int64) if complete else np.flatnonzero(radius > margin)
        unsure = unsure[~window.contains(metric.balls(query.coords[batch.rows[unsure]], radius[unsure]))]
        if len(unsure):
            doubtful.append(batch.rows[unsure])
            sure = np.delete(np.arange(len(radius)), unsure)
            batch = Neighbours(batch.rows[sure], batch.pool, batch.index[sure], batch.lags[sure])
        if len(batch.rows):
            yield batch
    left = np.concatenate(doubtful) if doubtful else np.empty(0, np.int64)
    for start in range(0, len(left), _FAR_TARGETS):
        rows = left[start : start + _FAR_TARGETS]
        far = query.take(rows)
        for batch, _ in _Pool(_far_points(data, far, k, pool, window), far).answer(far):
            yield replace(batch, rows=rows[batch.rows])


def _far_points(data: Data, query: _Query, k: int, pool: _Pool, window: Window) -> Points:
    """Points among which are every target's k nearest, from tiles read one at a time, nearest first.

    Only points that are some target's neighbour so far are kept, so an island never loads a continent.
    """
    metric, boxes = query.metric, data.summary.boxes
    query = replace(query, ranks=np.arange(k, dtype=np.int16)[None])
    used, radius = pool.used(query)
    positions = metric.embed(query.coords)
    spread = np.linalg.norm(positions - positions[0], axis=1)
    for tile in halo.tiles_beyond(data, metric, window, query.coords[0], lambda: (radius + spread).max()):
        rows = np.flatnonzero(halo.gaps(metric, query.coords, boxes[tile : tile + 1]) <= radius)
        if not len(rows):
            continue
        reach = Window.around(metric.balls(query.coords[rows], radius[rows]), metric.period)
        more = data.read(tile, reach if np.isfinite(reach.box).all() else None)
        more = more.take(~window.contains(more.coords))
        if len(more):
            used, radius[rows] = _Pool(concatenate([used, more]), query).used(query.take(rows), len(used))
    return used
