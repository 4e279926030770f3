"""Single values that stand far from their neighbours, as a part of the mean that reaches only a little way.

Kriging gives every neighbour some weight, so one wild value would move a whole map. In the mean, its excess counts

    d² / (d² + s²) · (1 - s² / r²)

times at the lag s from it, where d is the lag to the nearest other observation, and r is that between it and the last
of its neighbours. That is 1 at the value, about a half midway to a neighbour, and 0 at every other observation.
"""

from dataclasses import dataclass

import numpy as np

from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Floats

NEIGHBOURS = 8  # those of a cell


@dataclass(frozen=True, eq=False)
class Spike:
    position: Floats
    time: float | None
    excess: float  # on the scale of the model's mean
    neighbours: Floats  # their positions

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.neighbours - self.position, axis=1).max())

    def at(self, positions: Floats) -> Floats:
        own = ((positions - self.position) ** 2).sum(axis=1)
        other = ((positions[:, None] - self.neighbours) ** 2).sum(axis=2).min(axis=1)
        return self.excess * other / (other + own) * np.maximum(1 - own / self.radius**2, 0)


@dataclass(frozen=True, eq=False)
class Spikes:
    metric: Metric
    spikes: tuple[Spike, ...]

    def __call__(self, points: Points) -> Floats:
        """The sum of the spikes at each point. One in time belongs to its own step."""
        positions, total = self.metric.embed(points.coords), np.zeros(len(points))
        order = np.argsort(positions[:, 0])
        along = positions[order, 0]
        for spike in self.spikes:
            first, last = np.searchsorted(along, spike.position[0] + spike.radius * np.array([-1, 1]))
            rows = order[first:last]
            rows = rows if spike.time is None else rows[points.keys[rows] == spike.time]
            total[rows] += spike.at(positions[rows])
        return total
