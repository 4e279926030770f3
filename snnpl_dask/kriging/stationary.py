"""Simple kriging of a standard Gaussian field that has one covariance everywhere."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.conditioning.batched import NO_NOISE
from snnpl_dask.conditioning.patterns import Chart, solve_repeats
from snnpl_dask.conditioning.shared import Answers, Systems, workspace
from snnpl_dask.conditioning.targets import solve_all_alike, solve_rest
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.neighbourhoods import Neighbourhoods
from snnpl_dask.kriging.surroundings import Surroundings
from snnpl_dask.model.field import Field
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.lookup import LagTable

Columns = Callable[[Points], Floats]  # the (n, width) right-hand sides at some observations


def values_of(points: Points) -> Floats:
    return points.values.reshape(-1, 1)


def kriging_table(field: Field, same_place: float, longest: float) -> LagTable:
    """A lag below `same_place` is 0."""
    table = field.table(same_place, max(100 * field.practical_range, longest, same_place))
    table.coefficients[0, 0] = 0
    table.coefficients[0, 0, 0] = max(field.params["nugget"] / field.variance, 1e-150)
    return table


def _neighbourhoods(
    field: Field, metric: Metric, data: Data, k: int, seed: int
) -> Neighbourhoods | Surroundings:
    covariance = field.family.covariance
    # Censored neighbours are worked through for each target, which leaves nothing to share.
    if covariance.for_gaps and not field.censored:
        return Surroundings.of(data, metric, k, seed) or Neighbourhoods.nearest(data, metric, k)
    if covariance.multiscale:
        return Neighbourhoods.at_several_scales(data, metric, k, seed)
    return Neighbourhoods.nearest(data, metric, k)


@dataclass(frozen=True, eq=False)
class Stationary:
    """Kriges from standardised data, whose `Points.noise` is a share of the field's variance."""

    field: Field
    neighbourhoods: Neighbourhoods | Surroundings
    table: LagTable
    same_place: float  # a lag that is only the rounding of coordinates

    @classmethod
    def of(cls, field: Field, metric: Metric, data: Data, neighbors: int, seed: int = 0) -> Self:
        same_place = 1e-14 * (4e4 if metric.period else max(*map(abs, data.bounds), 1e-100))
        table = kriging_table(field, same_place, 10 * metric.extent(data.frame) / metric.ratio)
        return cls(field, _neighbourhoods(field, metric, data, neighbors, seed), table, same_place)

    def systems(
        self, coords: Floats, columns: Columns = values_of, apart: bool = False
    ) -> Iterator[tuple[Neighbours, Systems]]:
        """Batches that hold each target once. `apart` leaves out an observation at the target itself."""
        metric, pool = self.neighbourhoods.metric, None
        for batch in self.neighbourhoods.around(coords, apart):
            if batch.pool is not pool:
                pool = batch.pool
                noise = NO_NOISE if (own := pool.noise) is None else own
                observed = metric.embed(pool.coords), np.ascontiguousarray(columns(pool)), noise
            yield batch, Systems(*observed, metric.embed(coords[batch.rows]), batch.index, self.table)

    def solve(
        self,
        coords: Floats,
        batch: Neighbours,
        systems: Systems,
        products: bool = False,
        weights: bool = False,
    ) -> tuple[Answers, int]:
        """The answers for one batch of `systems`, and how many needed jitter."""
        answers = Answers.empty(systems, products, weights=weights)
        if self.neighbourhoods.common(batch):
            return answers, solve_all_alike(systems, answers)
        work = workspace(systems)
        exact = np.flatnonzero(batch.lags[:, 0] <= (-1 if self.field.params["nugget"] else self.same_place))
        if len(systems.noise):
            exact = exact[systems.noise[batch.index[exact, 0]] == 0]
        # With no noise of any kind, a target at an observation is that observation.
        answers.means[exact], answers.variances[exact] = systems.columns[batch.index[exact, 0]], 0
        answers.products[exact] = answers.weights[exact] = 0
        answers.weights[exact, :1, 0] = 1
        if (
            self.neighbourhoods.plain
            and not (products or weights or len(systems.noise))
            and batch.index[:, -1].min() >= 0
        ):
            flat = Chart(systems.positions, systems.targets, True, self.same_place)
            sphere = Chart(batch.pool.coords, coords[batch.rows], False, 1e-12)
            solve_repeats(systems, flat if self.neighbourhoods.metric.flat else sphere, work, answers)
        return answers, solve_rest(systems, work, answers)
