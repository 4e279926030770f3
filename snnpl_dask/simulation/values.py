"""From standard Gaussian fields to a model's values, one tile at a time."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.kriging.parameters import local_parameters
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.simulation.base import Simulator
from snnpl_dask.simulation.circulant import Circulant

_BATCH = 16  # realisations drawn side by side
_BLOCK = 2**18  # values mapped to the data's scale at once
_IN_MEMORY = 2**25  # values of whole fields; more go to a temporary file


def without_nugget(field: Field) -> Field:
    return Field(field.family, {**field.params, "nugget": 0.0})


class Drawn(ABC):
    """Some standard Gaussian fields, of any structure."""

    count: int

    @property
    @abstractmethod
    def name(self) -> str:
        """The name of the simulator."""

    @abstractmethod
    def at(self, points: Points) -> Callable[[int, int], Floats]:
        """A function of `first` and `count`: the (points, count) values of the realisations from `first` on."""

    def batches(self, points: Points, width: int) -> Iterator[tuple[int, Floats]]:
        """All the realisations, at most `width` side by side, each batch with the number of its first."""
        draw = self.at(points)
        for first in range(0, self.count, width):
            yield first, draw(first, min(width, self.count - first))


class Fields(Drawn):
    """`count` fields from one simulator."""

    def __init__(self, simulator: Simulator, count: int) -> None:
        self.simulator, self.count = simulator, count
        self._lock = Lock()
        self._whole: Floats | None = None

    @property
    def name(self) -> str:
        return self.simulator.name

    def __reduce__(self) -> tuple[Any, ...]:
        return Fields, (self.simulator, self.count)

    def at(self, points: Points) -> Callable[[int, int], Floats]:
        if isinstance(self.simulator, Circulant):
            whole = self._whole_fields(self.simulator)
            return lambda first, count: whole[first : first + count].take(points.ids, axis=1).T
        return self.simulator.plan(points).draw

    def batches(self, points: Points, width: int) -> Iterator[tuple[int, Floats]]:
        if self.count <= width and not isinstance(self.simulator, Circulant):
            yield 0, self.simulator.draw(points, self.count)
        else:
            yield from super().batches(points, width)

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


@dataclass(frozen=True, eq=False)
class Realisations:
    """Called with points that carry the model's covariates, it gives their (points, count) values."""

    model: Model
    fields: Drawn
    sd: float = 1.0  # of g
    local: Predictor | None = None  # of a local model, whose variance at each place comes from the data

    def __call__(self, points: Points) -> Floats:
        count, draw = self.fields.count, self.fields.at(points)
        result, sd = np.empty((len(points), count)), np.full((len(points), 1), self.sd)
        if self.local is not None:
            sd *= local_parameters(self.local, points)["sd"][:, None] / np.sqrt(self.model.field.variance)
        for first in range(0, count, _BATCH):
            result[:, first : first + _BATCH] = sd * draw(first, min(_BATCH, count - first))
        for start in range(0, len(points), step := max(_BLOCK // count, 1)):
            rows = slice(start, start + step)
            result[rows] = self.model.values(points.take(rows), result[rows])
        return result


def _on_disk(shape: tuple[int, int]) -> Floats:
    with tempfile.TemporaryFile() as file:
        for _ in range(shape[0]):  # writing, unlike mapping, reports a full disk as an error
            file.write(bytes(8 * shape[1]))
        file.flush()
        return np.asarray(np.memmap(file, np.float64, "r+", shape=shape))
