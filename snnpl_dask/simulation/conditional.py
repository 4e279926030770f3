"""Fields that honour the observations.

Kriging an unconditional field u from its own values at the observations leaves an error that has the
distribution of the real one, jointly over all targets (Journel and Huijbregts 1978). Divided by its SD, that
error is a score e = (u - kriged u) / SD, and the conditional field is each target's forecast at its score.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from snnpl_dask.conditioning.shared import Systems
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.partition import first_alike
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.kriging.kriger import Kriger, Latent
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.arrays import Floats, Ints, Mask
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.numerics.simd import VECTOR_SIZE, read, splat, write
from snnpl_dask.simulation.circulant import Circulant, NoEmbedding
from snnpl_dask.simulation.fields import Domain
from snnpl_dask.simulation.nuggets import Nuggets
from snnpl_dask.simulation.sequential import Sequential
from snnpl_dask.simulation.spectral import COMPONENTS
from snnpl_dask.simulation.values import Drawn, without_nugget
from snnpl_dask.wording import opt

# Memory is bounded by these, whatever the tiles and the number of realisations.
_PART = 2**18  # targets and observations that are drawn together
_WEIGHTS = 2**24  # or neighbours, of those targets
_WIDTH = 64  # realisations that are drawn side by side
_BLOCK = 2**12  # targets whose values are handed on together

_RUN = 4 * VECTOR_SIZE  # realisations whose sums stay in registers


@dataclass(frozen=True, eq=False)
class Block:
    """Some realisations at some targets."""

    rows: Ints  # of the targets
    first: int  # the number of the first realisation
    forecast: Forecast
    values: Floats  # (rows, realisations)


@dataclass(frozen=True, eq=False)
class Conditional:
    """Draws conditional fields at any of the targets. The nuggets are added to `fields`, which have none."""

    predictor: Predictor
    fields: Drawn
    nuggets: Nuggets

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        observations: Data,
        sites: Domain,
        count: int,
        seed: int,
        simulator: str | None = None,
        components: int = COMPONENTS,
    ) -> Self:
        """`sites` hold all the targets."""
        model = predictor.model
        everywhere = sites | Domain.of(observations, model.field.family.axis)
        if simulator == Circulant.name and everywhere.places.grid is None:
            raise NoEmbedding(f"is conditional only on the data's own grid, as with {opt('fill', True)}.")
        how = model.plain_metric, seed, simulator or Sequential.name, components
        nuggets = Nuggets(model.field, everywhere.places.frame, seed, predictor.noise_free)
        return cls(predictor, everywhere.fields(without_nugget(model.field), count, *how), nuggets)

    def __call__(self, targets: Points) -> Iterator[Block]:
        """Blocks that hold each realisation of each target once. The targets carry the model's covariates."""
        drifting = self.predictor.with_drift(targets)
        for part in self._parts(drifting):
            yield from self._blocks(targets, drifting, part)
            del part  # before the next is gathered

    def _blocks(self, targets: Points, drifting: Points, part: "_Part") -> Iterator[Block]:
        points, pool = targets.take(part.rows), part.pool
        places, solved = self._places(points, pool), np.empty((3, len(points)))
        batches: Iterable[_Weighed] = (self._weighed(drifting, part, *each) for each in part.drain())
        if self._keeps_weights:
            batches = list(batches)
        forecast, regularised = None, 0
        for first, u in self.fields.batches(places, _WIDTH):
            u = np.ascontiguousarray(u)
            wanted, observed = u[: len(points)], u[len(points) :]
            self.nuggets.add_to_targets(wanted, points, first)
            self.nuggets.add_to_observations(observed, pool, first)
            observed = np.pad(observed, ((0, 0), (0, -u.shape[1] % _RUN)))
            for batch in batches:
                batch.to_scores(wanted, observed)
                solved[:, batch.rows], regularised = batch.latent[:3], regularised + batch.latent.regularised
            forecast = forecast or self._forecast(
                points, Latent(solved[0], solved[1], solved[2], regularised)
            )
            for start in range(0, len(points), _BLOCK):
                rows = slice(start, start + _BLOCK)
                some = forecast.take(rows)
                if not start:
                    some = replace(some, regularised=forecast.regularised, extrapolated=forecast.extrapolated)
                yield Block(part.rows[rows], first, some, some.values(wanted[rows]))
            del u, wanted, observed

    def _places(self, targets: Points, pool: Points) -> Points:
        """The targets and then the observations, with only their places, their ids and the keys of their slices."""
        identity = np.vstack([self.predictor.kriger.neighbourhood.identity(targets), pool.identity])
        keys = dict(zip([self.predictor.model.field.family.axis.name], identity[:, 2:].T, strict=False))
        return Points.of(identity[:, :2], ids=np.append(targets.ids, pool.ids), **keys)

    def _forecast(self, points: Points, stationary: Latent) -> Forecast:
        """Windows and censored values have solves of their own."""
        return self.predictor(points, stationary if type(self.predictor.kriger) is Kriger else None)

    @property
    def _kriger(self) -> Kriger:
        """The plain kriger, whose weights carry the simulated errors."""
        own = self.predictor.kriger
        return Kriger(own.model, own.neighbourhood, own.unknown_mean, own.slope_prior)

    @property
    def _keeps_weights(self) -> bool:
        return self.fields.count > _WIDTH

    def _weighed(self, targets: Points, part: "_Part", batch: Neighbours, systems: Systems) -> "_Weighed":
        kriger = self._kriger
        answers, regularised = kriger.solve(targets, batch, systems, kriger.unknown_mean, weights=True)
        weights, variances = answers.weights[:, 0], answers.variances.copy()
        if kriger.unknown_mean:
            (shares, more), prior = kriger.drift_weights(targets, batch, answers), kriger.slope_prior
            weights = weights + np.einsum("na,nak->nk", shares, answers.weights[:, 1:])
            # The simulated fields have no slopes, so their errors lack the prior's part.
            variances += more - (0 if prior is None else (shares @ prior * shares).sum(axis=1))
        variances += self.nuggets.surplus(targets.take(batch.rows), batch.pool, batch.index, weights)
        scales = np.divide(1, np.sqrt(np.abs(variances)), np.zeros(len(variances)), where=variances > 0)
        neighbours = part.numbers[id(batch.pool)].take(self._lists(batch))
        latent = kriger.latent(targets, batch, answers, regularised)
        return _Weighed(np.searchsorted(part.rows, batch.rows), neighbours, weights, scales, latent)

    def _lists(self, batch: Neighbours) -> Ints:
        """One for each target, or one for all."""
        return batch.index[:1] if self.predictor.kriger.neighbourhood.common(batch) else batch.index

    def _parts(self, targets: Points) -> Iterator["_Part"]:
        found: list[tuple[Neighbours, Systems]] = []
        used: dict[int, tuple[Points, Mask]] = {}
        count = entries = 0
        for batch, systems in self._kriger.systems(targets):
            found.append((replace(batch, lags=batch.lags[:, :1].copy()), systems))
            _, marks = used.setdefault(id(batch.pool), (batch.pool, np.zeros(len(batch.pool) + 1, np.bool_)))
            marks[self._lists(batch)] = True
            count += len(batch.rows)
            entries += (batch.index if self._keeps_weights else self._lists(batch)).size
            observed = sum(np.count_nonzero(each) for _, each in used.values())
            if count + observed >= _PART or entries >= _WEIGHTS:
                yield _Part.of(found, used)
                found, used, count, entries = [], {}, 0, 0
        if found:
            yield _Part.of(found, used)


