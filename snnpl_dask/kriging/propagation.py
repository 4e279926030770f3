"""Expectation propagation (Minka 2001): values that are not exact, as pseudo-values with known Gaussian errors.

Leave-one-out kriging from the other pseudo-values gives the cavity, the field's distribution at an observation
without it. The pseudo-value is the Gaussian observation that moves the cavity's mean and variance as the real one does.
All are updated together, a fixed number of times. So a tile needs only the observations within that many steps from
neighbour to neighbour, and the result does not depend on the tiles.
"""

import uuid
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from snnpl_dask.conditioning.shared import Systems
from snnpl_dask.data.counts import check_counts
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Layout
from snnpl_dask.data.partition import first_alike
from snnpl_dask.data.points import SIDE, Points, concatenate
from snnpl_dask.data.window import Window
from snnpl_dask.kriging.choice import neighbourhood_for
from snnpl_dask.kriging.kriger import Kriger
from snnpl_dask.model.axes import NO_AXIS
from snnpl_dask.model.family import Family
from snnpl_dask.model.marginals.base import Marginal
from snnpl_dask.model.marginals.counted import Counted
from snnpl_dask.model.marginals.power import Inexact
from snnpl_dask.model.spatial import Model
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run
from snnpl_dask.runtime.cache import CACHE_BYTES, BlockCache

SWEEPS = 8
_DAMPING = 0.7  # the share of each update that is taken, since neighbours all move at once
_NEIGHBOURS, _SITES_IN_TIME = 30, 12
_LEAST_PRECISION = 1e-3  # beside the field's own, so that every error is finite
_CHUNK = 2**14  # observations that are updated together

_TILES = BlockCache(2 * CACHE_BYTES)


def needs_propagation(family: Family, data: Data) -> bool:
    """Whether no other way can fit these values or predict from them."""
    return family.propagated or (not family.marginal.exact and SIDE in data.source.attribute_names)


def pseudo_data(model: Model, data: Data, sweeps: int = SWEEPS) -> Data:
    """A view of the data as observations of `model.latent`, with the attribute "error". It is not scanned.

    The attributes "observed", "cavity_mean" and "cavity_variance" tell what each came from.
    """
    centred = data.thinned(partial(_with_trend, model), 1.0)
    k = _NEIGHBOURS if model.field.family.axis == NO_AXIS else _SITES_IN_TIME
    near = neighbourhood_for(model, centred, k, 0).nearest_in(centred, k)
    layout = _PseudoValues(model, data, Kriger(model.latent, near, False), sweeps if data.n > 1 else 0)
    names = tuple(sorted({*data.source.attribute_names, "error"}))
    return Data(replace(data.source, layout=layout, attribute_names=names), data.summary)


def check_observations(marginal: Marginal, data: Data) -> None:
    """Refuse values that cannot be counts. Those of a table with exposures or trials were checked as they were read."""
    if isinstance(marginal, Counted) and marginal.size not in data.source.attribute_names:
        run.map_each(partial(_check_tile, marginal.size, data), data.tiles)


def _check_tile(kind: str, data: Data, tile: int) -> None:
    points = data.read(tile)
    place = "the observation at ({:.8g}, {:.8g})"
    check_counts(points.values, np.ones(len(points)), kind, lambda row: place.format(*points.coords[row]))


def _with_trend(model: Model, points: Points) -> Points:
    attributes = {**points.attributes, "trend": model.mean_at(points)}
    return replace(points, covariates=points.covariates[:, :0], attributes=attributes)


