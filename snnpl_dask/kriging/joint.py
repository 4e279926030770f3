"""Simple kriging of a standard Gaussian field in space and time, or from two variables."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.conditioning.batched import NO_NOISE
from snnpl_dask.conditioning.joint import JointWork
from snnpl_dask.conditioning.shared import Answers, Systems, solve, workspace
from snnpl_dask.conditioning.singular import TOGETHER
from snnpl_dask.conditioning.targets import solve_rest
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.partition import first_alike
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.variables import FIRST, as_variable, both
from snnpl_dask.kriging.neighbourhoods import compact_parts
from snnpl_dask.kriging.stationary import Columns
from snnpl_dask.model.field import Field
from snnpl_dask.model.joint.slopes import OWN_ROWS, JointSlopes, JointTable
from snnpl_dask.neighbours.across import Across, Shares
from snnpl_dask.neighbours.found import Found
from snnpl_dask.neighbours.levels import subsamples
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.simd import VECTOR_SIZE

_PART_ENTRIES = 2**21  # neighbours that are found together
_SMALLEST_LEVEL = 20  # observations in a step, for a subsample to give sites
_MOST_LEVELS = 2


def shares_for(field: Field, k: int, others: int) -> Shares:
    """Of k neighbours, where there are so many other slices.

    A pattern is a mean over many steps. What fades with time is screened by a few. Each variable has its own share,
    however dense the other is.
    """
    if field.family.bivariate:
        return Shares.of(k, min(others, 1), max(1, k // 4))
    most = math.isqrt(round(k / (2.3 if "persistent_sill" in field.params else 7)))
    return Shares.of(k, min(others, max(most, 1)))


def across_for(field: Field, metric: Metric, data: Data, k: int) -> Across:
    same_place = metric.same_place(data.frame)
    table = JointSlopes(field, same_place).table(10 * metric.extent(data.frame) / metric.ratio)
    return Across(data, metric, k, partial(_correlation, table), same_place)


def _correlation(table: JointTable, lags: Floats, keys: Floats, others: Floats) -> Floats:
    """Its size, as a second variable may be opposed to the first."""

    def row(of: str, number: int, squares: Floats) -> Floats | float:
        return getattr(table, of)(squares, number - OWN_ROWS) if number >= OWN_ROWS else float(number)

    key_squares = (keys + table.sign * others) ** 2
    squares, total = lags**2 * row("across", table.shrinkage, key_squares), np.zeros(len(lags))
    for (a, s), weight in zip(table.terms.tolist(), table.weights.tolist(), strict=True):
        total += weight * (1 - row("across", a, key_squares)) * (1 - row("space", s, squares))
    return np.abs(total)


@dataclass(frozen=True, eq=False)
class JointKriging:
    """`Stationary` for joint models. Targets are given by identity, so in time they have three columns."""

    field: Field
    across: Across
    levels: tuple[
        Data, ...
    ]  # that the sites are from: the data, then subsamples that reach across a wide gap
    table: JointTable

    @classmethod
    def of(
        cls, field: Field, metric: Metric, data: Data, second: Data | None, neighbors: int, seed: int
    ) -> Self:
        """Both are standardised."""
        levels = [data]
        if second is not None:
            data = both(data, second, _width(data))
        elif data.n > neighbors:
            smallest = max(_SMALLEST_LEVEL * len(data.slices), data.n // 16**_MOST_LEVELS)
            levels = (
                subsamples(data, seed, "levels", smallest, finest=2)[::2]
                if data.n >= 16 * smallest
                else levels
            )
        across = across_for(field, metric, data, min(neighbors, data.n))
        return cls(field, across, tuple(levels), across.correlation.args[0])  # type: ignore[attr-defined]

    def from_nearest(self, data: Data, neighbors: int) -> "JointKriging":
        """The same with about so many sites, which are the plain nearest in some of the data."""
        k = min(3 * neighbors, self.across.data.n - 1)
        others = self.across.data.thinned(_without_covariates, 1.0)  # as `data` is
        return replace(self, across=replace(self.across, data=others, k=max(k, 1)), levels=(data,))

    def systems(
        self, identity: Floats, columns: Columns, apart: bool = False
    ) -> Iterator[tuple[Neighbours, Systems]]:
        """Batches that hold each target once. `apart` leaves out an observation at the target itself."""
        across, metric = self.across, self.across.metric
        if self.field.family.bivariate:
            identity = np.column_stack([identity[:, :2], np.full(len(identity), FIRST)])
        for rows in self._parts(identity):
            batch = (
                self._everything(rows, identity[rows], apart)
                if across.k >= across.data.n
                else self._around(rows, identity[rows], apart)
            )
            pool = batch.pool
            noise = NO_NOISE if (own := pool.noise) is None else own
            positions, targets = (
                np.column_stack([metric.embed(each[:, :2]), each[:, 2]])
                for each in (pool.identity, identity[rows])
            )
            work = JointWork.of(self.table, across.k // VECTOR_SIZE + 4)
            observed = positions, np.ascontiguousarray(columns(pool)), noise
            yield batch, Systems(*observed, targets, batch.index, self.table.space, work)

    def _parts(self, identity: Floats) -> list[Ints]:
        """Of bounded size, and each of successive steps or else close together in one."""
        most, numbers = (
            max(1, _PART_ENTRIES // self.across.k),
            self.across.data.slices.numbers(identity[:, 2]),
        )
        order = np.argsort(numbers, kind="stable")
        # A part holds what its steps read, too.
        costs = np.maximum(
            np.bincount(numbers),
            np.minimum(self.across.data.slices.counts[: numbers.max(initial=-1) + 1] // 4, most),
        ) * (np.bincount(numbers) > 0)
        groups = (np.cumsum(costs) // most)[numbers[order]]
        return [
            rows[part]
            for rows in np.split(order, np.flatnonzero(np.diff(groups)) + 1)
            if len(rows)
            for part in compact_parts(np.ascontiguousarray(identity[rows, :2]), self.across.metric, 2 * most)
        ]

    def _everything(self, rows: Ints, identity: Floats, apart: bool) -> Neighbours:
        data = self.across.data
        pool = concatenate([data.read(tile) for tile in data.tiles])
        index = np.tile(np.arange(len(pool), dtype=np.int32), (len(rows), 1))
        itself = first_alike(np.vstack([pool.identity, identity]))[len(pool) :]
        some = np.flatnonzero(itself < len(pool))
        index[some, itself[some]] = 0 - apart
        if not apart:  # the nearest comes first
            index[some, 0] = itself[some]
        return Neighbours(rows, pool, index, np.empty((len(rows), 0)))

    def _around(self, rows: Ints, identity: Floats, apart: bool) -> Neighbours:
        across, found, bivariate = self.across, Found(self.across.metric), self.field.family.bivariate
        shares = shares_for(self.field, across.k, len(across.data.slices) - 1)
        far = shares.sites // (2 * _MOST_LEVELS)
        counts = [shares.sites - far * (len(self.levels) - 1), *[far] * (len(self.levels) - 1)]
        sites = [
            found.search(_keyed(level) if bivariate else level, identity, count, apart=apart)[0]
            for level, count in zip(self.levels, counts, strict=True)
            if count
        ]
        pool, index = across.extend(found, identity, np.hstack(sites), shares)
        return Neighbours(rows, pool, index, np.empty((len(rows), 0)))

    def solve(
        self, identity: Floats, batch: Neighbours, systems: Systems, products: bool = False
    ) -> tuple[Answers, int]:
        """The answers for one batch of `systems`, and how many needed jitter."""
        answers, work = Answers.empty(systems, products), workspace(systems)
        if not self.field.params["nugget"]:
            self._answer_observed(batch, systems, answers)
        left = answers.unanswered()
        left = left[np.argsort(systems.targets[left, 3], kind="stable")]
        # Targets share neighbours only within a step.
        for rows in np.split(
            left, np.flatnonzero(np.diff(self.across.data.slices.numbers(systems.targets[left, 3]))) + 1
        ):
            if len(rows):
                solve(systems, rows, TOGETHER, work, answers)
        return answers, solve_rest(systems, work, answers)

    def _answer_observed(self, batch: Neighbours, systems: Systems, answers: Answers) -> None:
        """With no noise of any kind, a target at an observation is that observation."""
        nearest, tolerance = batch.index[:, 0], [*[self.across.same_place] * 3, 1e-9]
        same = (np.abs(systems.positions[nearest] - systems.targets) <= tolerance).all(axis=1) & (
            nearest >= 0
        )
        rows = np.flatnonzero(same & (systems.noise[nearest] == 0) if len(systems.noise) else same)
        answers.means[rows], answers.variances[rows] = systems.columns[nearest[rows]], 0
        answers.products[rows] = 0


def _width(data: Data) -> int:
    """How many covariates its points have, after the steps of a view."""
    return next((points.covariates.shape[1] for points in map(data.read, data.tiles) if len(points)), 0)


def _without_covariates(points: Points) -> Points:
    return replace(points, covariates=np.empty((len(points), 0)))


def _keyed(data: Data) -> Data:
    return data.thinned(partial(as_variable, key=FIRST), 1.0)
