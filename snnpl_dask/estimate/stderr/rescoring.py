"""The score bootstrap of any pairs: the fit's own pairs are scored in fields simulated at the estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.estimate.pairwise.pairs import PairLikelihood, Pairs
from snnpl_dask.estimate.stderr.sandwich import Deviations, Variability
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.simulation.fields import Domain
from snnpl_dask.simulation.normals import normals
from snnpl_dask.simulation.values import Drawn

_SIMULATED_AT_ONCE = 2**23


@dataclass(frozen=True, eq=False)
class HeldBootstrap(Variability):
    pairs: Pairs
    seed: int
    replicates: int
    simulator: str | None

    name = "bootstrap"

    def __call__(self, likelihood: PairLikelihood, params: Params, names: Sequence[str]) -> Deviations:
        problem = likelihood.problem
        field = Field(problem.family, params)
        domain = Domain.of(problem.data, field.family.axis)
        fields = domain.fields(field, self.replicates, problem.metric, self.seed, self.simulator)
        work = partial(self._scores, fields, likelihood.conditional, params)
        scores = run.map_reduce(work, self.pairs.parts, stage="Bootstrap")
        kept = [problem.free.index(name) for name in names]
        return scores[:, kept] / math.sqrt(self.replicates), {"simulator": fields.name}, []

    def _scores(self, fields: Drawn, conditional: bool, params: Params, part: Any) -> Floats:
        """One part's score in each replicate."""
        problem = self.pairs.problem
        scores, found = (
            np.zeros((fields.count, len(problem.free))),
            self.pairs.rescorer(part, conditional, params),
        )
        if found is None:
            return scores
        (points, score), sd = found, math.sqrt(Field(problem.family, params).variance)
        means = points.values - problem.centring.columns(points) @ problem.centring.residual(params)
        draw, step = fields.at(points), max(1, _SIMULATED_AT_ONCE // len(points))
        hashes = problem.data.frame.hashes(points.identity, self.seed, "known errors")
        for first in range(0, fields.count, step):
            values = means[:, None] + sd * draw(first, min(step, fields.count - first))
            if "error" in points.attributes:
                values += points.attributes["error"][:, None] * normals(hashes, first, np.empty(values.shape))
            scores[first : first + step] = list(map(score, values.T))
        return scores
