"""Neighbourhoods that reach across slices: the steps of a series, or two variables."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np

from snnpl_dask.conditioning.shared import Answers
from snnpl_dask.conditioning.terms import TermWork
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.partition import first_alike
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.variables import FIRST, as_variable, both
from snnpl_dask.kriging.neighbourhoods import Layers, Neighbourhood, compact_parts, shape_key
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.model.structures.derivatives import OWN_ROWS, TermDerivatives, TermTable
from snnpl_dask.neighbours.across import Across, Shares
from snnpl_dask.neighbours.found import Found
from snnpl_dask.neighbours.levels import subsamples
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.lookup import LagTable
from snnpl_dask.numerics.simd import VECTOR_SIZE

_PART_ENTRIES = 2**21  # neighbours that are found together
_SMALLEST_LEVEL = 20  # observations in a step, for a subsample to give sites
_MOST_LEVELS = 2


def across_for(field: Field, metric: Metric, data: Data, k: int) -> Across:
    """The search for k neighbours in the slices that correlate best with a target under this field."""
    same_place = metric.same_place(data.frame)
    table = _table(field.family, shape_key(field), same_place, 10 * metric.extent(data.frame) / metric.ratio)
    return Across(data, metric, k, _Strength(table), same_place)


@lru_cache(maxsize=16)
def _table(
    family: Family, params: tuple[tuple[str, float], ...], same_place: float, longest: float
) -> TermTable:
    return TermDerivatives(Field(family, dict(params)), same_place).table(longest)


@dataclass(frozen=True, eq=False)
class _Strength:
    """The absolute correlation between two slices at some lags. A second variable's may be negative."""

    table: TermTable

    def __call__(self, lags: Floats, keys: Floats, others: Floats) -> Floats:
        table = self.table

        def row(of: LagTable, number: int, squares: Floats) -> Floats | float:
            return of(squares, number - OWN_ROWS) if number >= OWN_ROWS else float(number)

        key_squares = (keys + table.sign * others) ** 2
        squares, total = lags**2 * row(table.across, table.shrinkage, key_squares), np.zeros(len(lags))
        for (a, s), weight in zip(table.terms.tolist(), table.weights.tolist(), strict=True):
            total += weight * (1 - row(table.across, a, key_squares)) * (1 - row(table.space, s, squares))
        return np.abs(total)


