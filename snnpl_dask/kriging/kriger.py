"""Kriging of a model's underlying Gaussian field, from any kind of neighbourhood."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from snnpl_dask.conditioning.batched import NO_NOISE
from snnpl_dask.conditioning.patterns import Chart, solve_repeats
from snnpl_dask.conditioning.shared import Answers, Systems, solve, workspace
from snnpl_dask.conditioning.singular import TOGETHER
from snnpl_dask.conditioning.targets import solve_all_alike, solve_rest
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.kriging.choice import neighbourhood_for
from snnpl_dask.kriging.neighbourhoods import Neighbourhood
from snnpl_dask.kriging.slope_prior import slope_precision
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.lookup import LagTable
from snnpl_dask.runtime import run

_PROBES = 200  # neighbourhoods that show how much the slopes vary


class Latent(NamedTuple):
    """The kriged field at each target. Variances are shares of the model's own, and include the nugget."""

    means: Floats
    variances: Floats
    nuggets: Floats
    regularised: int


@dataclass(frozen=True, eq=False)
class Kriger:
    """Kriges from standardised data. The points' covariates are drift terms, unknown in each neighbourhood.

    A subclass changes what is made of each batch of neighbours, as for censored values or local windows.
    """

    model: Model
    neighbourhood: Neighbourhood
    unknown_mean: bool
    slope_prior: Floats | None = None  # the precision of the drift's coefficients about their fitted values

    @classmethod
    def of(cls, model: Model, data: Data, neighbors: int, seed: int, unknown_mean: bool) -> Self:
        """Make a kriger with the neighbourhood that suits the model."""
        return cls(model, neighbourhood_for(model, data, neighbors, seed), unknown_mean)

    def with_slope_prior(self, data: Data, neighbors: int, seed: int) -> Self:
        """Add a prior that holds the covariates' slopes near the fitted ones, unless all the data are neighbours."""
        covariates = len(self.model.trend.covariates)
        if not covariates or neighbors >= data.n:
            return self
        probes = data.thinned(draw_share(data.frame, min(1.0, _PROBES / data.n), seed, "slopes"), 1.0)
        found = run.map_reduce(partial(self._products, probes), data.tiles)
        products, sizes = map(np.concatenate, zip(*found, strict=True))
        others = max(data.n / (sizes.mean() + 1) - 1, 0)
        return replace(self, slope_prior=slope_precision(products, sizes, covariates, others))

    def _products(self, probes: Data, tile: int) -> list[tuple[Floats, Floats]]:
        """By batch: the products of the neighbours of some observations, and how many neighbours each has."""
        points = probes.read(tile)
        return [
            (self.solve(points, batch, systems, products=True)[0].products, (batch.index >= 0).sum(1))
            for batch, systems in (self.systems(points, leave_out=True) if len(points) else ())
        ]

    def from_nearest(self, data: Data, neighbors: int) -> "Kriger":
        """A simple kriger of the same model that uses the plain nearest neighbours in other data."""
        return replace(
            self,
            neighbourhood=self.neighbourhood.nearest_in(data, neighbors),
            unknown_mean=False,
            slope_prior=None,
        )

    def smooth(self, function: Callable[[Floats], Floats], identity: Floats) -> Floats:
        """A row for each target from a function that changes little between observations, so may be interpolated."""
        return function(identity)

    def __call__(self, targets: Points, leave_out: bool = False) -> Latent:
        """Krige the field at the targets. With `leave_out`, an observation at the target itself is not used."""
        found, regularised = np.zeros((3, len(targets))), 0
        for batch, systems in self.systems(targets, leave_out):
            *some, count = self.krige(targets, batch, systems)
            found[:, batch.rows], regularised = some, regularised + count
        return Latent(found[0], found[1], found[2], regularised)

    def systems(self, targets: Points, leave_out: bool = False) -> Iterator[tuple[Neighbours, Systems]]:
        """Yield batches of neighbours with their kriging systems. Each target is in one batch."""
        neighbourhood, pool = self.neighbourhood, None
        identity = neighbourhood.identity(targets)
        for batch in neighbourhood.around(identity, leave_out):
            if batch.pool is not pool:
                pool = batch.pool
                noise = NO_NOISE if (own := pool.noise) is None else own
                observed = (
                    neighbourhood.positions(pool.identity),
                    np.ascontiguousarray(self.columns(pool)),
                    noise,
                )
            positions = neighbourhood.positions(identity[batch.rows])
            yield batch, Systems(*observed, positions, batch.index, *neighbourhood.tables(self.model.field))

    def columns(self, points: Points) -> Floats:
        """The right-hand sides at some observations: the values, and then any drift terms."""
        if not self.unknown_mean:
            return points.values.reshape(-1, 1)
        return np.column_stack([points.values, np.ones(len(points)), self.neighbourhood.drift(points)])

    def krige(self, targets: Points, batch: Neighbours, systems: Systems) -> Latent:
        """Krige the field at the targets of one batch."""
        answers, regularised = self.solve(targets, batch, systems, self.unknown_mean)
        return self.latent(targets, batch, answers, regularised)

    def latent(self, targets: Points, batch: Neighbours, answers: Answers, regularised: int) -> Latent:
        """The field at the targets of one batch, from the answers of their systems."""
        nuggets = np.full(len(batch.rows), self.model.field.nugget_share)
        # A second variable at the target's own place reveals a part of the nugget.
        least = nuggets * (1 - self.model.field.params.get("nugget_correlation", 0.0) ** 2)
        means, variances = answers.means[:, 0], np.clip(answers.variances, least, 1)
        if self.unknown_mean:
            weights, more = self.drift_weights(targets, batch, answers)
            means, variances = means + (weights * answers.products[:, 1:, 0]).sum(axis=1), variances + more
        return Latent(means, variances, nuggets, regularised)

    def solve(
        self,
        targets: Points,
        batch: Neighbours,
        systems: Systems,
        products: bool = False,
        weights: bool = False,
    ) -> tuple[Answers, int]:
        """Solve one batch of `systems`. Returns the answers, and how many needed jitter."""
        neighbourhood, answers = self.neighbourhood, Answers.empty(systems, products, weights=weights)
        if neighbourhood.common(batch):
            return answers, solve_all_alike(systems, answers)
        work = workspace(systems)
        if not self.model.field.params["nugget"]:
            _answer_observed(batch, systems, neighbourhood.same_place, answers)
        whole = neighbourhood.plain and batch.index[:, -1].min() >= 0
        if whole and not (products or weights or len(systems.noise)):
            flat = Chart(systems.positions, systems.targets, True, neighbourhood.same_place)
            sphere = Chart(batch.pool.coords, targets.coords[batch.rows], False, 1e-12)
            solve_repeats(systems, flat if neighbourhood.metric.flat else sphere, work, answers)
        for rows in neighbourhood.sharing(systems.targets, answers):
            solve(systems, rows, TOGETHER, work, answers)
        return answers, solve_rest(systems, work, answers)

    def drift_weights(self, targets: Points, batch: Neighbours, answers: Answers) -> tuple[Floats, Floats]:
        """The weights and the extra variance that an unknown mean adds to simple kriging.

        G⁻¹ r and r' G⁻¹ r, with r the target's drift terms F less their kriged values, and G = F' C⁻¹ F + the prior.
        Estimating the coefficients adds r' G⁻¹ F' C⁻¹ y to the mean, and the second to the variance. A combination
        that has no prior and does not vary among the neighbours keeps its global estimate.
        """
        drift = self.neighbourhood.drift(targets.take(batch.rows))
        gap = np.column_stack([np.ones(len(drift)), drift]) - answers.means[:, 1:]
        gram = answers.products[:, 1:, 1:] + (0 if self.slope_prior is None else self.slope_prior)
        weights = drift_shares(gap, gram)
        return weights, (weights * gap).sum(axis=1)


