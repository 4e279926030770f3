"""Choose the observations from which each target is predicted."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.conditioning.shared import Answers
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.window import Window
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.neighbours import halo
from snnpl_dask.neighbours.levels import subsamples
from snnpl_dask.neighbours.search import BATCH_ENTRIES, Neighbours, nearest
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.lookup import LagTable

USUAL_NEIGHBOURS = 150  # by default, and for "auto" wherever patches do not serve

_PURPOSE = "levels"
_FEWEST = 8  # neighbours from a layer: enough to surround a target
_SMALLEST_LEVEL = 25


def neighbour_count(neighbors: int | str) -> int:
    """The number of nearest observations that a count, or "auto", stands for."""
    return USUAL_NEIGHBOURS if isinstance(neighbors, str) else neighbors


class Neighbourhood(ABC):
    """Finds each target's neighbours, and places them for the solver. The defaults are for one slice."""

    metric: Metric
    levels: tuple[Data, ...]  # that it searches, the finest first

    @abstractmethod
    def around(self, identity: Floats, leave_out: bool = False) -> Iterator[Neighbours]:
        """Yield the targets' neighbours in batches that hold each target once. The first is the nearest."""

    @property
    def plain(self) -> bool:
        """Whether the neighbours come nearest first, so that those on a grid repeat their patterns."""
        return False

    @property
    def same_place(self) -> float:
        """The lag below which two places differ only by the rounding of their coordinates."""
        return 1e-14 * (4e4 if self.metric.period else max(*map(abs, self.levels[0].bounds), 1e-100))

    def common(self, batch: Neighbours) -> bool:
        """Whether a batch's targets all have the same neighbours."""
        return False

    def nearest_in(self, data: Data, k: int) -> "Neighbourhood":
        """A neighbourhood of the plain k nearest observations in other data."""
        return Layers.nearest(data, self.metric, k)

    def identity(self, targets: Points) -> Floats:
        """The targets' coordinates, and their keys where there are slices."""
        return targets.identity

    def positions(self, identity: Floats) -> Floats:
        return self.metric.embed(identity)

    def drift(self, points: Points) -> Floats:
        """The terms, beside a constant, whose coefficients ordinary and universal kriging leave unknown."""
        return points.covariates

    def tables(self, field: Field) -> tuple[LagTable, Any]:
        """The field's decorrelation for the solver: by lag in space, and across slices where there are any."""
        longest = 10 * self.metric.extent(self.levels[0].frame) / self.metric.ratio
        return kriging_table(field.family, shape_key(field), self.same_place, longest), None

    def sharing(self, positions: Floats, answers: Answers) -> list[Ints]:
        """The groups of unanswered targets that can share neighbours, where not all of them can."""
        return []


def shape_key(field: Field) -> tuple[tuple[str, float], ...]:
    """The parameters that a table of correlations depends on, as a key for a cache."""
    return tuple((name, value) for name, value in field.params.items() if name != "mean")


@lru_cache(maxsize=16)
def kriging_table(
    family: Family, params: tuple[tuple[str, float], ...], same_place: float, longest: float
) -> LagTable:
    """The decorrelation by lag, where a lag below `same_place` is 0."""
    field = Field(family, dict(params))
    table = field.table(same_place, max(100 * field.practical_range, longest, same_place))
    table.coefficients[0, 0] = 0
    table.coefficients[0, 0, 0] = max(field.nugget_share, 1e-150)
    return table


@dataclass(frozen=True, eq=False)
class Layers(Neighbourhood):
    """A neighbourhood of the nearest few observations in each of some ever sparser samples of the data."""

    metric: Metric
    levels: tuple[Data, ...]
    counts: tuple[int, ...]

    @classmethod
    def nearest(cls, data: Data, metric: Metric, k: int) -> Self:
        return cls(metric, (data,), (min(k, data.n),))

    @classmethod
    def sharing_out(cls, levels: Sequence[Data], metric: Metric, k: int, far: int) -> Self:
        """Take `far` neighbours from each level but the first, and the rest of k from the first."""
        levels = levels if far else levels[:1]
        return cls(metric, tuple(levels), (k - far * (len(levels) - 1), *[far] * (len(levels) - 1)))

    @classmethod
    def at_several_scales(cls, data: Data, metric: Metric, k: int, seed: int) -> Self:
        """A neighbourhood of k observations at several scales.

        A layer is a nested one-in-four subsample less the next, and reaches twice as far as the last.
        """
        levels = subsamples(data, seed, _PURPOSE, _SMALLEST_LEVEL)[: 2 * k // (3 * _FEWEST) + 1]
        if k >= data.n or len(levels) == 1:
            return cls.nearest(data, metric, k)
        layers = [
            level.thinned(draw_share(data.frame, 0.25**depth, seed, _PURPOSE).rest(), 0.75)
            for depth, level in enumerate(levels[:-1], start=1)
        ]
        return cls.sharing_out([*layers, levels[-1]], metric, k, 2 * k // (3 * (len(levels) - 1)))

    @property
    def plain(self) -> bool:
        return len(self.levels) == 1

    def around(self, identity: Floats, leave_out: bool = False) -> Iterator[Neighbours]:
        if self.plain:
            yield from nearest(self.levels[0], self.metric, identity, self.counts[0], leave_out=leave_out)
        elif len(identity):
            coords = np.ascontiguousarray(identity[:, :2])
            for rows in compact_parts(coords, self.metric, 4 * BATCH_ENTRIES // sum(self.counts)):
                yield self._merged(identity[rows], rows, leave_out)

    def _merged(self, identity: Floats, rows: Ints, leave_out: bool) -> Neighbours:
        shape = len(identity), sum(self.counts)
        index, lags = np.empty(shape, np.int32), np.empty(shape)
        pools, start, column = [], 0, 0
        for data, k in zip(self.levels, self.counts, strict=True):
            seen = None
            for batch in nearest(data, self.metric, identity, k, leave_out=leave_out):
                if batch.pool is not seen:
                    start, seen = start + (0 if seen is None else len(seen)), batch.pool
                    pools.append(seen)
                absent = batch.index < 0
                index[batch.rows, column : column + k] = np.where(absent, -1, batch.index + start)
                lags[batch.rows, column : column + k] = np.where(absent, np.inf, batch.lags)
            start, column = start + len(pools[-1]), column + k
        each, first = np.arange(len(identity)), lags.argmin(axis=1)
        for table in (index, lags):
            table[each, first], table[:, 0] = table[:, 0].copy(), table[each, first]
        return Neighbours(rows, concatenate(pools), index, lags)


def compact_parts(coords: Floats, metric: Metric, most: int) -> list[Ints]:
    """Split the rows into parts of at most `most` that each lie close together."""
    if len(coords) <= most:
        return [np.arange(len(coords))]
    halves = halo.halves(coords, metric, Window.around(coords, metric.period))
    return [rows[part] for rows in halves for part in compact_parts(coords[rows], metric, most)]


def as_numbers(coords: Floats) -> NDArray[np.complex128]:
    """One complex number for each location, to sort and compare."""
    return np.ascontiguousarray(coords + 0.0).view(np.complex128).ravel()


def distinct(coords: Floats) -> tuple[Ints, Ints]:
    """The first row of each distinct location, and for every row which of those locations it has."""
    _, kept, rows = np.unique(as_numbers(coords), return_index=True, return_inverse=True)
    return kept, rows
