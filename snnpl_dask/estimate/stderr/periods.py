"""The variance of the score of pairs across slices, from blocks in space that are each cut into periods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.data.slices import Slices
from snnpl_dask.data.steps import fullest_step
from snnpl_dask.estimate.kinds.sliced import SlicedProblem
from snnpl_dask.estimate.pairwise.pairs import PairLikelihood
from snnpl_dask.estimate.pairwise.pairset import Groups
from snnpl_dask.estimate.stderr.block_tree import BlockTree, sample_locations
from snnpl_dask.estimate.stderr.sandwich import Deviations, Variability
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Ints
from snnpl_dask.wording import opt

_MOST_BLOCKS, _MOST_PERIODS = 32, 16
_FEWEST = 8


@dataclass(frozen=True, eq=False)
class BlocksAndPeriods(Variability):
    """The variance of the score, clustered both by spatial block and by period.

    What persists is shared along a block, and what a step has is shared across a period, so J is the sum of both.
    """

    slices: Slices
    tree: BlockTree
    blocks: int
    periods: int
    timed: bool

    name = "blocks"

    @classmethod
    def of(cls, problem: SlicedProblem, seed: int) -> Self:
        data, slices, timed = problem.data, problem.sliced.slices, problem.data.source.clock is not None
        sample = sample_locations(fullest_step(data) if timed else data, seed)
        tree, periods = (
            BlockTree.of_sample(sample, data.frame, problem.metric),
            min(len(slices) // 3, _MOST_PERIODS),
        )
        return cls(slices, tree, min(tree.count, _MOST_BLOCKS // (1 + (periods > 1))), max(periods, 1), timed)

    @property
    def groups(self) -> Groups:
        return Groups(self.blocks * self.periods, self._numbers)

    def _numbers(self, points: Points) -> Ints:
        periods = self.slices.numbers(points.keys) * self.periods // len(self.slices)
        return periods * self.blocks + self.tree(points.coords) // (self.tree.count // self.blocks)

    def __call__(self, likelihood: PairLikelihood, params: Params, names: Sequence[str]) -> Deviations:
        totals = np.column_stack(likelihood.group_scores(params, names, self.groups.count))
        totals, deviations = totals.reshape(self.periods, self.blocks, -1), []
        fewest = self.periods if self.timed else self.blocks
        for axis in (0, 1)[: 1 + (self.periods > 1)]:
            counts, scores = np.split(totals.sum(axis=axis), [1], axis=1)
            used = int(np.count_nonzero(counts > 0.5))
            deviations.append(
                (scores - counts / counts.sum() * scores.sum(axis=0)) * math.sqrt(used / max(used - 1, 1))
            )
            fewest = min(fewest, used)
        remedy = opt("stderr", "bootstrap") if self.timed else opt("likelihood", "vecchia")
        warning = f"The data fill too few blocks or periods for steady standard errors. Use {remedy}."
        return np.vstack(deviations), {"blocks": self.groups.count}, [warning] * (fewest < _FEWEST)