class _Weighed(NamedTuple):
    rows: Ints  # of the part
    neighbours: Ints  # of its pool, or -1: one list for each row, or one for all
    weights: Floats  # (rows, k)
    scales: Floats  # 1 / SD of the error that they leave, or 0 where there is none
    latent: Latent

    def to_scores(self, u: Floats, observed: Floats) -> None:
        """Replace the fields at these targets with their kriging errors, in SDs."""
        if len(self.neighbours) == len(self.rows):
            _to_scores(u, self.rows, observed, self.neighbours, self.weights, self.scales)
        else:
            kriged = self.weights @ observed[self.neighbours[0], : u.shape[1]]
            u[self.rows] = self.scales[:, None] * (u[self.rows] - kriged)


@dataclass(frozen=True, eq=False)
class _Part:
    """Batches of targets with one pool: the observations that any of them uses, each once."""

    rows: Ints  # in order
    pool: Points
    numbers: dict[int, Ints]  # by the id of a batch's own pool: where its observations are in this one
    batches: list[tuple[Neighbours, Systems]]

    @classmethod
    def of(cls, found: list[tuple[Neighbours, Systems]], used: dict[int, tuple[Points, Mask]]) -> Self:
        """`used` marks the rows of each pool, by its id, that a batch needs."""
        every = concatenate([pool.take(marks[:-1]) for pool, marks in used.values()])
        (kept, rows), start = np.unique(first_alike(every.identity), return_inverse=True), 0
        numbers: dict[int, Ints] = {}
        for key, (_, marks) in used.items():
            some, numbers[key] = np.flatnonzero(marks[:-1]), np.full(len(marks), -1, np.int32)
            numbers[key][some], start = rows[start : start + len(some)], start + len(some)
        targets = np.sort(np.concatenate([batch.rows for batch, _ in found]))
        return cls(targets, every.take(kept), numbers, found)

    def drain(self) -> Iterator[tuple[Neighbours, Systems]]:
        """Each batch, which is then let go."""
        while self.batches:
            yield self.batches.pop()


@kernel
def _to_scores(u: Floats, rows: Ints, observed: Floats, index: Ints, weights: Floats, scales: Floats) -> None:
    """`observed` has whole runs of lanes."""
    count, width = u.shape[1], observed.shape[1]
    kriged = np.empty(width)
    for row in range(len(rows)):
        for lane in range(0, width, _RUN):
            a = b = c = d = splat(0.0)
            for slot in range(index.shape[1]):
                # A missing neighbour has no weight.
                at, weight = max(index[row, slot], 0) * width + lane, splat(weights[row, slot])
                a = a + weight * read(observed, at)
                b = b + weight * read(observed, at + VECTOR_SIZE)
                c = c + weight * read(observed, at + 2 * VECTOR_SIZE)
                d = d + weight * read(observed, at + 3 * VECTOR_SIZE)
            write(kriged, lane, a)
            write(kriged, lane + VECTOR_SIZE, b)
            write(kriged, lane + 2 * VECTOR_SIZE, c)
            write(kriged, lane + 3 * VECTOR_SIZE, d)
        own, scale = u[rows[row]], scales[row]
        for lane in range(count):
            own[lane] = scale * (own[lane] - kriged[lane])
