"""The observations that several searches have found, as one pool."""

from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.partition import first_alike
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.neighbours.search import Neighbours, nearest
from snnpl_dask.numerics.arrays import Floats, Ints


class Found:
    """Collects the results of searches. Each numbers the observations that it uses after those before it."""

    def __init__(self, metric: Metric) -> None:
        self._metric, self._count = metric, 0
        self._parts: list[Points] = []

    def search(self, data: Data, identity: Floats, k: int, **settings: Any) -> tuple[Ints, Floats]:
        """The numbers of each target's k nearest, or -1, and their lags. `settings` are those of `nearest`."""
        index, lags = np.empty((len(identity), k), np.int64), np.empty((len(identity), k))
        for batch in nearest(data, self._metric, identity, k, **settings):
            index[batch.rows], lags[batch.rows] = self.numbered(batch), batch.lags
        return index, lags

    def numbered(self, batch: Neighbours) -> Ints:
        """Number the observations that a batch uses, and give its neighbours by those numbers."""
        used = np.zeros(len(batch.pool) + 1, np.bool_)
        used[batch.index] = True
        rows, numbers = np.flatnonzero(used[:-1]), np.full(len(used), -1)
        numbers[rows] = np.arange(self._count, self._count + len(rows))
        self._parts.append(batch.pool.take(rows))
        self._count += len(rows)
        return numbers[batch.index]

    def identity(self) -> Floats:
        """The identity of each observation that was found, in order of number."""
        return concatenate(self._parts).identity if self._count else np.empty((0, 3))

    def pool(self) -> tuple[Points, Ints]:
        """The distinct observations that were found, and each number's row among them. The number -1 stays."""
        every = concatenate(self._parts)
        first = first_alike(every.identity)
        kept = first == np.arange(len(first))
        return every.take(kept), np.append((np.cumsum(kept) - 1)[first], -1).astype(np.int32)
