"""Neighbours that surround a gap.

A target near the data takes its nearest observations. Deeper in a gap, exact kriging draws on the values and the slopes
along the gap's whole edge, which takes several times as many. So the targets in one square share them, and one factor.

The nodes of ever coarser lattices around a square each pick the observation nearest to them. Where there is data, that
is an even sample of it. A node in a gap picks a point of the gap's edge, and a few behind that point for the slope.
The square keeps the picks of least cost

    (distance from the square · penalty + 0.6 sides) / √(the lattice's step),

where the penalty is 1 on an edge that faces the square, 3 on one that faces away, and 4 within the data. Squares and
lattices are fixed by the data alone, and so are the same for every tile.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.charts import Charts
from snnpl_dask.kriging.neighbourhoods import Neighbourhood, distinct
from snnpl_dask.neighbours.found import Found
from snnpl_dask.neighbours.levels import IN_MEMORY, subsamples
from snnpl_dask.neighbours.search import MOST_NEIGHBOURS, Neighbours, nearest
from snnpl_dask.numerics.arrays import Floats, Ints, Mask
from snnpl_dask.numerics.jit import kernel

_WIDER = 4  # times as many neighbours as a target near the data has
_DEEP = 4.3  # spacings from the nearest observation; more with over 150 neighbours
_SHALLOW = 0.3  # of that depth: a target this near is never deep
_ONWARD = 1.5  # of that depth: how far from the edge a gap is tried
_SIDE = 24  # of a square, in steps of its finest lattice, at 150 neighbours
_REACHES = (0.5, 1, 1.5, 3, 4, 4, 4)  # of each lattice beyond the square, in sides
_BEHIND = (1, 2.4, 5)  # steps from a point of the edge
_BEHIND_COSTS = np.array([1, 1, 1.2, 1.6])  # as multiples: of that point, and of those behind it
_WAYS = 3  # directions from an edge are rounded to thirds
_GROUP = 24  # squares along each side of those that are searched for together
_OFFSET = 0.37  # of a spacing: no node or border lies on the centre of a cell, where rounding would decide
_BATCH = 2**20  # targets times neighbours


@dataclass(frozen=True, eq=False)
class Surroundings(Neighbourhood):
    """The nearest observations for a target near the data, and a gap's whole edge for one deep inside it."""

    metric: Metric
    k: int
    spacing: float  # of the observations, away from the gaps
    # The data, and one-in-four subsamples for large squares, whose tiles then read little.
    levels: tuple[Data, ...]

    @property
    def plain(self) -> bool:
        return True

    @classmethod
    def of(cls, data: Data, metric: Metric, k: int, seed: int) -> Self | None:
        """Make the neighbourhood, or return None where the nearest k would do as well."""
        if k >= min(data.n, MOST_NEIGHBOURS) or not (spacing := _spacing(data, metric)):
            return None
        # None is gathered, as only the rare gap that is a hundred cells deep reads them.
        deepest = max(math.ceil(math.log(data.n / IN_MEMORY, 4)), 0)
        levels = subsamples(data, seed, "levels", data.n // 4**deepest, finest=deepest + 1)
        return cls(metric, k, spacing, tuple(levels))

    def common(self, batch: Neighbours) -> bool:
        """Whether a batch's targets all have the same neighbours. Its `lags` then hold only that to the nearest."""
        return batch.index.shape[1] > self.k

    def around(self, coords: Floats, leave_out: bool = False) -> Iterator[Neighbours]:
        """Yield the targets' neighbours in batches that hold each target once."""
        data = self.levels[0]
        deep, depths = (
            (np.zeros(len(coords), np.bool_), np.empty(0)) if leave_out else self._in_wide_gaps(coords)
        )
        near, far = np.flatnonzero(~deep), np.flatnonzero(deep)
        for batch in nearest(data, self.metric, coords[near], self.k, leave_out=leave_out):
            yield replace(batch, rows=near[batch.rows])
        if not len(far):
            return
        squares = self._squares(coords[far], depths[far])
        for group in _alike(squares // np.array([1, 1, _GROUP, _GROUP])):
            members = [group[rows] for rows in _alike(squares[group])]
            pool, lists = self._picked(squares[[rows[0] for rows in members]])
            for rows, index in zip(members, lists, strict=True):
                for some in np.array_split(far[rows], -(-len(rows) * len(index) // _BATCH)):
                    shared = np.broadcast_to(index, (len(some), len(index)))
                    yield Neighbours(some, pool, shared, depths[some, None])

    def _in_wide_gaps(self, coords: Floats) -> tuple[Mask, Floats]:
        """Which targets lie deep in a gap, or on the way there from its edge; and the lag to each one's nearest."""
        metric, data, depth = self.metric, self.levels[0], _DEEP * max(self._scale, 1) * self.spacing
        found = Found(metric)
        closest, lags = _closest(found, data, coords)
        deep = lags > depth
        if len(rows := np.flatnonzero(~deep & (lags > _SHALLOW * depth))):
            edges = metric.embed(found.identity()[closest[rows], :2])
            beyond = edges + (metric.embed(coords[rows]) - edges) * (_ONWARD * depth / lags[rows, None])
            deep[rows] = _closest(Found(metric), data, Charts(metric).locate(beyond))[1] > depth
        return deep, lags

    @property
    def _scale(self) -> float:
        return math.sqrt(self.k / 150)

    @property
    def _side(self) -> int:
        return max(round(_SIDE * self._scale), 8)

    def _squares(self, coords: Floats, depths: Floats) -> Ints:
        """Each target's chart, how often its square is doubled to keep half its depth, and the column and row."""
        frame, metric, side = self.levels[0].frame, self.metric, self._side * self.spacing
        extent = metric.extent(frame) / metric.ratio
        sizes = np.floor(np.log2(np.maximum(np.minimum(depths, extent / 2) / side, 1)))
        # A target far beyond the data is surrounded like one just beyond it.
        middle = np.array([frame.west + frame.east, frame.south + frame.north]) / 2
        offsets, most = coords - middle, max(frame.east - frame.west, frame.north - frame.south)
        if metric.period:
            offsets[:, 0] -= metric.period * np.round(offsets[:, 0] / metric.period)
        charts, places = Charts(metric).place(middle + np.clip(offsets, -most, most))
        cells = np.floor((places - self._origin) / (side * 2**sizes)[:, None])
        return np.column_stack([charts, sizes, cells]).astype(np.int64)

    @property
    def _origin(self) -> Floats:
        frame = self.levels[0].frame
        corner = self.metric.embed(np.array([[frame.west, frame.south]]))[0, :2]
        return corner * self.metric.flat - _OFFSET * self.spacing

    def _picked(self, squares: Ints) -> tuple[Points, Ints]:
        """The neighbours of some squares of one chart and size: a pool, and a row of it for each."""
        chart, size = squares[0, :2].tolist()
        metric, side, charts = self.metric, self._side, Charts(self.metric)
        step, thinned = self.spacing * 2**size, min(max(size - 1, 0), len(self.levels) - 1)
        source, spacing = self.levels[thinned], self.spacing * 2**thinned

        def located(nodes: Floats | Ints) -> Floats:
            return charts.coords(chart, self._origin + nodes * step)

        nodes, offers = _lattices(squares[:, 2:] * side, side)
        places, found = located(nodes), Found(metric)
        picks = np.full((len(nodes), len(_BEHIND_COSTS)), -1)
        picks[:, 0], lags = _closest(found, source, places)
        edges = metric.embed(found.identity()[:, :2])[picks[:, 0]]
        in_gap = lags > 0.75 * spacing
        inward = np.zeros((len(nodes), 3))
        inward[in_gap] = (edges - metric.embed(places))[in_gap] / lags[in_gap, None]
        # Directions are rounded, so that the many nodes that pick one point of an edge ask for few behind it.
        ways = np.rint(_WAYS * inward[in_gap]).astype(np.int64)
        keys = picks[in_gap, 0] * 1000 + (ways + _WAYS) @ [100, 10, 1]
        _, kept, rows = np.unique(keys, return_index=True, return_inverse=True)
        behind = np.array([spacing, *np.multiply(_BEHIND[1:], step)])[:, None] / _WAYS
        places = charts.locate((edges[in_gap][kept, None] + behind * ways[kept, None]).reshape(-1, 3))
        picks[in_gap, 1:] = _closest(found, source, places)[0].reshape(-1, len(behind))[rows]
        pool, numbers = found.pool()
        order, ranks = distinct(pool.coords)  # equal costs then go by location, whatever the tile
        pool, picks = pool.take(order), np.append(ranks, -1).astype(np.int32)[numbers[picks]]
        centres = metric.embed(located((squares[:, 2:] + 0.5) * side))

        lists = np.full((len(squares), min(_WIDER * self.k, MOST_NEIGHBOURS)), -1, np.int32)
        for row, centre, (offered, steps) in zip(lists, centres, offers, strict=True):
            costs = np.full(len(pool), np.inf)
            _lower_costs(costs, offered, steps, picks, edges, inward, in_gap, centre, side * step)
            candidates = np.flatnonzero(costs < np.inf)
            best = candidates[np.argsort(costs[candidates], kind="stable")[: len(row)]]
            row[: len(best)] = best
        return pool, lists


def _spacing(data: Data, metric: Metric) -> float:
    """The typical spacing of the observations: the median, over 16 places, of that among the closest there.

    It is at least a quarter of the mean spacing, so that observations along tracks do not make squares tiny.
    """
    frame = data.frame
    sides = metric.sides(np.array([data.bounds]))[0] / math.sqrt(metric.ratio)
    mean, found = max(math.sqrt(sides.prod() / data.n), sides.max() / data.n), []
    for share in (np.indices((4, 4)).reshape(2, -1).T + _OFFSET) / 4:
        place = (1 - share) * [frame.west, frame.south] + share * [frame.east, frame.north]
        (batch,) = nearest(data, metric, place[None], min(100, data.n))
        positions = metric.embed(batch.pool.coords[batch.index[batch.index >= 0]])
        lags = np.sort(np.linalg.norm(positions[:, None] - positions, axis=2), axis=1)
        found.append(lags[:, :13][:, -1].min() / 2)  # on a square grid, twelve cells lie within two spacings
    return max(float(np.median(found)), mean / 4)


def _alike(keys: Ints) -> list[Ints]:
    """The rows of each distinct key."""
    order = np.lexsort(keys.T)
    return np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)


def _lattices(corners: Ints, side: int) -> tuple[Ints, list[tuple[Ints, Ints]]]:
    """The nodes around some squares, each once; and by square, the rows of its nodes and their lattices' steps."""
    reaches = [round(reach * side) for reach in _REACHES]
    first = corners.min(axis=0) - reaches[-1]
    numbers = np.zeros(corners.max(axis=0) + side + reaches[-1] + 1 - first, np.int32)

    def around(corner: Ints) -> Iterator[Ints]:
        for level, reach in enumerate(reaches):
            low = corner - reach + (reach - corner) % 2**level - first
            high = corner + side + reach + 1 - first
            yield numbers[low[0] : high[0] : 2**level, low[1] : high[1] : 2**level]

    views = [list(around(corner)) for corner in corners]
    for lattices in views:
        for view in lattices:
            view[:] = 1
    nodes = np.argwhere(numbers)
    numbers[tuple(nodes.T)] = np.arange(len(nodes))
    steps = 2 ** np.arange(len(reaches))
    return nodes + first, [
        (np.concatenate(lattices, axis=None), np.repeat(steps, [view.size for view in lattices]))
        for lattices in views
    ]


def _closest(found: Found, data: Data, coords: Floats) -> tuple[Ints, Floats]:
    """The number of the nearest observation to each location, and its lag."""
    index, lags = found.search(data, coords, 1)
    return index[:, 0], lags[:, 0]


@kernel
def _lower_costs(
    costs: Floats,
    offered: Ints,
    steps: Ints,
    picks: Ints,
    edges: Floats,
    inward: Floats,
    in_gap: Mask,
    centre: Floats,
    side: float,
) -> None:
    """Give each observation the least cost at which one of a square's nodes offers it."""
    for at, node in enumerate(offered):
        x, y, z = edges[node, 0] - centre[0], edges[node, 1] - centre[1], edges[node, 2] - centre[2]
        lag = math.sqrt(x * x + y * y + z * z) + 1e-300
        facing = (x * inward[node, 0] + y * inward[node, 1] + z * inward[node, 2]) / lag
        penalty = 2 - facing if in_gap[node] else 4.0
        cost = (max(lag / side - 0.55, 0.05 * lag / side) * penalty + 0.6) / math.sqrt(steps[at])
        for slot in range(picks.shape[1] if in_gap[node] else 1):
            costs[picks[node, slot]] = min(costs[picks[node, slot]], cost * _BEHIND_COSTS[slot])
