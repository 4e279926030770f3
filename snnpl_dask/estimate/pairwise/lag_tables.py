"""Pairs, condensed to one table for each lag between slices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snnpl_dask.data.partition import first_alike
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.estimate.kinds.sliced import SlicedProblem
from snnpl_dask.estimate.pairwise.pairset import PairSet
from snnpl_dask.estimate.pairwise.table import CondensedPairs
from snnpl_dask.numerics.arrays import Floats, Ints, Mask

GROUPS = 2**12  # a cell's number is its class of key lags times this, plus its group

_FINE, _COARSE = 4096, 16  # classes to an octave of key lags: for steps of a few lengths, and for any times


@dataclass(frozen=True, eq=False)
class PairBatch:
    """A batch of pairs, as row numbers in a pool of points.

    A step's level moves all its values, and would drown what two steps share. So two places in two steps make a
    contrast: a pair whose members are the difference between the places, in the one step and in the other.
    """

    pool: Points
    # (4, pairs) rows of the pool: a pair's two members, then what each is less in a contrast; otherwise -1.
    ends: Ints
    squares: Floats  # of the lags in space

    @classmethod
    def joined(cls, batches: Sequence["PairBatch"]) -> Self:
        """Join batches into one, whose pool holds each observation once."""
        every = concatenate([each.pool.take(each.ends[each.ends >= 0]) for each in batches])
        kept, rows = np.unique(first_alike(every.identity), return_inverse=True)
        ends = [each.ends.copy() for each in batches]
        for own, some in zip(
            ends, np.split(rows, np.cumsum([(each >= 0).sum() for each in ends])), strict=False
        ):
            own[own >= 0] = some
        return cls(every.take(kept), np.hstack(ends), np.concatenate([each.squares for each in batches]))


@dataclass(frozen=True, eq=False)
class LagTables:
    """A table of pairs for each class of key lags. They add, and key lags that nearly agree take their mean."""

    cells: Ints  # as in `CondensedPairs`
    moments: Floats
    classes: Ints  # rising
    totals: Floats  # by class: its pairs, and the sum of their key lags

    @classmethod
    def empty(cls, columns: int) -> Self:
        return cls.of(CondensedPairs.empty(columns), np.empty(0, np.int64), np.empty((2, 0)))

    @classmethod
    def of(cls, table: CondensedPairs, classes: Ints, totals: Floats) -> Self:
        distinct, rows = np.unique(classes, return_inverse=True)
        totals = np.array([np.bincount(rows, each, len(distinct)) for each in totals])
        return cls(table.cells, table.moments, distinct, totals)

    @classmethod
    def of_one_slice(cls, table: CondensedPairs) -> Self:
        return cls(table.cells, table.moments, np.zeros(1, np.int64), np.array([[1.0], [0.0]]))

    @property
    def table(self) -> CondensedPairs:
        return CondensedPairs(self.cells, self.moments)

    def __add__(self, other: "LagTables") -> "LagTables":
        classes, totals = np.append(self.classes, other.classes), np.hstack([self.totals, other.totals])
        return LagTables.of(self.table + other.table, classes, totals)

    def whole(self) -> "LagTables":
        """Merge all the groups into one."""
        cells = self.cells.copy()
        cells[:, 0] -= cells[:, 0] % GROUPS
        table = CondensedPairs(cells, self.moments) + CondensedPairs.empty(self.columns)
        return replace(self, cells=table.cells, moments=table.moments)

    @property
    def columns(self) -> int:
        return self.moments.shape[2]

    @property
    def contrasts(self) -> Mask:
        """Which cells hold contrasts."""
        return np.asarray(self.cells[:, 0] // GROUPS % 2 == 1)

    @property
    def key_lags(self) -> Floats:
        """The mean key lag of each cell."""
        counts, sums = self.totals[:, np.searchsorted(self.classes, self.cells[:, 0] // GROUPS)]
        return sums / counts


def per_octave(problem: SlicedProblem) -> int:
    return _FINE if len(np.unique(np.diff(problem.sliced.slices.keys).astype(np.float32))) <= 32 else _COARSE


def classes_of(key_lags: Floats, per_octave: int, contrasts: Mask | bool) -> Ints:
    """Bin key lags on a logarithmic scale. Contrasts get the odd class numbers."""
    octaves = np.log2(np.maximum(key_lags, 2.0**-31)) + 31
    return 2 * np.rint(octaves * per_octave).astype(np.int64) + contrasts


def condensed(problem: SlicedProblem, batch: PairBatch, groups: Ints | int = 0) -> LagTables:
    import pandas as pd  # here, since a spatial fit imports this file and should not wait for pandas

    ends, n = batch.ends, len(batch.squares)
    columns, keys = problem.table_columns(batch.pool), batch.pool.keys
    columns = np.vstack([columns, np.zeros(columns.shape[1])])
    members = columns.take(ends[:2].ravel(), axis=0) - columns.take(ends[2:].ravel(), axis=0)
    members[:, 1] = 1
    key_lags = problem.family.axis.lags(keys.take(ends[0]), keys.take(ends[1]))
    cells, numbers = pd.factorize(classes_of(key_lags, per_octave(problem), ends[2] >= 0) * GROUPS + groups)
    rows, squares = np.arange(2 * n, dtype=np.int32), np.maximum(batch.squares, (problem.lags[0] / 4) ** 2)
    blocks: Ints = cells.astype(np.int16 if len(numbers) < 2**15 else np.int32)
    table = CondensedPairs.of(PairSet(members, blocks, np.empty((0, 0)), rows[:n], rows[n:], squares))
    table = replace(table, cells=np.column_stack([numbers[table.cells[:, 0]], table.cells[:, 1]]))
    return LagTables.of(
        table, numbers // GROUPS, np.array([np.bincount(cells), np.bincount(cells, key_lags)])
    )
