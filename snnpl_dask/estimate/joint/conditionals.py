"""Vecchia's likelihood of a joint model. The order is slice by slice, and random within a slice."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.variables import FIRST
from snnpl_dask.estimate.joint.pairs import second_share
from snnpl_dask.estimate.joint.setting import Setting
from snnpl_dask.estimate.vecchia.block import Block, error_variances
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.maximise import Likelihood
from snnpl_dask.estimate.vecchia.search import Found, Piece, Search, Tally
from snnpl_dask.estimate.vecchia.state import State, Sums
from snnpl_dask.estimate.vecchia.terms import Terms
from snnpl_dask.kriging.joint import across_for, shares_for
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.neighbours import found
from snnpl_dask.neighbours.across import Across
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.neighbours.predecessors import Ordering
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run

_BLOCK_ENTRIES = 2**20


def find_conditionals(setting: Setting, design: Design, rough: Field) -> Conditionals:
    """The slices that condition a target are those that correlate best with it in a `rough` model."""
    problem, data = setting.problem, setting.data
    ordering = Ordering.draw(data, design.seed)
    enough = int(np.searchsorted(np.cumsum(data.slices.counts), design.neighbors + 1)) + 1
    opening = data.of_slices(np.arange(min(enough, len(data.slices))))
    keep = partial(_earliest, data, ordering, design.neighbors + 1)
    first = run.map_reduce(lambda tile: keep(opening.read(tile)), opening.tiles, keep)
    head = _block(setting, first, np.arange(len(first))[None], np.zeros(1), np.full(1, np.inf), 0)
    last = int(data.slices.numbers(first.keys)[-1]), ordering.places(first.identity)[-1]
    across = replace(across_for(rough, problem.metric, data, design.neighbors), earlier=True)
    search = _Search(
        ordering,
        problem.metric,
        problem.centring,
        design,
        np.uint64(0),
        setting=setting,
        rough=rough,
        across=across,
        last=last,
    )
    return Conditionals.after(head, search)


def _earliest(data: Data, ordering: Ordering, count: int, *parts: Points) -> Points:
    points = concatenate(parts)
    if not len(points):
        return points
    return points.take(
        np.lexsort((ordering.places(points.identity), data.slices.numbers(points.keys)))[:count]
    )


def _block(setting: Setting, points: Points, index: Ints, draws: Floats, boosts: Floats, first: int) -> Block:
    positions = np.column_stack([setting.problem.metric.embed(points.coords), points.keys])
    return Block(
        positions, setting.columns(points), index, draws, boosts, first, error_variances(setting.data, points)
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Search(Search):
    setting: Setting
    rough: Field
    across: Across
    last: tuple[int, np.uint64]  # the slice and the place at which the head ends

    @property
    def expected(self) -> float:
        if not self.rough.family.bivariate:
            return super().expected
        counts = self.setting.data.slices.counts
        return float(counts @ [second_share(self.setting.data), 1]) * self.design.fraction * self.share

    def __call__(self, piece: Piece) -> Found:
        blocks = list(self._conditionals(piece))
        counts = (Tally(len(block), int((block.index[:, :-1] >= 0).sum())) for block in blocks)
        return blocks, sum(counts, Tally())

    def _targets(self, piece: Piece) -> Points:
        points = self.ordering.members(piece.part)
        if not len(points):
            return points
        numbers, places = self.setting.data.slices.numbers(points.keys), self.ordering.places(points.identity)
        points = points.take((numbers > self.last[0]) | ((numbers == self.last[0]) & (places > self.last[1])))
        if not self.rough.family.bivariate:
            return self._wanted(piece, points)
        fewer = replace(
            self, design=replace(self.design, fraction=self.design.fraction * second_share(self.setting.data))
        )
        first = points.keys == FIRST
        return concatenate(
            [self._wanted(piece, points.take(first)), fewer._wanted(piece, points.take(~first))]
        )

    def _conditionals(self, piece: Piece) -> Iterator[Block]:
        points, k = self._targets(piece), self.design.neighbors
        if not len(points):
            return
        # The first slices have few before them, and so more sites.
        earlier = np.minimum(
            self.setting.data.slices.numbers(points.keys), shares_for(self.rough, k, k).slices
        )
        for count in np.unique(earlier).tolist():
            rows, shares = np.flatnonzero(earlier == count), shares_for(self.rough, k, count)
            for some in np.array_split(rows, -(-len(rows) * k // _BLOCK_ENTRIES)):
                targets, seen = points.take(some), found.Found(self.metric)
                level = self.ordering.levels[piece.part[0]]
                sites, _ = seen.search(level, targets.identity, shares.sites, order=self.ordering.places)
                pool, index = self.across.extend(seen, targets.identity, sites, shares)
                index = np.column_stack([index, np.arange(len(pool), len(pool) + len(some), dtype=np.int32)])
                draws, boosts = (np.asarray(each, np.float64) for each in self._chances(targets.identity))
                yield _block(self.setting, concatenate([pool, targets]), index, draws, boosts, k).take(
                    slice(None)
                )


@dataclass(eq=False, kw_only=True)
class JointLikelihood(Likelihood):
    setting: Setting

    def __call__(self, conditionals: Conditionals, params: Params) -> State:
        self.passes += conditionals.share == 1
        setting = self.setting
        correlation = Correlation.of_joint(Field(self.problem.family, params), setting.lags, setting.shaping)
        sds, logs = setting.deviations(params, np.array([0.0, FIRST]))
        sums = conditionals.total(partial(_sum_block, correlation, sds, logs, self.jitter))
        return setting.state(params, correlation.names, sums, self.jitter)


def _sum_block(
    correlation: Correlation, sds: Floats, logs: Floats, jitter: float, block: Block, share: float
) -> Sums:
    """`sds` and `logs` are of the second variable and the first. In time they are alike."""
    with np.errstate(all="ignore"):  # a wild trial step is the optimiser's to reject
        kinds, weights = (block.positions[:, 3] == FIRST).astype(np.int64), block.weights(share)
        noise = block.errors / sds[kinds] ** 2 if len(block.errors) else block.errors
        terms = Terms.of(block, block.columns / sds[kinds, None], correlation, jitter, noise)
        log_diagonal = logs[kinds[block.targets]] @ weights
    return terms.sums(weights, log_diagonal, log_diagonal)
