"""Fields that honour the observations.

Kriging an unconditional field u from its own values at the observations leaves an error that has the
distribution of the real one, jointly over all targets (Journel and Huijbregts 1978). Divided by its SD, that
error is a score e = (u - kriged u) / SD, and the conditional field is each target's forecast at its score.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snnpl_dask.conditioning.shared import Answers, Systems
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.kriging.kriger import Kriger
from snnpl_dask.kriging.latent import drift_weights
from snnpl_dask.kriging.neighbourhoods import distinct
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.simulation.choose import choose_simulator
from snnpl_dask.simulation.circulant import Circulant, NoEmbedding
from snnpl_dask.simulation.normals import normals
from snnpl_dask.simulation.sequential import Sequential
from snnpl_dask.simulation.spectral import COMPONENTS
from snnpl_dask.simulation.together import together
from snnpl_dask.simulation.values import Fields, without_nugget

# Memory is bounded by these, whatever the tiles and the number of realisations.
_PART = 2**17  # targets and observations that are drawn together
_WIDTH = 112  # realisations that are the right-hand sides of one solve


@dataclass(frozen=True, eq=False)
class Block:
    """Some realisations at some targets."""

    rows: Ints  # of the targets
    first: int  # the number of the first realisation
    forecast: Forecast
    values: Floats  # (rows, realisations)


@dataclass(frozen=True, eq=False)
class Conditional:
    """It pickles. `fields` have no nugget: a target and an observation at one place each have their own."""

    kriger: Kriger
    fields: Fields
    frame: Frame
    seed: int

    @classmethod
    def of(
        cls,
        kriger: Kriger,
        observations: Data,
        sites: Data,
        count: int,
        seed: int,
        simulator: str | None = None,
        components: int = COMPONENTS,
    ) -> Self:
        """`sites` are the distinct locations of all the targets."""
        field, everywhere = without_nugget(kriger.stationary.field), together(sites, observations)
        if simulator == Circulant.name and everywhere.grid is None:
            raise NoEmbedding("is conditional only on the data's own grid, as with --fill.")
        chosen = choose_simulator(
            everywhere, field, kriger.model.plain_metric, seed, simulator or Sequential.name, components
        )
        return cls(kriger, Fields(chosen, count), everywhere.frame, seed)

    def __call__(self, targets: Points) -> Iterator[Block]:
        """Blocks that hold each realisation of each target once. The targets carry the model's covariates."""
        for part in self._parts(targets.coords):
            points = targets.take(np.concatenate([batch.rows for batch, _ in part.batches]))
            forecast, draw = (
                self.kriger(points),
                self.fields.at(concatenate([_bare(points), _bare(part.pool)])),
            )
            for first in range(0, self.fields.count, _WIDTH):
                u = draw(first, min(_WIDTH, self.fields.count - first))
                at_targets, columns = u[: len(points)], self._observed(part, u[len(points) :], first)
                start, products = 0, (columns.shape[1] - u.shape[1]) * self.kriger.latent.unknown_mean
                for batch, systems in part.batches:
                    rows = slice(start, start + len(batch.rows))
                    answers, _ = self.kriger.stationary.solve(
                        targets.coords, batch, systems._replace(columns=columns), products
                    )
                    scores = self._scores(points.take(rows), at_targets[rows], first, answers)
                    some = forecast.take(rows)
                    if not start:
                        some = replace(
                            some, regularised=forecast.regularised, extrapolated=forecast.extrapolated
                        )
                    yield Block(batch.rows, first, some, some.values(scores))
                    start = rows.stop

    @property
    def _nugget(self) -> float:
        field = self.kriger.stationary.field
        return field.params["nugget"] / field.variance

    def _noise(self, points: Points, purpose: str, first: int, shape: tuple[int, ...]) -> Floats:
        return normals(self.frame.hashes(points.identity, self.seed, purpose), first, np.empty(shape))

    def _observed(self, part: "_Part", u: Floats, first: int) -> Floats:
        """The right-hand sides: the real values, which decide on any jitter; any drift terms; and the noisy fields."""
        pool, noise = part.pool, part.batches[0][1].noise
        if self._nugget or len(noise):
            sd = np.sqrt(self._nugget + (noise[:, None] if len(noise) else 0.0))
            u = math.sqrt(1 - self._nugget) * u + sd * self._noise(pool, "observation noise", first, u.shape)
        drift = [np.ones(len(pool)), pool.covariates] if self.kriger.latent.unknown_mean else []
        return np.column_stack([pool.values, *drift, u])

    def _scores(self, targets: Points, u: Floats, first: int, answers: Answers) -> Floats:
        own = slice(-u.shape[1], None)
        kriged, variances = answers.means[:, own], answers.variances
        if self.kriger.latent.unknown_mean:
            weights, more = drift_weights(answers, self.kriger.standardise.drift(targets))
            kriged += np.einsum("na,naw->nw", weights, answers.products[:, 1:, own])
            variances = variances + more
        if self._nugget:
            u = math.sqrt(1 - self._nugget) * u
            if self.kriger.noise_free:
                variances = variances - self._nugget
            else:
                u += math.sqrt(self._nugget) * self._noise(targets, "target noise", first, u.shape)
        errors = u - kriged
        errors /= np.sqrt(np.where(variances > 0, variances, np.inf))[:, None]
        return errors

    def _parts(self, coords: Floats) -> Iterator["_Part"]:
        found: list[tuple[Neighbours, Systems]] = []
        size, pool, counted = 0, None, np.empty(0, np.bool_)
        for batch, systems in self.kriger.stationary.systems(coords):
            if batch.pool is not pool:
                pool, counted = batch.pool, np.zeros(len(batch.pool) + 1, np.bool_)
            size += len(batch.rows) - np.count_nonzero(counted)
            counted[batch.index] = True
            size += np.count_nonzero(counted)
            found.append((replace(batch, lags=batch.lags[:, :1].copy()), systems))
            if size >= _PART:
                yield _Part.of(found)
                found, size, pool = [], 0, None
        if found:
            yield _Part.of(found)


@dataclass(frozen=True, eq=False)
class _Part:
    """Batches of targets with one pool: the observations that any of them uses, each once."""

    pool: Points
    batches: list[tuple[Neighbours, Systems]]

    @classmethod
    def of(cls, found: list[tuple[Neighbours, Systems]]) -> Self:
        """It renumbers the neighbours in place."""
        sources = {id(batch.pool): (batch.pool, systems) for batch, systems in found}
        marks = {key: np.zeros(len(pool) + 1, np.bool_) for key, (pool, _) in sources.items()}
        for batch, _ in found:
            marks[id(batch.pool)][batch.index] = True
        used = {key: np.flatnonzero(marked[:-1]) for key, marked in marks.items()}
        every = concatenate([pool.take(used[key]) for key, (pool, _) in sources.items()])
        kept, rows = distinct(every.coords)
        shared = {
            name: np.concatenate([getattr(each, name)[used[key]] for key, (_, each) in sources.items()])[kept]
            for name in ("positions", "noise")
            if len(getattr(found[0][1], name))
        }
        numbers, start = {}, 0
        for key, some in used.items():
            numbers[key] = np.full(len(marks[key]), -1, np.int32)
            numbers[key][some], start = rows[start : start + len(some)], start + len(some)
        pool, batches = every.take(kept), []
        for batch, systems in found:
            batch.index[:] = numbers[id(batch.pool)][batch.index]
            batches.append((replace(batch, pool=pool), systems._replace(neighbours=batch.index, **shared)))
        return cls(pool, batches)


def _bare(points: Points) -> Points:
    return Points.of(points.coords, ids=points.ids)