@dataclass(frozen=True, eq=False)
class AcrossSteps(Neighbourhood):
    """A neighbourhood in time: some sites near the target, in its own step and in a few others."""

    family: Family
    across: Across
    levels: tuple[
        Data, ...
    ]  # that the sites are from: the data, then subsamples that reach across a wide gap

    @classmethod
    def of(cls, model: Model, data: Data, k: int, seed: int) -> Self:
        levels, smallest = [data], max(_SMALLEST_LEVEL * len(data.slices), data.n // 16**_MOST_LEVELS)
        if data.n > k and data.n >= 16 * smallest:
            levels = subsamples(data, seed, "levels", smallest, finest=2)[::2]
        return cls(
            model.field.family, across_for(model.field, model.metric, data, min(k, data.n)), tuple(levels)
        )

    @staticmethod
    def shares(family: Family, k: int, others: int) -> Shares:
        """Divide k neighbours between a target's own slice and `others` other slices."""
        return Shares.of(k, min(others, max(math.isqrt(round(k / family.structure.screening)), 1)))

    @property
    def metric(self) -> Metric:  # type: ignore[override]
        return self.across.metric

    @property
    def same_place(self) -> float:
        return self.across.same_place

    def nearest_in(self, data: Data, k: int) -> Self:
        every = self.across.data.thinned(_without_drift, 1.0)
        across = replace(self.across, data=every, k=max(min(3 * k, every.n - 1), 1))
        return replace(self, across=across, levels=(data,))

    def positions(self, identity: Floats) -> Floats:
        return np.column_stack([self.metric.embed(identity[:, :2]), identity[:, 2]])

    def tables(self, field: Field) -> tuple[LagTable, TermWork]:
        table = self.across.correlation.table  # type: ignore[attr-defined]
        return table.space, TermWork.of(table, self.across.k // VECTOR_SIZE + 4)

    def sharing(self, positions: Floats, answers: Answers) -> list[Ints]:
        left = answers.unanswered()
        left = left[np.argsort(positions[left, 3], kind="stable")]
        steps = self.across.data.slices.numbers(positions[left, 3])
        return [rows for rows in np.split(left, np.flatnonzero(np.diff(steps)) + 1) if len(rows)]

    def around(self, identity: Floats, leave_out: bool = False) -> Iterator[Neighbours]:
        search = self._everything if self.across.k >= self.across.data.n else self._sites
        for rows in self._parts(identity):
            yield Neighbours(rows, *search(identity[rows], leave_out), np.empty((len(rows), 0)))

    def _parts(self, identity: Floats) -> list[Ints]:
        """Split targets into parts of bounded size, each of successive steps or else close together in one."""
        slices, most = self.across.data.slices, max(1, _PART_ENTRIES // self.across.k)
        numbers = slices.numbers(identity[:, 2])
        order, counts = np.argsort(numbers, kind="stable"), np.bincount(numbers)
        # A part holds what its steps read, too.
        costs = np.maximum(counts, np.minimum(slices.counts[: len(counts)] // 4, most)) * (counts > 0)
        groups = (np.cumsum(costs) // most)[numbers[order]]
        return [
            rows[part]
            for rows in np.split(order, np.flatnonzero(np.diff(groups)) + 1)
            if len(rows)
            for part in compact_parts(np.ascontiguousarray(identity[rows, :2]), self.metric, 2 * most)
        ]

    def _everything(self, identity: Floats, leave_out: bool) -> tuple[Points, Ints]:
        data = self.across.data
        pool = concatenate([data.read(tile) for tile in data.tiles])
        index = np.tile(np.arange(len(pool), dtype=np.int32), (len(identity), 1))
        itself = first_alike(np.vstack([pool.identity, identity]))[len(pool) :]
        some = np.flatnonzero(itself < len(pool))
        index[some, itself[some]] = 0 - leave_out
        if not leave_out:  # the nearest comes first
            index[some, 0] = itself[some]
        return pool, index

    def _sites(self, identity: Floats, leave_out: bool) -> tuple[Points, Ints]:
        across, found = self.across, Found(self.metric)
        shares = self.shares(self.family, across.k, len(across.data.slices) - 1)
        layers = Layers.sharing_out(
            self.levels, self.metric, shares.sites, shares.sites // (2 * _MOST_LEVELS)
        )
        sites = np.empty((len(identity), shares.sites), np.int64)
        for batch in layers.around(identity, leave_out):
            sites[batch.rows] = found.numbered(batch)
        return across.extend(found, identity, sites, shares)


@dataclass(frozen=True, eq=False)
class AcrossVariables(AcrossSteps):
    """A neighbourhood across two variables, for targets of the first."""

    @classmethod
    def of(cls, model: Model, data: Data, k: int, seed: int) -> Self:
        width = next((points.covariates.shape[1] for points in map(data.read, data.tiles) if len(points)), 0)
        every = both(data, data.source.secondary.thinned(model.standardise_secondary, 1.0), width)
        return cls(
            model.field.family, across_for(model.field, model.metric, every, min(k, every.n)), (_first(data),)
        )

    @staticmethod
    def shares(family: Family, k: int, others: int) -> Shares:
        """Divide k neighbours between the variables. Each has its own share, however dense the other is."""
        return Shares.of(k, min(others, 1), max(1, k // 4))

    def nearest_in(self, data: Data, k: int) -> Self:
        return super().nearest_in(_first(data), k)

    def identity(self, targets: Points) -> Floats:
        return np.column_stack([targets.coords, np.full(len(targets), FIRST)])

    def drift(self, points: Points) -> Floats:
        """The covariates, and an indicator that gives the second variable a mean of its own."""
        second = points.attributes.get("variable", np.full(len(points), FIRST)) != FIRST
        return np.column_stack([points.covariates, second])


def _without_drift(points: Points) -> Points:
    return replace(points, covariates=points.covariates[:, :0])


def _first(data: Data) -> Data:
    return data.thinned(partial(as_variable, key=FIRST), 1.0)
