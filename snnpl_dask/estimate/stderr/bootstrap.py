"""The score bootstrap: J from the scores of fields simulated at the estimate. Nothing is refitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.data.hashing import salt
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.pairwise.pairs import PairLikelihood
from snnpl_dask.estimate.pairwise.raw import Evaluation
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.stderr.candidates import candidate_sets
from snnpl_dask.estimate.stderr.replicates import replicate_scores
from snnpl_dask.estimate.stderr.sandwich import Deviations, NoStandardErrors, Variability
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.neighbours.pairs import PairGraph, Part
from snnpl_dask.neighbours.predecessors import Ordering
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.simulation.base import Simulator
from snnpl_dask.simulation.choose import choose_simulator
from snnpl_dask.simulation.circulant import Circulant
from snnpl_dask.simulation.sequential import Sequential
from snnpl_dask.simulation.spectral import Spectral
from snnpl_dask.wording import opt

_FEW = 20
_SPARSE, _SMALL_GRID = 10, 2**18  # cells for each observation, and in all
_FIELDS_AT_ONCE = 25
_BYTES_AT_ONCE = 2**28  # of whole grids, in one task
_ROUGH_ENOUGH = 1e-6  # 1 - ρ above which single precision cannot disturb a difference


@dataclass(frozen=True, eq=False)
class Bootstrap(Variability):
    """The variance of the score, from simulated fields.

    It is for exact values in one slice. Each replicate thins the pairs afresh, unless they are held.
    """

    graph: PairGraph
    seed: int
    replicates: int
    simulator: str | None = None
    hold_thinning: bool = False

    name = "bootstrap"

    def check(self, problem: Problem) -> None:
        if self.replicates <= len(problem.free):
            raise NoStandardErrors(
                f"{self.replicates} replicates are too few for {len(problem.free)} parameters. "
                f"There must be more replicates than parameters: try {opt('replicates', 100)}."
            )

    def __call__(self, likelihood: PairLikelihood, params: Params, names: Sequence[str]) -> Deviations:
        problem, field = likelihood.problem, Field(likelihood.problem.family, params)
        extent = problem.metric.extent(problem.data.frame)
        evaluation = Evaluation.at(
            field, problem.centring, likelihood.conditional, (extent / 1e16, 4 * extent), names
        )
        simulator = self._choose(problem, field)
        scores = self.scores(evaluation, simulator)
        deviations = (scores - scores.mean(axis=0)) / math.sqrt(self.replicates - 1)
        return deviations, {"simulator": simulator.name}, self._warnings(simulator)

    def scores(self, evaluation: Evaluation, simulator: Simulator) -> Floats:
        """The (replicates, names) scores. A task is some whole grids with every tile, or one tile of every field."""
        if not isinstance(simulator, Circulant):
            work = partial(self._part_scores, evaluation, simulator)
            return run.map_reduce(work, self.graph.parts, stage="Bootstrap")
        single = self._finest(evaluation.field) > _ROUGH_ENOUGH
        most = _BYTES_AT_ONCE // (math.prod(simulator.shape) * (4 if single else 8))
        runs = self._runs(max(1, min(most, _FIELDS_AT_ONCE)))
        return np.vstack(
            run.map_each(partial(self._grid_scores, evaluation, simulator, single), runs, "Bootstrap")
        )

    def _finest(self, field: Field) -> float:
        """The least decorrelation 1 - ρ between adjacent cells."""
        grid, metric = self.graph.levels[0][0].grid, self.graph.metric
        assert grid is not None
        cells = metric.embed(grid.centres(np.array([0, 0, 1]), np.array([0, 1, 0])))
        return float(field.decorrelation(np.linalg.norm(cells[1:] - cells[0], axis=1)).min())

    def _choose(self, problem: Problem, field: Field) -> Simulator:
        seed = int(salt(self.seed, "bootstrap"))  # the data may be this very seed's simulation
        data = problem.data
        # Circulant embedding draws every cell, and a sample or an island uses few of them.
        sparse = data.grid is not None and math.prod(data.grid.shape) > max(_SPARSE * data.n, _SMALL_GRID)
        name = self.simulator or (Sequential.name if sparse else None)
        try:
            simulator = choose_simulator(data, field, problem.metric, seed, name)
        except InputError as error:
            raise NoStandardErrors(str(error)) from None
        if isinstance(simulator, Sequential) and len(self.graph.levels) > 1:
            # A coarse level's tile is wide. Its points must come first, or they would depend on all between.
            return replace(simulator, ordering=Ordering.draw(data, self.seed, "levels"))
        return simulator

    def _runs(self, most: int) -> list[range]:
        size = math.ceil(self.replicates / math.ceil(self.replicates / most))
        return [range(at, min(at + size, self.replicates)) for at in range(0, self.replicates, size)]

    def _part_scores(self, evaluation: Evaluation, simulator: Simulator, part: Part) -> Floats:
        scores = np.zeros((self.replicates, len(evaluation.names)))
        for candidates in candidate_sets(self.graph, self.seed, self.hold_thinning, part):
            plan = simulator.plan(candidates.points)
            for some in self._runs(_FIELDS_AT_ONCE):
                fields = _transposed(plan.draw(some.start, len(some)))
                scores[some] += replicate_scores(
                    evaluation, self.graph.metric, candidates, fields, some.start
                )
        return scores

    def _grid_scores(self, evaluation: Evaluation, simulator: Circulant, single: bool, some: range) -> Floats:
        grids = [simulator.field(replicate, single).ravel() for replicate in some]
        scores = np.zeros((len(some), len(evaluation.names)))
        for part in self.graph.parts:
            for candidates in candidate_sets(self.graph, self.seed, self.hold_thinning, part):
                ids = candidates.points.ids
                fields = np.empty((len(some), len(ids)), grids[0].dtype)
                for grid, row in zip(grids, fields, strict=True):
                    grid.take(ids, out=row, mode="clip")  # the default mode copies twice
                scores += replicate_scores(evaluation, self.graph.metric, candidates, fields, some.start)
        return scores

    def _warnings(self, simulator: Simulator) -> list[str]:
        warnings = []
        if self.replicates < _FEW:
            warnings.append(
                f"With {self.replicates} replicates the standard errors are themselves uncertain by about "
                f"{(2 * (self.replicates - 1)) ** -0.5:.0%}. Raise {opt('replicates')}."
            )
        if isinstance(simulator, Spectral):
            warnings.append(
                "Spectral fields lack fine detail, so these standard errors can be many times too large, "
                f"most of all for scale and smoothness. Leave out {opt('simulator')} to use an accurate one."
            )
        return warnings


def _transposed(draws: Floats) -> Floats:
    """A transposed copy, made in pieces that stay in the cache."""
    fields = np.empty(draws.shape[::-1])
    for start in range(0, len(draws), 1024):
        fields[:, start : start + 1024] = draws[start : start + 1024].T
    return fields
