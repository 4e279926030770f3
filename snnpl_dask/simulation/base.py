"""What every simulator offers."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Floats


class Plan(Protocol):
    def draw(self, first: int, count: int) -> Floats:
        """(points, count) values of the realisations from `first` on. The variance is 1, nugget included."""


class Simulator(ABC):
    """Made once, on the driver, for one data set and seed. It pickles."""

    name: ClassVar[str]

    @abstractmethod
    def plan(self, points: Points) -> Plan:
        """The work that all realisations share, for any of the data's points. They may repeat."""

    def draw(self, points: Points, count: int) -> Floats:
        """The first `count` realisations of the plan, for a caller that wants no more."""
        return self.plan(points).draw(0, count)