def drift_shares(gap: Floats, gram: Floats, owners: Ints | slice = slice(None)) -> Floats:
    """G⁻¹ r for each row r of `gap`, with the G of its owner. Directions in which G is singular get nothing."""
    sizes, axes = np.linalg.eigh(gram) if gap.shape[1] > 1 else (gram[:, 0], np.ones_like(gram))
    inverses = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > 1e-12 * sizes[:, -1:])
    axes = axes[owners]
    return np.einsum("nab,nb->na", axes, np.einsum("na,nab->nb", gap, axes) * inverses[owners])


def _answer_observed(batch: Neighbours, systems: Systems, same_place: float, answers: Answers) -> None:
    """Answer each target that lies at an observation with that observation, which is right only with no noise."""
    nearest = batch.index[:, 0]
    rows = np.flatnonzero(
        (np.abs(systems.positions[nearest, 0] - systems.targets[:, 0]) <= same_place) & (nearest >= 0)
    )
    offsets = np.abs(systems.positions[nearest[rows]] - systems.targets[rows])
    rows = rows[(offsets[:, :3] <= same_place).all(axis=1) & (offsets[:, 3:] <= 1e-9).all(axis=1)]
    rows = rows[systems.noise[nearest[rows]] == 0] if len(systems.noise) else rows
    answers.means[rows], answers.variances[rows] = systems.columns[nearest[rows]], 0
    answers.products[rows] = answers.weights[rows] = 0
    answers.weights[rows, :1, 0] = 1


