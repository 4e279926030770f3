"""Simple kriging of a model's underlying Gaussian field, for any set of targets."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snnpl_dask.conditioning.batched import NO_NOISE
from snnpl_dask.conditioning.patterns import Chart, solve_repeats
from snnpl_dask.conditioning.shared import Answers, Systems, workspace
from snnpl_dask.conditioning.targets import solve_rest
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.kriging.neighbourhoods import Neighbourhoods
from snnpl_dask.model.spatial import Model
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.lookup import LagTable


@dataclass(frozen=True, eq=False)
class Kriger:
    """It pickles. The data and the targets carry the covariates of the model's trend."""

    model: Model
    neighbourhoods: Neighbourhoods
    table: LagTable
    same_place: float  # a lag that is only the rounding of coordinates

    @classmethod
    def of(cls, model: Model, data: Data, neighbors: int, seed: int = 0) -> Self:
        field, metric = model.field, model.metric
        same_place = 1e-14 * (4e4 if metric.period else max(*map(abs, data.bounds), 1e-100))
        longest = max(100 * field.practical_range, 10 * metric.extent(data.frame) / metric.ratio, same_place)
        table = field.table(same_place, longest)
        table.coefficients[0, 0] = 0
        table.coefficients[0, 0, 0] = max(field.params["nugget"] / field.variance, 1e-150)  # at lag 0
        data = replace(data, steps=(*data.steps, model.standardise))
        if field.family.covariance.multiscale:
            return cls(
                model, Neighbourhoods.at_several_scales(data, metric, neighbors, seed), table, same_place
            )
        return cls(model, Neighbourhoods.nearest(data, metric, neighbors), table, same_place)

    def __call__(self, targets: Points) -> Forecast:
        metric, answers, regularised = self.model.metric, np.empty((len(targets), 2)), 0
        pool, positions = None, np.empty((0, 3))
        for batch in self.neighbourhoods.around(targets.coords):
            if batch.pool is not pool:
                pool, positions = batch.pool, metric.embed(batch.pool.coords)
            coords = targets.coords[batch.rows]
            places = metric.embed(coords)
            systems = Systems(
                positions, pool.values.reshape(-1, 1), NO_NOISE, places, batch.index, self.table
            )
            some, work = self._at_observations(systems, batch), workspace(systems)
            if len(self.neighbourhoods.layers) == 1:
                flat = Chart(positions, places, True, self.same_place)
                solve_repeats(
                    systems, flat if metric.flat else Chart(pool.coords, coords, False, 1e-12), work, some
                )
            regularised += solve_rest(systems, work, some)
            answers[batch.rows, 0], answers[batch.rows, 1] = some.means[:, 0], some.variances
        field = self.model.field
        spread = np.sqrt(np.clip(answers[:, 1], field.params["nugget"] / field.variance, 1))
        return Forecast(field, self.model.mean_at(targets), answers[:, 0], spread, regularised)

    def _at_observations(self, systems: Systems, batch: Neighbours) -> Answers:
        """With no nugget, a target at an observation is that observation. The others have no answer yet."""
        answers = Answers.empty(systems)
        if not self.model.field.params["nugget"]:
            rows = np.flatnonzero(batch.lags[:, 0] <= self.same_place)
            answers.means[rows], answers.variances[rows] = systems.columns[batch.index[rows, 0]], 0
        return answers


def kriging_warnings(counts: Counter[str]) -> list[str]:
    """`counts` has "targets" and "regularised", summed over tiles."""
    if not counts["regularised"]:
        return []
    return [
        f"The kriging system was nearly singular at {counts['regularised']:,} of {counts['targets']:,} "
        "targets (a very smooth field, or observations that nearly coincide), so it was regularised there "
        "with the nugget that best fits the neighbours. To avoid this, fit with --nugget or a lower smoothness."
    ]
