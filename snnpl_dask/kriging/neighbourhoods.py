"""Which observations stand behind each prediction."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import concatenate
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.window import Window
from snnpl_dask.neighbours import halo
from snnpl_dask.neighbours.levels import subsamples
from snnpl_dask.neighbours.search import BATCH_ENTRIES, Neighbours, nearest
from snnpl_dask.numerics.arrays import Floats, Ints

_PURPOSE = "levels"
_FEWEST = 8  # neighbours from a layer: enough to surround a target
_SMALLEST_LEVEL = 25


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The nearest few in each of some layers that share no observation."""

    metric: Metric
    layers: tuple[tuple[Data, int], ...]

    @classmethod
    def nearest(cls, data: Data, metric: Metric, k: int) -> Self:
        return cls(metric, ((data, min(k, data.n)),))

    @classmethod
    def at_several_scales(cls, data: Data, metric: Metric, k: int, seed: int) -> Self:
        """A layer is a nested one-in-four subsample less the next, and reaches twice as far as the last."""
        levels = subsamples(data, seed, _PURPOSE, _SMALLEST_LEVEL)[: 2 * k // (3 * _FEWEST) + 1]
        if k >= data.n or len(levels) == 1:
            return cls.nearest(data, metric, k)
        layers = [
            level.thinned(draw_share(data.frame, 0.25**depth, seed, _PURPOSE).rest(), 0.75)
            for depth, level in enumerate(levels[:-1], start=1)
        ]
        each = 2 * k // (3 * (len(levels) - 1))
        counts = [k - each * (len(levels) - 1), *[each] * (len(levels) - 1)]
        return cls(metric, tuple(zip([*layers, levels[-1]], counts, strict=True)))

    @property
    def plain(self) -> bool:
        """Whether they are simply the nearest."""
        return len(self.layers) == 1

    def common(self, batch: Neighbours) -> bool:
        """Whether its targets all have the same neighbours."""
        return False

    def around(self, coords: Floats, apart: bool = False) -> Iterator[Neighbours]:
        """Batches that answer each target once. The first neighbour is the nearest."""
        if self.plain:
            yield from nearest(self.layers[0][0], self.metric, coords, self.layers[0][1], apart=apart)
        elif len(coords):
            most = 4 * BATCH_ENTRIES // sum(k for _, k in self.layers)
            for rows in compact_parts(coords, self.metric, most):
                yield self._merged(coords[rows], rows, apart)

    def _merged(self, coords: Floats, rows: Ints, apart: bool) -> Neighbours:
        shape = len(coords), sum(k for _, k in self.layers)
        index, lags = np.empty(shape, np.int32), np.empty(shape)
        pools, start, column = [], 0, 0
        for data, k in self.layers:
            seen = None
            for batch in nearest(data, self.metric, coords, k, apart=apart):
                if batch.pool is not seen:
                    start, seen = start + (0 if seen is None else len(seen)), batch.pool
                    pools.append(seen)
                absent = batch.index < 0
                index[batch.rows, column : column + k] = np.where(absent, -1, batch.index + start)
                lags[batch.rows, column : column + k] = np.where(absent, np.inf, batch.lags)
            start, column = start + len(pools[-1]), column + k
        each, first = np.arange(len(coords)), lags.argmin(axis=1)
        for table in (index, lags):
            table[each, first], table[:, 0] = table[:, 0].copy(), table[each, first]
        return Neighbours(rows, concatenate(pools), index, lags)


def compact_parts(coords: Floats, metric: Metric, most: int) -> list[Ints]:
    """The rows in parts of at most `most` that each lie close together."""
    if len(coords) <= most:
        return [np.arange(len(coords))]
    halves = halo.halves(coords, metric, Window.around(coords, metric.period))
    return [rows[part] for rows in halves for part in compact_parts(coords[rows], metric, most)]


def as_numbers(coords: Floats) -> NDArray[np.complex128]:
    """One complex number for each location, to sort and compare."""
    return np.ascontiguousarray(coords + 0.0).view(np.complex128).ravel()


def distinct(coords: Floats) -> tuple[Ints, Ints]:
    """One row for each location, and which of those each row is."""
    _, kept, rows = np.unique(as_numbers(coords), return_index=True, return_inverse=True)
    return kept, rows
