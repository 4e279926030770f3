"""The block sandwich: J from the scores of spatial blocks, taken as independent. Nothing is simulated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.estimate.pairwise.pairs import PairLikelihood
from snnpl_dask.estimate.pairwise.pairset import Groups
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.stderr.block_tree import BlockTree, sample_locations
from snnpl_dask.estimate.stderr.sandwich import Deviations, NoStandardErrors, Variability
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.wording import opt

_FEWEST = 16
_WANTED_LOSS, _TOLERATED_LOSS = 0.15, 0.3  # shares of the covariance that cross the borders of blocks
_PROBES = 1024
_LAG_BINS = 64


@dataclass(frozen=True, eq=False)
class Blocks(Variability):
    """The variance of the score, from spatial blocks.

    The range is unknown before the fit, so the pass keeps small blocks apart and they are joined after.
    """

    tree: BlockTree
    sample: Floats

    name = "blocks"

    @classmethod
    def plan(cls, problem: Problem, seed: int) -> Self:
        sample = sample_locations(problem.data, seed)
        return cls(BlockTree.of_sample(sample, problem.data.frame, problem.metric), sample[:_PROBES])

    @property
    def groups(self) -> Groups:
        return Groups(self.tree.count, lambda points: self.tree(points.coords))

    def __call__(self, likelihood: PairLikelihood, params: Params, names: Sequence[str]) -> Deviations:
        problem, field = likelihood.problem, Field(likelihood.problem.family, params)
        counts, scores = likelihood.group_scores(params, names, self.tree.count)
        losses, joins = self.losses(problem, field), 0
        while losses[joins] > _WANTED_LOSS and np.count_nonzero(_joined(counts)) >= _FEWEST:
            counts, scores, joins = _joined(counts), _joined(scores), joins + 1
        used = int(np.count_nonzero(counts))
        if used <= len(names):
            raise NoStandardErrors(
                f"the data fill too few blocks ({used}) for {len(names)} parameters. "
                f"Use {opt('stderr', 'bootstrap')}."
            )
        # Fitting takes one degree of freedom from each score, and one for each coefficient from the trend's.
        linear = np.isin(names, problem.centring.linear)
        deviations = scores - np.outer(counts / counts.sum(), scores.sum(axis=0))
        deviations *= np.sqrt(used / (used - np.where(linear, linear.sum(), 1)))
        return deviations, {"blocks": used}, _warnings(problem, field, used, losses[joins])

    def losses(self, problem: Problem, field: Field) -> Floats:
        """After 0, 1, 2... joins, the share of Σ ρ(i, j) over all the data that lies between blocks.

        It is the share of the variance of a plain mean that the blocks miss, whatever their shapes.
        """
        reach = 2 * field.practical_range
        positions = field.stretch(problem.metric).embed(self.sample)
        pairs = _close_pairs(positions / reach, self.tree(self.sample), self.tree.count)
        correlations = 1 - field.decorrelation((np.arange(_LAG_BINS) + 0.5) * reach / _LAG_BINS)
        totals = pairs @ correlations
        # Pairs of a point with itself are within a block. Two more keep a lone close pair from deciding.
        itself = len(self.sample) * (len(self.sample) - 1) / (problem.data.n - 1) / 2 + 2
        return (totals.sum() - np.cumsum(totals)) / (totals.sum() + itself)


def _joined(by_block: Floats) -> Floats:
    return by_block[::2] + by_block[1::2]


def _warnings(problem: Problem, field: Field, used: int, loss: float) -> list[str]:
    warnings = []
    if used < _FEWEST:
        warnings.append(
            f"The data fill only {used} blocks, too few for steady standard errors. "
            f"Use {opt('stderr', 'bootstrap')}."
        )
    if loss > _TOLERATED_LOSS:
        warnings.append(
            f"The {used} blocks are too small for the practical range of {field.practical_range:,.4g} "
            f"{problem.metric.unit}: {loss:.0%} of the covariance crosses their borders, so the standard "
            f"errors are probably too small. Use {opt('stderr', 'bootstrap')}, or take out a trend with "
            f"{opt('trend')}."
        )
    return warnings


@kernel
def _close_pairs(positions: Floats, blocks: Ints, count: int) -> Floats:
    """Counts of the pairs less than 1 apart, by the joins that put them in one block and by lag."""
    pairs = np.zeros((int(np.log2(count)) + 1, _LAG_BINS))
    for i in range(len(positions)):
        x, y, z = positions[i, 0], positions[i, 1], positions[i, 2]
        for j in range(i):
            square = (positions[j, 0] - x) ** 2 + (positions[j, 1] - y) ** 2 + (positions[j, 2] - z) ** 2
            if square < 1:
                joins = 0
                while (blocks[i] ^ blocks[j]) >> joins:
                    joins += 1
                pairs[joins, min(int(np.sqrt(square) * _LAG_BINS), _LAG_BINS - 1)] += 1
    return pairs