@dataclass(frozen=True, eq=False)
class WindowKriger(Kriger):
    """The weighted mean of what each nearby window's own covariance predicts from the same neighbours.

    Its mean is always unknown: a window's short range would otherwise pull it towards that of the whole domain.
    """

    def __post_init__(self) -> None:
        object.__setattr__(self, "unknown_mean", True)

    def krige(self, targets: Points, batch: Neighbours, systems: Systems) -> Latent:
        windows, metric = self.model.windows, self.model.plain_metric
        assert windows is not None
        coords, found, regularised = targets.coords[batch.rows], np.zeros((3, len(batch.rows))), 0
        near, weights = windows.weights(metric, coords)
        marks = np.zeros(len(batch.pool) + 1, np.bool_)
        marks[batch.index] = True
        used, index = (
            np.flatnonzero(marks[:-1]),
            np.where(batch.index < 0, -1, np.cumsum(marks)[batch.index] - 1),
        )
        pool, columns = batch.pool.take(used), systems.columns[used]
        noise = systems.noise[used] if len(systems.noise) else NO_NOISE
        positions, places = metric.embed(pool.coords), metric.embed(coords)
        for window in np.unique(near[weights > 0]).tolist():
            rows, slots = np.nonzero((near == window) & (weights > 0))
            field, matrix = windows.field(self.model.field.family, window), windows.matrix(metric, window).T
            table = _table(
                field.family, tuple(field.params.items()), 1e-7 * windows.blend, 1e4 * windows.blend
            )
            some = Neighbours(batch.rows[rows], pool, index[rows].astype(np.int32), batch.lags[rows])
            scaled = columns / np.sqrt(field.variance) ** (np.arange(columns.shape[1]) == 0)
            own = Systems(
                positions @ matrix, scaled, noise / field.variance, places[rows] @ matrix, some.index, table
            )
            plain = Kriger(replace(self.model, field=field), self.neighbourhood, True, self.slope_prior)
            *part, count = plain.krige(targets, some, own)
            units = np.array([[np.sqrt(field.variance)], [field.variance], [field.variance]])
            found[:, rows] += weights[rows, slots] * units * part
            regularised = max(regularised, count)
        return Latent(found[0], found[1], found[2], regularised)


@lru_cache(maxsize=512)
def _table(
    family: Family, params: tuple[tuple[str, float], ...], shortest: float, longest: float
) -> LagTable:
    return Field(family, dict(params)).table(shortest, longest)
