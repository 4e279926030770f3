"""The distribution of a model's underlying Gaussian field at any targets, before any local variance."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from snnpl_dask.conditioning.shared import Answers, Systems
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.variables import FIRST
from snnpl_dask.kriging.joint import JointKriging
from snnpl_dask.kriging.neighbourhoods import Neighbourhoods
from snnpl_dask.kriging.slope_prior import slope_precision
from snnpl_dask.kriging.stationary import Stationary
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.local import Windows
from snnpl_dask.model.spatial import Model
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.lookup import LagTable
from snnpl_dask.runtime import run

_PROBES = 200  # neighbourhoods that show how much the slopes vary


class Latent(NamedTuple):
    """By target. Variances are shares of the model's own, and include the nugget."""

    means: Floats
    variances: Floats
    nuggets: Floats
    regularised: int


@dataclass(frozen=True, eq=False)
class LatentKriger:
    """The points' covariates are drift terms, whose coefficients are unknown in each neighbourhood."""

    model: Model
    stationary: Stationary | JointKriging
    unknown_mean: bool
    windows: Windows | None
    slope_prior: Floats | None = None  # the precision of those coefficients about their fitted values

    @classmethod
    def of(cls, model: Model, data: Data, neighbors: int, seed: int, unknown_mean: bool) -> Self:
        """`data` is standardised."""
        if model.censored:
            from snnpl_dask.kriging.censored import MOST_NEIGHBOURS

            neighbors = min(neighbors, MOST_NEIGHBOURS)
        windows, second = model.windows, data.source.secondary
        if model.field.family.joint is not None:
            second = (
                second.thinned(model.standardise_secondary, 1.0) if model.field.family.bivariate else None
            )
            return cls(
                model,
                JointKriging.of(model.field, model.metric, data, second, neighbors, seed),
                unknown_mean,
                None,
            )
        stationary = Stationary.of(model.field, model.metric, data, neighbors, seed)
        # A window's short range would otherwise pull its predictions towards the mean of the whole domain.
        return cls(model, stationary, unknown_mean or windows is not None, windows)

    def with_slope_prior(self, data: Data, neighbors: int, seed: int) -> "LatentKriger":
        """With the covariates' slopes held towards the fitted ones, unless every observation is a neighbour."""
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
        batches = self.stationary.systems(points.identity, self._columns, True) if len(points) else ()
        return [
            (
                self.stationary.solve(points.coords, batch, systems, True)[0].products,
                (batch.index >= 0).sum(1),
            )
            for batch, systems in batches
        ]

    def from_nearest(self, data: Data, neighbors: int) -> "LatentKriger":
        """The same, from the plain nearest neighbours in other data."""
        if isinstance(self.stationary, JointKriging):
            return replace(self, stationary=self.stationary.from_nearest(data, neighbors))
        nearest = Neighbourhoods.nearest(data, self.model.metric, neighbors)
        return replace(self, stationary=replace(self.stationary, neighbourhoods=nearest))

    def __call__(self, targets: Points, apart: bool = False) -> Latent:
        """`apart` leaves out an observation at the target itself."""
        found, regularised = np.zeros((3, len(targets))), 0
        if self.model.field.family.bivariate:
            targets = replace(
                targets, covariates=np.column_stack([targets.covariates, np.zeros(len(targets))])
            )
        for batch, systems in self.stationary.systems(targets.identity, self._columns, apart):
            solve = self._blended if self.windows is not None else self._plain
            *some, count = solve(targets, batch, systems)
            found[:, batch.rows], regularised = some, regularised + count
        return Latent(found[0], found[1], found[2], regularised)

    def _columns(self, points: Points) -> Floats:
        if self.model.censored:
            return np.column_stack([points.values, points.attributes["censored"]])
        if self.unknown_mean:
            second = (
                [points.keys != FIRST] if self.model.field.family.bivariate else []
            )  # it has a mean of its own
            return np.column_stack([points.values, np.ones(len(points)), points.covariates, *second])
        return points.values.reshape(-1, 1)

    def _plain(
        self,
        targets: Points,
        batch: Neighbours,
        systems: Systems,
        stationary: Stationary | JointKriging | None = None,
    ) -> Latent:
        stationary = stationary or self.stationary
        nuggets = np.full(len(batch.rows), stationary.field.params["nugget"] / stationary.field.variance)
        if self.model.censored:
            from snnpl_dask.kriging.censored import latent_moments

            means, variances = latent_moments(systems)
            return Latent(means, np.clip(variances, nuggets, 1), nuggets, 0)
        answers, regularised = stationary.solve(targets.coords, batch, systems, self.unknown_mean)
        drift = targets.covariates[batch.rows] if self.unknown_mean else None
        return latent_of(answers, nuggets, drift, regularised, self.slope_prior)

    def _blended(self, targets: Points, batch: Neighbours, systems: Systems) -> Latent:
        """The weighted mean of what each nearby window's own covariance predicts from the same neighbours."""
        windows, metric = self.windows, self.model.plain_metric
        assert windows is not None
        coords, found, regularised = targets.coords[batch.rows], np.zeros((3, len(batch.rows))), 0
        near, weights = windows.weights(metric, coords)
        marks = np.zeros(len(batch.pool) + 1, np.bool_)
        marks[batch.index] = True
        used, index = (
            np.flatnonzero(marks[:-1]),
            np.where(batch.index < 0, -1, np.cumsum(marks)[batch.index] - 1),
        )
        pool, columns, noise = (
            batch.pool.take(used),
            systems.columns[used],
            systems.noise[used[: len(systems.noise) and None]],
        )
        positions, places = metric.embed(pool.coords), metric.embed(coords)
        for window in np.unique(near[weights > 0]).tolist():
            rows, slots = np.nonzero((near == window) & (weights > 0))
            field, matrix = windows.field(self.model.field.family, window), windows.matrix(metric, window).T
            table = _table(
                field.family, tuple(field.params.items()), 1e-7 * windows.blend, 1e4 * windows.blend
            )
            some = Neighbours(batch.rows[rows], pool, index[rows].astype(np.int32), batch.lags[rows])
            own = Systems(
                positions @ matrix,
                columns / np.sqrt(field.variance) ** (np.arange(columns.shape[1]) == 0),
                noise / field.variance,
                places[rows] @ matrix,
                some.index,
                table,
            )
            assert isinstance(self.stationary, Stationary)  # a joint model has no windows
            *part, count = self._plain(targets, some, own, replace(self.stationary, field=field, table=table))
            units = np.array([[np.sqrt(field.variance)], [field.variance], [field.variance]])
            found[:, rows] += weights[rows, slots] * units * part
            regularised = max(regularised, count)
        return Latent(found[0], found[1], found[2], regularised)