@dataclass(frozen=True, eq=False)
class _PseudoValues(Layout):
    model: Model
    data: Data
    kriger: Kriger
    sweeps: int
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def tile_count(self) -> int:
        return self.data.source.layout.tile_count

    def read(self, tile: int, window: Window | None = None) -> Points:
        points = self.data.read(tile)
        if not len(points):
            return points
        values, errors, means, variances = _TILES.get((self.token, tile), partial(self._propagate, points))
        more = {
            "error": errors,
            "observed": points.values,
            "cavity_mean": means,
            "cavity_variance": variances,
        }
        return replace(points, values=values, attributes={**points.attributes, **more})

    def _propagate(self, own: Points) -> Floats:
        """Rows: the pseudo-values of some points, their errors, and their cavities' means and variances."""
        field, marginal = self.model.field, self.model.field.family.marginal
        transform, v = self.model.transform, self.model.field.variance
        assert isinstance(marginal, Inexact) and transform is not None
        points, index, ends = self._surroundings(_with_trend(self.model, own))
        trend, open_rows = (
            points.attributes["trend"],
            np.flatnonzero(marginal.uncertain(points, field.params)),
        )
        values, noise = transform(points).values - trend, np.zeros(len(points))
        cavities, natural = np.array([noise, noise + v]), np.zeros((2, len(points)))
        positions = self.kriger.neighbourhood.positions(points.identity)
        for sweep in range(self.sweeps + 1):
            # Each sweep leaves out one more ring of neighbours, which can no longer reach the tile.
            rows = open_rows[open_rows < ends[self.sweeps - sweep]]
            known = positions, (values / np.sqrt(v))[:, None], noise / v
            for some in (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK)):
                if sweep:
                    cavities[:, some] = self._cavities(points, some, index[some], *known)
                means, variances = cavities[:, some]
                tilted = marginal.tilted(points.take(some), trend[some] + means, variances, field.params)
                precisions = np.maximum(1 / tilted.variances - 1 / variances, _LEAST_PRECISION / v)
                shifts = (tilted.means - trend[some]) * (precisions + 1 / variances) - means / variances
                natural[:, some] += (_DAMPING if sweep else 1) * ([precisions, shifts] - natural[:, some])
            values[rows], noise[rows] = natural[1, rows] / natural[0, rows], 1 / natural[0, rows]
        return np.array([trend + values, np.sqrt(noise), trend + cavities[0], cavities[1]])[
            :, : len(own)
        ].copy()

    def _cavities(
        self, points: Points, rows: Ints, index: Ints, positions: Floats, values: Floats, noise: Floats
    ) -> Floats:
        field = self.model.field
        systems = Systems(
            positions, values, noise, positions[rows], index, *self.kriger.neighbourhood.tables(field)
        )
        latent = self.kriger.krige(points, Neighbours(rows, points, index, np.empty((len(rows), 0))), systems)
        return np.array(
            [latent.means * np.sqrt(field.variance), np.maximum(latent.variances, 1e-10) * field.variance]
        )

    def _surroundings(self, points: Points) -> tuple[Points, Ints, list[int]]:
        """The points and then ring after ring of their neighbours; who neighbours whom; and where each ring ends."""
        lists: list[tuple[Ints, Ints]] = []
        start, ends = 0, [len(points)]
        for _ in range(self.sweeps):
            ring, pools, found, count = points.identity[start:], [points], [], len(points)
            for batch in self.kriger.neighbourhood.around(ring, leave_out=True) if len(ring) else ():
                used = np.zeros(len(batch.pool) + 1, np.bool_)
                used[batch.index] = True
                pools.append(batch.pool.take(used[:-1]))
                numbers = np.where(batch.index < 0, -1, count + np.cumsum(used)[batch.index] - 1)
                found.append((start + batch.rows, numbers))
                count += len(pools[-1])
            if found:
                every = concatenate(pools)
                kept, renumbered = np.unique(first_alike(every.identity), return_inverse=True)
                renumbered = np.append(renumbered, -1).astype(np.int32)
                lists += [(rows, renumbered[numbers]) for rows, numbers in found]
                start, points = len(points), every.take(kept)
            ends.append(len(points))
        index = np.full((len(points), max((each.shape[1] for _, each in lists), default=0)), -1, np.int32)
        for rows, each in lists:
            index[rows, : each.shape[1]] = each
        return points, index, ends
