"""The condensed conditionals of a small square of a grid, for a local fit.

The square's cells keep the order and the predecessors that they have in the whole grid, so its sides cost nothing.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snnpl_dask.data.grid import GridLayout
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.vecchia.condensed.images import Image, Reader
from snnpl_dask.estimate.vecchia.condensed.lattice import Box, Lattice
from snnpl_dask.estimate.vecchia.condensed.loose import Budget, LooseSearch
from snnpl_dask.estimate.vecchia.condensed.patterns import Patterns
from snnpl_dask.estimate.vecchia.condensed.survey import survey_images
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.numerics.arrays import Floats

_MOST_LEVELS = 4  # each doubles the margin that is read
_SHORTEST_SIDE = 8  # of the square on its coarsest lattice, whose predecessors should lie mostly inside it
_MOST_NARROWING = 0.1  # of the cells, from the square's middle to its poleward side
_FEWEST = 100  # conditionals


@dataclass(frozen=True, eq=False)
class Squares:
    problem: Problem
    lattice: Lattice
    neighbors: int
    half: float  # of a side, as a distance

    @classmethod
    def of(cls, problem: Problem, neighbors: int, radius: float) -> Self:
        """Squares that each have the area of a disc of this radius."""
        assert problem.data.grid is not None
        lattice = Lattice.of(problem.data, problem.data.grid)
        return cls(problem, lattice, neighbors, radius * math.sqrt(math.pi) / 2)

    def conditionals(self, centre: Floats, wanted: int, seed: int) -> Conditionals | None:
        """The conditionals of the square around a centre, or None if it cannot be condensed.

        Every complete cell, and loose ones to make up the number wanted. Positions are east and north.
        None where a grid's patterns will not do: near a pole, among scattered cells, or in constant values.
        """
        data, layout, plane = self.problem.data, self.problem.data.source.layout, self._plane(centre)
        assert isinstance(layout, GridLayout)
        if plane is None:
            return None
        box, side = self._box(plane, centre)
        levels = list(range(min(_MOST_LEVELS, max(1, (side // _SHORTEST_SIDE).bit_length()))))
        patterns = Patterns.of(self.lattice, plane, self.neighbors)
        reader = Reader(data, layout, patterns, (data,) * len(levels))
        images = reader.images(box, levels)
        values = images[0].own()[0]
        if len(values) < _FEWEST or np.ptp(values) < 1e-9:
            return None
        found = survey_images(reader, 0, images)
        tables, blocks = found.tables(patterns), []
        count = 0 if tables is None else tables.count
        if count < wanted and len(found.loose):
            loose = np.bincount(found.loose[:, 1], found.loose[:, 2], len(levels))
            budget = Budget.of(loose.astype(np.float64), wanted - count)
            search = LooseSearch(reader, self.problem.centring, seed, budget, [], np.uint64(0))
            blocks = [block for image in images for block in search.within_reach(image)[0]]
        first = self._coarsest(images[-1], centre, plane)
        if len(first) < 2 or count + sum(map(len, blocks)) < min(wanted, len(values)) / 2:
            return None
        return Conditionals.of(replace(self.problem, metric=plane), first, blocks, tables)

    def _coarsest(self, image: Image, centre: Floats, plane: Metric) -> Points:
        """The cells nearest the centre on the first lattice that has no tables. They have one joint density."""
        points = self.lattice.keep(image.level + 1, image.points())
        squares = np.square(plane.embed(points.coords) - plane.embed(centre[None])).sum(axis=1)
        squares = np.round(squares / self.half**2, 9)  # so that ties are in the image's order
        return points.take(np.argsort(squares, kind="stable")[: min(self.neighbors + 1, np.sum(squares < 2))])

    def _plane(self, centre: Floats) -> Metric | None:
        """The planar metric of a square. On a sphere, its cells have the shape of the centre's."""
        metric = self.problem.metric
        if metric.flat:
            return metric
        latitude = math.radians(abs(centre[1]))
        width, poleward = math.cos(latitude), math.cos(latitude + min(self.half / metric.radius, 1))
        if poleward <= (1 - _MOST_NARROWING) * width:
            return None
        width = math.exp(round(math.log(width), 2))  # to 1%, so that squares share their patterns
        return replace(
            metric, name="equirectangular", centre=(metric.centre[0], math.degrees(math.acos(width)))
        )

    def _box(self, plane: Metric, centre: Floats) -> tuple[Box, int]:
        """The square's box, and its shorter side in cells before the edges of the data cut it."""
        (a, b, _, d, e, _), (east, north) = self.lattice.grid.transform, plane.axis_lengths
        down, across = (round(self.half / math.hypot(x * east, y * north)) for x, y in ((b, e), (a, d)))
        i, j = (int(each[0]) for each in self.lattice.locate(centre[None]))
        rows, columns = self.lattice.shape
        box = Box(max(i - down, 0), min(i + down + 1, rows), max(j - across, 0), min(j + across + 1, columns))
        return box, 2 * min(down, across) + 1
