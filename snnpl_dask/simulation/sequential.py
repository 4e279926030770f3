"""Fields at any locations: each value is drawn given its nearest predecessors in a random order."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.conditioning.batched import conditionals
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.model.field import Field
from snnpl_dask.neighbours.predecessors import Ordering
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.numerics.lookup import LagTable
from snnpl_dask.simulation.ancestors import Ancestry, trace
from snnpl_dask.simulation.base import Simulator
from snnpl_dask.simulation.normals import normals

NEIGHBOURS = 30
_RUN = 2**12  # locations whose weights are used while they are in the cache


@dataclass(frozen=True, eq=False)
class Sequential(Simulator):
    name = "sequential"

    ordering: Ordering
    metric: Metric
    table: LagTable
    neighbours: int  # a multiple of 3

    @classmethod
    def of(cls, data: Data, field: Field, metric: Metric, seed: int, neighbours: int = NEIGHBOURS) -> Self:
        extent = (metric.extent(data.frame) or 1.0) / metric.ratio
        table = field.table(extent * 1e-16, extent * 4)
        return cls(Ordering.draw(data, seed, "simulation order"), metric, table, neighbours)

    def plan(self, points: Points) -> "Recursion":
        ancestry = trace(self.ordering, self.metric, points.coords, self.neighbours)
        weights, deviations = conditionals(self.metric.embed(ancestry.coords), ancestry.parents, self.table)
        return Recursion(self._streams(ancestry), ancestry.parents, weights, deviations, ancestry.rows)

    def draw(self, points: Points, count: int) -> Floats:
        """The weights, which are most of a plan's memory, are not kept."""
        ancestry = trace(self.ordering, self.metric, points.coords, self.neighbours)
        positions = self.metric.embed(ancestry.coords)
        values = normals(self._streams(ancestry), 0, np.empty((len(positions), count)))
        for first in range(0, len(values), _RUN):
            parents = ancestry.parents[first : first + _RUN]
            _recurse(parents, *conditionals(positions, parents, self.table, first), values, first)
        return values.take(ancestry.rows, axis=0)

    def _streams(self, ancestry: Ancestry) -> Hashes:
        """Hashes that rounding noise in the coordinates cannot change, unless it alone parts two points."""
        hashes = self.ordering.levels[0].frame.hashes(ancestry.coords, self.ordering.seed, "simulation")
        nearest = ancestry.parents[:, 0]
        return np.where((nearest >= 0) & (hashes[nearest] == hashes), ancestry.places, hashes)


@dataclass(frozen=True, eq=False)
class Recursion:
    """value = Σ weight · parent's value + deviation · normal, row after row."""

    streams: Hashes
    parents: Ints
    weights: Floats
    deviations: Floats
    rows: Ints  # of the points that were asked for

    def draw(self, first: int, count: int) -> Floats:
        return self.colour(normals(self.streams, first, np.empty((len(self.streams), count))))

    def colour(self, noise: Floats) -> Floats:
        """The fields that (rows, count) independent normals give. It overwrites them."""
        _recurse(self.parents, self.weights, self.deviations, noise, 0)
        return noise.take(self.rows, axis=0)


@kernel
def _recurse(parents: Ints, weights: Floats, deviations: Floats, values: Floats, first: int) -> None:
    """The others begin at the row `first` of the values."""
    count = values.shape[1]
    total = np.empty(count)
    for row in range(len(parents)):
        for lane in range(count):
            total[lane] = deviations[row] * values[first + row, lane]
        for slot in range(0, parents.shape[1], 3):
            # A missing parent has no weight.
            a, b = np.uint32(max(parents[row, slot], 0)), np.uint32(max(parents[row, slot + 1], 0))
            c = np.uint32(max(parents[row, slot + 2], 0))
            u, v, w = weights[row, slot], weights[row, slot + 1], weights[row, slot + 2]
            for lane in range(count):
                total[lane] += u * values[a, lane] + v * values[b, lane] + w * values[c, lane]
        for lane in range(count):
            values[first + row, lane] = total[lane]
