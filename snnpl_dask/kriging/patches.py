"""Overlapping squares whose targets share their neighbours.

The first lattice has squares a few mean spacings wide. A square that is crowded with observations hands its weight to
a lattice of half the side, and one that lies deep in a gap to a lattice of twice the side, and so on. Every lattice's
weights are smooth and sum to one, so the whole blend's do too. All of this depends on the data alone.

A square's candidates are the observations nearest to its centre, and those nearest to the nodes of ever coarser
lattices around it. The nodes in a gap find its edge on every side.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.blending import OVERLAP, Shares
from snnpl_dask.kriging.charts import Charts
from snnpl_dask.kriging.neighbourhoods import distinct
from snnpl_dask.neighbours.found import Found
from snnpl_dask.neighbours.levels import IN_MEMORY, subsamples
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats, Ints, Mask

_SIDE = 3.0  # of the first squares, in mean spacings
_RADIUS = (0.5 + OVERLAP) * math.sqrt(2)  # of the circle around a square and its overlap, in sides
_CROWD = 48  # observations in that circle; even data has about 20
_SPARSE = 8  # with fewer, a square lies in a gap or on its edge
_DEEP = 0.9  # sides from the centre to the nearest observation; the circle is then empty
_FINEST = -24  # doublings of the first side
_STEPS = (0.5, 1, 2, 4)  # of the lattices of nodes, in sides
_NODES = 8  # along each of them
_EVEN = 1.5  # a node is in a gap if its fourth nearest is less than this many times as far as its nearest
_PICKS = 12  # observations for a node in a gap, which give the slope at its edge
_OFFSET = (0.3719, 0.2371)  # of a side: on a grid, no two cells are then equally far from a centre
_TOGETHER = 1024  # squares whose candidates are held at once


class Squares(NamedTuple):
    """Squares of one lattice, with their targets."""

    chart: int
    level: int  # how often the first side is doubled
    places: Floats  # of all the targets, on the chart
    shares: Shares
    inside: Ints  # how many observations lie in the circle around each
    in_gap: bool


@dataclass(frozen=True, eq=False)
class Patches:
    """Divides targets among squares, and finds each square's candidates for neighbours."""

    metric: Metric
    side: float  # of the first squares
    # The data, and one-in-four subsamples for large squares, whose tiles then read little.
    levels: tuple[Data, ...]

    @classmethod
    def of(cls, data: Data, metric: Metric, seed: int) -> Self | None:
        """Size the patches, or return None where the data has no extent."""
        sides = metric.sides(np.array([data.bounds]))[0] / math.sqrt(metric.ratio)
        if not (spacing := max(math.sqrt(sides.prod() / data.n), sides.max() / data.n)):
            return None
        deepest = max(math.ceil(math.log(data.n / IN_MEMORY, 4)), 0)
        levels = subsamples(data, seed, "levels", data.n // 4**deepest, finest=deepest + 1)
        # Rounded, because the count of a sample of the data is an estimate that changes with its tiles.
        return cls(metric, 2 ** (round(3 * math.log2(_SIDE * spacing)) / 3), tuple(levels))

    def cover(self, coords: Floats) -> Iterator[Squares]:
        """Yield squares in which each location's weights sum to one."""
        metric = self.metric
        extent = metric.extent(self.levels[0].frame) / metric.ratio
        widest = 2 * extent if metric.flat else metric.radius / 4
        for chart, places, rows, weights in Charts(metric).blend(coords):
            places -= self._origin
            if metric.flat:  # a target far beyond the data has the neighbours of one that is nearer
                np.clip(places, -100 * extent, 100 * extent, out=places)
            waiting = [(0, rows, weights)]
            while waiting:
                level, rows, weights = waiting.pop()
                side = self.side * 2.0**level
                shares = Shares.of(places, side, rows, weights)
                inside, crowded, depths = self._survey(self.located(chart, level, shares.squares + 0.5), side)
                finer = crowded & (_FINEST < level <= 0)
                coarser = (depths > _DEEP * side) & (level >= 0) & (side < widest)
                for onward, chosen in ((level - 1, finer), (level + 1, coarser)):
                    if chosen.any():
                        waiting.append((onward, *shares.take(np.flatnonzero(chosen)).totals()))
                sparse = (inside < _SPARSE) | (level > 0)
                for in_gap in (False, True):
                    kept = np.flatnonzero(~(finer | coarser) & (sparse == in_gap))
                    kept = kept[np.lexsort((shares.squares[kept] // math.isqrt(_TOGETHER)).T)]
                    for start in range(0, len(kept), _TOGETHER):
                        some = kept[start : start + _TOGETHER]
                        if len(some) == len(inside):
                            yield Squares(chart, level, places, shares, inside, in_gap)
                        else:
                            yield Squares(chart, level, places, shares.take(some), inside[some], in_gap)

    def interpolate(self, function: Callable[[Floats], Floats], coords: Floats) -> Floats:
        """A smooth function's rows at one or more locations, from those at the nodes of their squares."""
        totals = np.empty((0, 0))
        for chart, level, places, shares, *_ in self.cover(coords):
            nodes = shares.nodes()
            kept, rows = distinct(nodes.reshape(-1, 2))
            values = function(self.located(chart, level, nodes.reshape(-1, 2)[kept]))
            totals = totals if len(totals) else np.zeros((len(coords), values.shape[1]))
            values = values.take(rows, axis=0).reshape(*nodes.shape[:3], -1)
            shares.add_interpolated(places, self.side * 2.0**level, values, totals)
        return totals

    def _survey(self, centres: Floats, side: float) -> tuple[Ints, Mask, Floats]:
        """For each square: the observations in its circle, whether they crowd it, and the lag to the nearest."""
        inside, crowded = np.empty(len(centres), np.int64), np.empty(len(centres), np.bool_)
        depths = np.empty(len(centres))
        for batch in nearest(self.levels[0], self.metric, centres, _CROWD):
            within = (batch.lags <= _RADIUS * side) & (batch.index >= 0)
            inside[batch.rows], depths[batch.rows] = within.sum(axis=1), batch.lags[:, 0]
            # No smaller square would part observations that share a place.
            crowded[batch.rows] = within[:, -1] & (batch.lags[:, 0] < batch.lags[:, -1])
        return inside, crowded, depths

    @property
    def _origin(self) -> Floats:
        frame = self.levels[0].frame
        corner = self.metric.embed(np.array([[frame.west, frame.south]]))[0, :2]
        return corner * self.metric.flat - np.multiply(_OFFSET, self.side)

    def located(self, chart: int, level: int, places: NDArray[np.floating]) -> Floats:
        """The coordinates of places that are given in sides of one lattice."""
        return Charts(self.metric).coords(chart, self._origin + places * (self.side * 2.0**level))

    def probes(self, squares: Squares) -> Floats:
        """The positions of 16 places that are spread over each square."""
        spread = np.indices((4, 4)).reshape(2, -1).T / 3
        places = (squares.shares.squares[:, None] + spread).reshape(-1, 2)
        return self.metric.embed(self.located(squares.chart, squares.level, places)).reshape(-1, 16, 3)

    def candidates(self, squares: Squares, k: int) -> tuple[Points, Ints]:
        """A pool, and the rows of it that each square may use: its k nearest, and then others, repeats or -1."""
        chart, level, centres = squares.chart, squares.level, squares.shares.squares + 0.5
        found = Found(self.metric)
        closest, _ = found.search(self.levels[0], self.located(chart, level, centres), k)
        steps, around = np.array(_STEPS)[:, None, None], np.indices((_NODES, _NODES)).reshape(2, -1).T
        nodes = (np.floor(centres[:, None, None] / steps) + around - (_NODES // 2 - 1)) * steps
        kept, rows = distinct(nodes.reshape(-1, 2))
        source = self.levels[min(max(level - 1, 0), len(self.levels) - 1)]
        nearby, lags = found.search(source, self.located(chart, level, nodes.reshape(-1, 2)[kept]), 4)
        picks = np.full((len(kept), _PICKS), -1)
        picks[:, 0] = nearby[:, 0]
        in_gap = np.flatnonzero(lags[:, -1] < _EVEN * lags[:, 0])
        edges, owners = np.unique(nearby[in_gap, 0], return_inverse=True)
        picks[in_gap] = found.search(source, found.identity()[edges, :2], _PICKS)[0][owners]
        pool, numbers = found.pool()
        return pool, np.hstack([numbers[closest], numbers[picks][rows].reshape(len(centres), -1)])
