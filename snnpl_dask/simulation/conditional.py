"""Fields that honour the observations.

Kriging an unconditional field u from its own values at the observations leaves an error that has the
distribution of the real one, jointly over all targets (Journel and Huijbregts 1978). Divided by its SD, that
error is a score e = (u - kriged u) / SD, and the conditional field is each target's forecast at its score.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.kriging.kriger import Kriger
from snnpl_dask.kriging.latent import drift_weights
from snnpl_dask.kriging.neighbourhoods import distinct
from snnpl_dask.numerics.arrays import Floats, Ints, Mask
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.numerics.simd import VECTOR_SIZE, read, splat, write
from snnpl_dask.simulation.choose import choose_simulator
from snnpl_dask.simulation.circulant import Circulant, NoEmbedding
from snnpl_dask.simulation.normals import normals
from snnpl_dask.simulation.sequential import Sequential
from snnpl_dask.simulation.spectral import COMPONENTS
from snnpl_dask.simulation.together import together
from snnpl_dask.simulation.values import Fields, without_nugget

# Memory is bounded by these, whatever the tiles and the number of realisations.
_PART = 2**18  # targets and observations that are drawn together
_WEIGHTS = 2**24  # of those targets
_WIDTH = 64  # realisations that are drawn side by side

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
        for part in self._parts(targets):
            points, pool, count = targets.take(part.rows), part.pool, self.fields.count
            draw = self.fields.at(concatenate([_bare(points), _bare(pool)]))
            forecast = self.kriger(points)
            for first in range(0, count, _WIDTH):
                u = np.ascontiguousarray(draw(first, min(_WIDTH, count - first)))
                wanted, observed = u[: len(points)], u[len(points) :]
                self._add_noise(
                    wanted, points, first, "target", 0 if self.kriger.noise_free else self._nugget
                )
                noise = self._nugget + np.square(pool.attributes.get("error", 0.0))
                self._add_noise(observed, pool, first, "observation", noise)
                observed, start = np.pad(observed, ((0, 0), (0, -u.shape[1] % _RUN))), 0
                for batch in part.batches:
                    rows = slice(start, start + len(batch.rows))
                    _to_scores(wanted[rows], observed, batch.neighbours, batch.weights, batch.variances)
                    some = forecast.take(rows)
                    if not start:
                        some = replace(
                            some, regularised=forecast.regularised, extrapolated=forecast.extrapolated
                        )
                    yield Block(batch.rows, first, some, some.values(wanted[rows]))
                    start = rows.stop

    @property
    def _nugget(self) -> float:
        field = self.kriger.stationary.field
        return field.params["nugget"] / field.variance

    def _add_noise(self, u: Floats, points: Points, first: int, role: str, variances: Floats | float) -> None:
        """Scale the fields to their share of the variance, and add independent noise."""
        if self._nugget:
            u *= math.sqrt(1 - self._nugget)
        if np.any(variances):
            hashes = self.frame.hashes(points.identity, self.seed, f"{role} noise")
            noise = normals(hashes, first, np.empty(u.shape))
            noise *= np.sqrt(variances).reshape(-1, 1)
            u += noise

    def _weighed(self, targets: Points) -> Iterator["_Batch"]:
        kriger, unknown = self.kriger, self.kriger.latent.unknown_mean
        for batch, systems in kriger.stationary.systems(targets.coords, partial(_columns, unknown)):
            answers, _ = kriger.stationary.solve(targets.coords, batch, systems, unknown, weights=True)
            weights, variances = answers.weights[:, 0], answers.variances - self._nugget * kriger.noise_free
            if unknown:
                shares, more = drift_weights(answers, kriger.standardise.drift(targets.take(batch.rows)))
                weights = weights + np.einsum("na,nak->nk", shares, answers.weights[:, 1:])
                variances += more
            yield _Batch(batch.rows, batch.pool, batch.index, weights, variances)

    def _parts(self, targets: Points) -> Iterator["_Part"]:
        found: list[_Batch] = []
        used: dict[int, tuple[Points, Mask]] = {}
        for batch in self._weighed(targets):
            found.append(batch)
            _, marks = used.setdefault(id(batch.pool), (batch.pool, np.zeros(len(batch.pool) + 1, np.bool_)))
            marks[batch.neighbours] = True
            count = sum(len(each.rows) for each in found)
            size = count + sum(np.count_nonzero(marks) for _, marks in used.values())
            if size >= _PART or count * batch.neighbours.shape[1] >= _WEIGHTS:
                yield _Part.of(found, used)
                found, used = [], {}
        if found:
            yield _Part.of(found, used)


class _Batch(NamedTuple):
    rows: Ints
    pool: Points
    neighbours: Ints  # (rows, k) of the pool, or -1
    weights: Floats  # (rows, k)
    variances: Floats  # of the error that they leave


@dataclass(frozen=True, eq=False)
class _Part:
    """Batches of targets with one pool: the observations that any of them uses, each once."""

    rows: Ints
    pool: Points
    batches: list[_Batch]

    @classmethod
    def of(cls, found: list[_Batch], used: dict[int, tuple[Points, Mask]]) -> Self:
        """`used` marks the rows of each pool, by its id, that a batch needs. It renumbers the batches in place."""
        every = concatenate([pool.take(marks[:-1]) for pool, marks in used.values()])
        (kept, rows), numbers, start = distinct(every.coords), {}, 0
        for key, (_, marks) in used.items():
            some, numbers[key] = np.flatnonzero(marks[:-1]), np.full(len(marks), -1, np.int32)
            numbers[key][some], start = rows[start : start + len(some)], start + len(some)
        pool = every.take(kept)
        for at, batch in enumerate(found):
            found[at] = batch._replace(pool=pool, neighbours=numbers[id(batch.pool)].take(batch.neighbours))
        return cls(np.concatenate([batch.rows for batch in found]), pool, found)


def _bare(points: Points) -> Points:
    return Points.of(points.coords, ids=points.ids)


def _columns(unknown_mean: bool, points: Points) -> Floats:
    """The real values, which decide on any jitter, and then any drift terms."""
    return np.column_stack(
        [points.values, *([np.ones(len(points)), points.covariates] if unknown_mean else [])]
    )


@kernel
def _to_scores(u: Floats, observed: Floats, index: Ints, weights: Floats, variances: Floats) -> None:
    """Replace the fields at some targets with their kriging errors, in SDs. `observed` has whole runs of lanes."""
    count, width = u.shape[1], observed.shape[1]
    kriged = np.empty(width)
    for row in range(len(u)):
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
        scale = 1 / math.sqrt(variances[row]) if variances[row] > 0 else 0.0
        for lane in range(count):
            u[row, lane] = scale * (u[row, lane] - kriged[lane])
