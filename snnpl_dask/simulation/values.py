"""From standard Gaussian fields to a model's values, one tile at a time."""

import tempfile
from collections.abc import Iterator
from threading import Lock
from typing import Any

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.model.spatial import Model
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.simulation.base import Simulator
from snnpl_dask.simulation.circulant import Circulant

_BATCH = 16  # realisations drawn side by side
_IN_MEMORY = 2**25  # values of whole fields; more go to a temporary file


class Realisations:
    """Called with points that carry the model's covariates, it gives their (points, count) values."""

    def __init__(self, model: Model, simulator: Simulator, count: int) -> None:
        self.model, self.simulator, self.count = model, simulator, count
        self._lock = Lock()
        self._whole: Floats | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Realisations, (self.model, self.simulator, self.count)

    def __call__(self, points: Points) -> Floats:
        result, mean = np.empty((len(points), self.count)), self.model.mean_at(points)[:, None]
        for first, g in zip(range(0, self.count, _BATCH), self._batches(points), strict=True):
            result[:, first : first + _BATCH] = mean + self.model.field.from_gaussian(g)
        return result

    def _batches(self, points: Points) -> Iterator[Floats]:
        firsts = range(0, self.count, _BATCH)
        if isinstance(self.simulator, Circulant):
            whole = self._whole_fields(self.simulator)
            return (whole[first : first + _BATCH].take(points.ids, axis=1).T for first in firsts)
        plan = self.simulator.plan(points)
        return (plan.draw(first, min(_BATCH, self.count - first)) for first in firsts)

    def _whole_fields(self, simulator: Circulant) -> Floats:
        """Each process draws them for its first tile, so that no field travels."""
        with self._lock:
            if self._whole is None:
                shape = (self.count, simulator.shape[0] * simulator.shape[1])
                whole = np.empty(shape) if shape[0] * shape[1] <= _IN_MEMORY else _on_disk(shape)
                for realisation in range(self.count):
                    whole[realisation] = simulator.field(realisation).ravel()
                self._whole = whole
            return self._whole


def _on_disk(shape: tuple[int, int]) -> Floats:
    with tempfile.TemporaryFile() as file:
        for _ in range(shape[0]):  # writing, unlike mapping, reports a full disk as an error
            file.write(bytes(8 * shape[1]))
        file.flush()
        return np.asarray(np.memmap(file, np.float64, "r+", shape=shape))
