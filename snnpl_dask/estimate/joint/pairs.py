"""The kept pairs within and across slices, condensed to one table for each lag between slices.

An observation's candidates are its m nearest in its own slice, and in each of a few others. Among those of another
slice is the very place. The usual designs thin them, and subsamples add pairs at long lags in space.

A step's level moves all its values, and would drown what two steps share. So two places in two steps make a
contrast: a pair whose members are the difference between the places, in the one step and in the other.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.variables import FIRST
from snnpl_dask.estimate.joint.setting import Setting
from snnpl_dask.estimate.pairwise.pairset import PairSet
from snnpl_dask.estimate.pairwise.table import CondensedPairs
from snnpl_dask.neighbours.found import Found
from snnpl_dask.neighbours.pairs import Design, PairGraph, Part
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats, Ints, Mask

GROUPS = 2**12  # a cell's number is its class of key lags times this, plus its group

_MOST_OFFSETS = 6
_FINE, _COARSE = 4096, 16  # classes to an octave of key lags: for steps of a few lengths, and for any times
_AT_ONCE = 2**19  # pairs
_ENOUGH_SECOND = 5000  # targets of the second variable, unless the first has more


def offsets_of(setting: Setting) -> Ints:
    """From a target's slice to those of its pairs: its own, the next, and ever later ones up to half the record."""
    if setting.problem.family.bivariate:
        return np.array([0, -1])
    longest = max(1, len(setting.data.slices) // 2)
    later = np.rint(np.geomspace(1, longest, min(_MOST_OFFSETS, 1 + math.ceil(math.log2(longest)))))
    return np.unique([0, 1, min(2, longest), *later.astype(np.int64)])


def second_share(data: Data) -> float:
    """Of a second variable's observations that are targets, so that they cannot outweigh the first's."""
    second, first = data.slices.counts.tolist()
    return min(1.0, max(first, _ENOUGH_SECOND) / second)


@dataclass(frozen=True, eq=False)
class LagTables:
    """They add. Key lags that nearly agree share a class, which takes their mean."""

    table: CondensedPairs
    classes: Ints  # rising
    totals: Floats  # by class: its pairs, and the sum of their key lags

    @classmethod
    def empty(cls, columns: int) -> Self:
        return cls(CondensedPairs.empty(columns), np.empty(0, np.int64), np.empty((2, 0)))

    @classmethod
    def of(cls, table: CondensedPairs, classes: Ints, totals: Floats) -> Self:
        distinct, rows = np.unique(classes, return_inverse=True)
        return cls(table, distinct, np.array([np.bincount(rows, each, len(distinct)) for each in totals]))

    def __add__(self, other: "LagTables") -> "LagTables":
        classes, totals = np.append(self.classes, other.classes), np.hstack([self.totals, other.totals])
        return LagTables.of(self.table + other.table, classes, totals)

    def whole(self) -> "LagTables":
        """All the groups as one."""
        cells = self.table.cells.copy()
        cells[:, 0] -= cells[:, 0] % GROUPS
        return replace(self, table=replace(self.table, cells=cells) + CondensedPairs.empty(self.columns))

    @property
    def columns(self) -> int:
        return self.table.moments.shape[2]

    @property
    def contrasts(self) -> Mask:
        """By cell."""
        return np.asarray(self.table.cells[:, 0] // GROUPS % 2 == 1)

    @property
    def key_lags(self) -> Floats:
        """By cell."""
        counts, sums = self.totals[:, np.searchsorted(self.classes, self.table.cells[:, 0] // GROUPS)]
        return sums / counts


def per_octave(setting: Setting) -> int:
    return _FINE if len(np.unique(np.diff(setting.data.slices.keys).astype(np.float32))) <= 32 else _COARSE


def classes_of(key_lags: Floats, per_octave: int, contrasts: Mask | bool) -> Ints:
    """Those of contrasts are odd."""
    octaves = np.log2(np.maximum(key_lags, 2.0**-31)) + 31
    return 2 * np.rint(octaves * per_octave).astype(np.int64) + contrasts


@dataclass(frozen=True, eq=False)
class Batch:
    ends: tuple[Points, ...]  # targets and their neighbours; in a contrast, then those that they are less
    lags: Floats


@dataclass(frozen=True, eq=False)
class JointPairs:
    setting: Setting
    graph: PairGraph  # its ranks count through the nearest of each offset in turn
    neighbors: int
    offsets: Ints
    seed: int

    @classmethod
    def draw(cls, setting: Setting, design: Design) -> Self:
        """`design.fraction` is a share of all the candidates."""
        offsets = offsets_of(setting)
        every = replace(design, neighbors=design.neighbors * len(offsets), multiscale=True)
        graph = PairGraph.draw(setting.data, setting.problem.metric, every)
        return cls(setting, graph, design.neighbors, offsets, design.seed)

    def pairs(self, part: Part) -> Iterator[Batch]:
        (data, thinning), bivariate = self.graph.levels[part[0]], self.setting.problem.family.bivariate
        points, slices = data.read(part[1]), data.slices
        if bivariate and len(points):
            lucky = draw_share(
                data.frame, second_share(self.setting.data) * 4 ** part[0], self.seed, "second"
            )
            points = points.take((points.keys == FIRST) | lucky.contains(points.identity))
        if not len(points):
            return
        every, ranks = np.arange(thinning.neighbors), thinning.ranks(points.identity)
        ranks = np.broadcast_to(every, (len(points), len(every))) if ranks is None else ranks
        own, step = slices.numbers(points.keys), max(1, _AT_ONCE // max(ranks.shape[1], 1))
        for start in range(0, len(points), step):
            rows, slots = np.nonzero(ranks[start : start + step] >= 0)
            offsets, places = np.divmod(ranks[rows + start, slots], self.neighbors)
            others = own[rows + start] + self.offsets[offsets]
            for apart in (True, False):
                some = np.flatnonzero(((offsets == 0) == apart) & (others >= 0) & (others < len(slices)))
                targets = rows[some] + start
                wanted = np.column_stack([points.coords[targets], slices.keys[others[some]]])
                for batch in nearest(
                    data, self.graph.metric, wanted, self.neighbors, ranks=places[some, None], apart=apart
                ):
                    if len(found := np.flatnonzero(batch.index[:, 0] >= 0)):
                        ends = points.take(targets[batch.rows[found]]), batch.pool.take(batch.index[found, 0])
                        pairs = Batch(ends, batch.lags[found, 0])
                        yield from [pairs] if apart or bivariate else self._with_contrasts(pairs)

    def _with_contrasts(self, pairs: Batch) -> Iterator[Batch]:
        """Pairs between steps become contrasts, where each of the two places is observed in the other step too."""
        (targets, others), rows = pairs.ends, np.flatnonzero(pairs.lags > self.setting.lags[0])
        found, plain = Found(self.graph.metric), np.ones(len(targets), np.bool_)
        if len(rows):
            places, keys = (
                np.concatenate(each)
                for each in (
                    [others.coords[rows], targets.coords[rows]],
                    [targets.keys[rows], others.keys[rows]],
                )
            )
            index, lags = found.search(self.setting.data, np.column_stack([places, keys]), 1)
            pool, numbers = found.pool()
            index = numbers[index[:, 0]]
            exact = (index >= 0) & (lags[:, 0] <= self.setting.lags[0]) & (pool.keys[index] == keys)
            whole = exact.reshape(2, -1).all(axis=0)
            (beside, later), rows = index.reshape(2, -1)[:, whole], rows[whole]
            plain[rows] = False
        if len(rows):
            yield Batch(
                (targets.take(rows), pool.take(later), pool.take(beside), others.take(rows)), pairs.lags[rows]
            )
        if plain.any():
            yield Batch((targets.take(plain), others.take(plain)), pairs.lags[plain])

    def tables(self, part: Part, groups: Callable[[Points], Ints] | None = None) -> LagTables:
        """`groups` numbers the targets, for scores that are wanted apart."""
        setting = self.setting
        empty = LagTables.empty(len(setting.problem.coefficients) + 2 + setting.problem.family.bivariate)
        batches = (
            self.condensed(each, 0 if groups is None else groups(each.ends[0])) for each in self.pairs(part)
        )
        return sum(batches, empty)

    def condensed(self, batch: Batch, groups: Ints | int = 0) -> LagTables:
        setting, (targets, others, *second), n = self.setting, batch.ends, len(batch.lags)
        family, columns = (
            setting.problem.family,
            np.vstack([setting.columns(each) for each in (targets, others)]),
        )
        # A table counts its pairs by a column of ones.
        if family.bivariate:
            columns = np.insert(columns, 1, 1.0, axis=1)
        elif second:
            columns -= np.vstack([setting.columns(each) for each in second])
            columns[:, 1] = 1
        key_lags = targets.keys + others.keys if family.bivariate else np.abs(targets.keys - others.keys)
        classes = classes_of(key_lags, per_octave(setting), bool(second))
        numbers, cells = np.unique(classes * GROUPS + groups, return_inverse=True)
        rows, squares = np.arange(2 * n, dtype=np.int32), np.maximum(batch.lags, setting.lags[0] / 4) ** 2
        blocks: Ints = cells.astype(np.int16 if len(numbers) < 2**15 else np.int32)
        table = CondensedPairs.of(PairSet(columns, blocks, np.empty((0, 0)), rows[:n], rows[n:], squares))
        table = replace(table, cells=np.column_stack([numbers[table.cells[:, 0]], table.cells[:, 1]]))
        return LagTables.of(
            table, numbers // GROUPS, np.array([np.bincount(cells), np.bincount(cells, key_lags)])
        )
