"""Map projections in which distances are nearly the metric's, to lay square lattices on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from snnpl_dask.data.metric import Metric, stretch_matrix
from snnpl_dask.numerics.arrays import Floats, Ints

_BORDER = 0.03  # in cosines: how far two maps are blended on each side of their border


@dataclass(frozen=True)
class Charts:
    """The flat maps that cover a metric's surface.

    A plane has one. A sphere has six azimuthal equidistant maps, the first of them about the metric's centre.
    Each map goes on beyond its own part of the sphere, so nothing near a target is cut off by a pole or an edge.
    """

    metric: Metric

    def place(self, coords: Floats) -> tuple[Ints, Floats]:
        """Each location's map, and its (n, 2) place there."""
        positions = self.metric.embed(coords)
        if self.metric.flat:
            return np.zeros(len(coords), np.int64), positions[:, :2]
        turned = (positions[:, None] * self._axes).sum(axis=2)
        numbers = np.hstack([turned, -turned]).argmax(axis=1)
        up, x, y = np.take_along_axis(turned, (numbers[:, None] + np.arange(3)) % 3, axis=1).T
        angles = np.arctan2(np.hypot(x, y), np.abs(up))
        return numbers, np.column_stack([x, y]) / np.sinc(angles / np.pi)[:, None]

    def blend(self, coords: Floats) -> Iterator[tuple[int, Floats, Ints, Floats]]:
        """Yield each map, all the places on it, and the rows and weights of those that it serves.

        A location's weights sum to one, and change smoothly across the border of two maps.
        """
        positions = self.metric.embed(coords)
        if self.metric.flat:
            yield 0, np.ascontiguousarray(positions[:, :2]), np.arange(len(coords)), np.ones(len(coords))
            return
        turned = np.array([sum(positions[:, i] * axis[i] for i in range(3)) for axis in self._axes])
        turned /= self.metric.radius
        # The nearest map's centre has a cosine of at least 1 / √3, and those that nearly equal it share the weight.
        weights = np.maximum(np.abs(turned) - (np.abs(turned).max(axis=0) - _BORDER), 0) ** 2
        weights /= weights.sum(axis=0)
        for number in range(6):
            up, x, y = (turned[(number + i) % 3] for i in range(3))
            if len(rows := np.flatnonzero((weights[number % 3] > 0) & ((up > 0) == (number < 3)))):
                stretch = self.metric.radius / np.sinc(np.arctan2(np.hypot(x, y), np.abs(up)) / np.pi)
                yield number, np.column_stack([x * stretch, y * stretch]), rows, weights[number % 3, rows]

    def coords(self, number: int, places: Floats) -> Floats:
        """The locations of places on one map."""
        metric = self.metric
        if metric.flat:
            back = np.linalg.inv(stretch_matrix(metric.azimuth, metric.ratio) * metric.axis_lengths)
            return places[:, :1] * back[:, 0] + places[:, 1:] * back[:, 1] + metric.centre
        up, first, second = np.roll(self._axes, -number, axis=0)
        angles = np.hypot(*places.T)[:, None] / metric.radius
        aside = (places[:, :1] * first + places[:, 1:] * second) * np.sinc(angles / np.pi) / metric.radius
        return self.locate(aside + np.cos(angles) * (up if number < 3 else -up))

    def locate(self, positions: Floats) -> Floats:
        """The locations of (n, 3) positions: the inverse of `Metric.embed`."""
        if self.metric.flat:
            return self.coords(0, positions[:, :2])
        x, y, z = positions.T
        middle = self.metric.centre[0]
        east = (np.degrees(np.arctan2(y, x)) - middle + 180) % 360 - 180
        return np.column_stack([middle + east, np.degrees(np.arctan2(z, np.hypot(x, y)))])

    @property
    def _axes(self) -> Floats:
        """The unit vectors up, east and north at the metric's centre."""
        x, y = self.metric.centre
        return self.metric.embed(np.array([[x, y], [x + 90, 0], [x, y + 90]])) / self.metric.radius
