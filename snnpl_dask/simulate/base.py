"""What every simulator offers."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

from snnpl_dask.tiles.jit import Floats
from snnpl_dask.tiles.points import Points


class Plan(Protocol):
    def draw(self, first: int, count: int) -> Floats:
        """(points, count) values of the realisations from `first` on. The variance is 1, nugget included."""


class Simulator(ABC):
    """Made once, on the driver, for one data set and seed. It pickles."""

    name: ClassVar[str]

    @abstractmethod
    def plan(self, points: Points) -> Plan:
        """The work that all realisations share, for any of the data's points. They may repeat."""
