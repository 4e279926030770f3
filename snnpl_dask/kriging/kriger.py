"""Simple kriging of a model's underlying Gaussian field, for any set of targets."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.kriging.stationary import Stationary
from snnpl_dask.model.spatial import Model
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Kriger:
    """It pickles. The data and the targets carry the covariates of the model's trend."""

    model: Model
    stationary: Stationary
    noise_free: bool = False

    @classmethod
    def of(
        cls,
        model: Model,
        data: Data,
        neighbors: int,
        seed: int = 0,
        kriging: str | None = None,
        noise_free: bool = False,
    ) -> Self:
        data = replace(data, steps=(*data.steps, model.standardise))
        return cls(model, Stationary.of(model.field, model.metric, data, neighbors, seed), noise_free)

    def __call__(self, targets: Points) -> Forecast:
        (means, variances), regularised = np.empty((2, len(targets))), 0
        for batch, systems in self.stationary.systems(targets.coords):
            answers, count = self.stationary.solve(targets.coords, batch, systems)
            means[batch.rows], variances[batch.rows] = answers.means[:, 0], answers.variances
            regularised += count
        field = self.model.field
        nugget = field.params["nugget"] / field.variance
        spread = np.sqrt(np.clip(variances, nugget, 1) - nugget * self.noise_free)
        return Forecast(field, self.model.mean_at(targets), means, spread, regularised)

    def local_sd(self, targets: Points) -> Floats:
        """The field's standard deviation at each target, as a multiple of the model's own."""
        return np.ones(len(targets))


def kriging_warnings(counts: Counter[str]) -> list[str]:
    """`counts` has "targets" and "regularised", summed over tiles."""
    if not counts["regularised"]:
        return []
    return [
        f"The kriging system was nearly singular at {counts['regularised']:,} of {counts['targets']:,} "
        "targets (a very smooth field, or observations that nearly coincide), so it was regularised there "
        "with the nugget that best fits the neighbours. To avoid this, fit with --nugget or a lower smoothness."
    ]