def latent_of(
    answers: Answers, nuggets: Floats, covariates: Floats | None, regularised: int, prior: Floats | None
) -> Latent:
    """`covariates` are the targets' drift terms, or None where the mean is known."""
    means, variances = answers.means[:, 0], np.clip(answers.variances, nuggets, 1)
    if covariates is not None:
        weights, more = drift_weights(answers, covariates, prior)
        means, variances = means + (weights * answers.products[:, 1:, 0]).sum(axis=1), variances + more
    return Latent(means, variances, nuggets, regularised)


@lru_cache(maxsize=512)
def _table(
    family: Family, params: tuple[tuple[str, float], ...], shortest: float, longest: float
) -> LagTable:
    return Field(family, dict(params)).table(shortest, longest)


def drift_weights(answers: Answers, covariates: Floats, prior: Floats | None) -> tuple[Floats, Floats]:
    """G⁻¹ r and r' G⁻¹ r, with r the target's drift terms F less their kriged values, and G = F' C⁻¹ F + the prior.

    Estimating the coefficients adds r' G⁻¹ F' C⁻¹ y to the mean, and the second to the variance. A combination
    that has no prior and does not vary among the neighbours keeps its global estimate.
    """
    terms = slice(1, covariates.shape[1] + 2)
    gap = np.column_stack([np.ones(len(covariates)), covariates]) - answers.means[:, terms]
    gram = answers.products[:, terms, terms] + (0 if prior is None else prior)
    sizes, axes = np.linalg.eigh(gram) if covariates.shape[1] else (gram[:, 0], np.ones_like(gram))
    inverses = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > 1e-12 * sizes[:, -1:])
    weights = np.einsum("nab,nb->na", axes, np.einsum("na,nab->nb", gap, axes) * inverses)
    return weights, (weights * gap).sum(axis=1)
