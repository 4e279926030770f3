"""Standard errors of a joint model's pairwise fit: the sandwich H⁻¹ J H⁻¹, with H the expected information."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Source
from snnpl_dask.data.points import Points
from snnpl_dask.data.steps import fullest_step
from snnpl_dask.errors import EstimateWarning
from snnpl_dask.estimate.joint.pair_likelihood import PairLikelihood
from snnpl_dask.estimate.joint.pairs import Pairs
from snnpl_dask.estimate.joint.setting import Setting
from snnpl_dask.estimate.joint.tables import Batch, condensed
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.estimate.stderr.block_tree import BlockTree, sample_locations
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.estimate.vecchia.fit import inverse_information
from snnpl_dask.estimate.vecchia.state import State
from snnpl_dask.model.field import Field
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run
from snnpl_dask.simulation.space_time import SpaceTime, places_and_times

_MOST_BLOCKS, _MOST_PERIODS = 32, 16
_FEWEST = 8
_SIMULATED_AT_ONCE = 2**23


@dataclass(frozen=True, eq=False)
class Groups:
    """Blocks in space, each cut into periods where there are times."""

    setting: Setting
    tree: BlockTree
    blocks: int
    periods: int

    @classmethod
    def of(cls, setting: Setting, seed: int) -> Self:
        data, problem = setting.problem.data, setting.problem
        if problem.family.bivariate:
            sample, periods = sample_locations(data, seed), 1
        else:
            sample = sample_locations(fullest_step(data), seed)
            periods = int(np.clip(len(data.slices) // 3, 1, _MOST_PERIODS))
        tree = BlockTree.of_sample(sample, data.frame, problem.metric)
        return cls(setting, tree, min(tree.count, _MOST_BLOCKS // (1 + (periods > 1))), periods)

    @property
    def count(self) -> int:
        return self.blocks * self.periods

    def __call__(self, points: Points) -> Ints:
        slices = self.setting.data.slices
        periods = slices.numbers(points.keys) * self.periods // len(slices)
        return periods * self.blocks + self.tree(points.coords) // (self.tree.count // self.blocks)


def by_blocks(
    likelihood: PairLikelihood, groups: Groups, state: State, space: SearchSpace
) -> tuple[Uncertainty, list[str]]:
    """What persists is shared along a block, and what a step has is shared across a period, so J is the sum of both."""
    rows = np.vstack([likelihood.counts, likelihood.scores(state.params)])
    totals = np.array([np.bincount(likelihood.groups, each, groups.count) for each in rows])
    totals, deviations, fewest = totals.reshape(len(rows), groups.periods, groups.blocks), [], groups.count
    for axis in (1, 2)[: 1 + (groups.periods > 1)]:
        counts, *scores = totals.sum(axis=axis)
        used = int(np.count_nonzero(counts > 0.5))
        centred = np.array(scores) - np.outer(np.sum(scores, axis=1), counts / counts.sum())
        deviations.append(centred.T * math.sqrt(used / max(used - 1, 1)))
        fewest = min(fewest, used)
    in_time = likelihood.setting.problem.family.in_time
    remedy = "--stderr bootstrap" if in_time else "--likelihood vecchia"
    warning = f"The data fill too few blocks or periods for steady standard errors. Use {remedy}."
    few = min(fewest, groups.periods if in_time else fewest) < _FEWEST
    return _sandwich("blocks", np.vstack(deviations), state, space), [EstimateWarning(warning)] * few


def by_bootstrap(
    pairs: Pairs,
    conditional: bool,
    state: State,
    space: SearchSpace,
    replicates: int,
    simulator: str | None,
) -> tuple[Uncertainty, str]:
    """J from the scores of the fit's own pairs in simulated cubes. Also gives the simulator's name."""
    setting = pairs.setting
    field, data = Field(setting.problem.family, state.params), setting.data
    layout, times = places_and_times(data.source.layout)
    places = Data.scan(Source(layout, data.crs, data.source.geographic, data.source.coordinate_unit))
    fields = SpaceTime.of(places, times, field, replicates, setting.problem.metric, pairs.seed, simulator)
    work = partial(_scores, pairs, fields, conditional, state)
    scores = run.map_reduce(work, pairs.parts, stage="Bootstrap")
    return _sandwich("bootstrap", scores / math.sqrt(replicates), state, space), fields.name


def _scores(pairs: Pairs, fields: SpaceTime, conditional: bool, state: State, part: Any) -> Floats:
    """By replicate."""
    setting, centring = pairs.setting, pairs.setting.problem.centring
    scores, residual = np.zeros((fields.count, len(state.score))), centring.residual(state.params)
    if not (batches := [each for each in pairs.batches(part) if len(each.squares)]):
        return scores
    whole = Batch.joined(batches)
    every = whole.pool
    means, draw = every.values - centring.columns(every) @ residual, fields.at(every)
    step = max(1, _SIMULATED_AT_ONCE // len(every))
    for first in range(0, fields.count, step):
        for number, g in enumerate(draw(first, min(step, fields.count - first)).T, first):
            drawn = replace(every, values=means + math.sqrt(fields.field.variance) * g)
            tables = condensed(setting, replace(whole, pool=drawn))
            scores[number] = PairLikelihood(setting, tables, conditional).scores(state.params).sum(axis=1)
    return scores


def _sandwich(method: str, deviations: Floats, state: State, space: SearchSpace) -> Uncertainty:
    steps = deviations @ inverse_information(state, space).matrix
    return Uncertainty(method, tuple(space.names), steps.T @ steps)
