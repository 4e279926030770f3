"""The interface between the readers and every later stage: tiled observations and the facts about them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from snnpl_dask.data.points import Points
from snnpl_dask.data.slices import Clock
from snnpl_dask.data.window import Window

DEFAULT_TILE_SIZE = 262_144
EARTH_RADIUS_KM = 6371.0088


class Layout(ABC):
    """Observations cut into spatial tiles. A layout can be pickled, and any thread or worker may read from it.

    Every identity is finite, distinct and in exactly one tile, and every value is finite.
    """

    @property
    @abstractmethod
    def tile_count(self) -> int: ...

    @abstractmethod
    def read(self, tile: int, window: Window | None = None) -> Points:
        """Read one tile. `window` is a hint: what lies outside it may be left out."""


@dataclass(frozen=True)
class Source:
    """A layout, with what its reader learnt about it."""

    layout: Layout
    crs: str | None = None  # "EPSG:4326" where there is such a code, else WKT
    geographic: bool = False  # coordinates are longitude and latitude in degrees
    coordinate_unit: str = "unit"
    name: str = "value"
    value_unit: str | None = None
    covariate_names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    radius: float = EARTH_RADIUS_KM  # of the body that a geographic CRS is of
    attribute_names: tuple[str, ...] = ()  # of `Points.attributes`
    # The greatest among cells such as "<0.5", which are read as their limit.
    detection_limit: float | None = None
    # The levels of each categorical column. All but the first are covariates, named "column=level".
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    error: str | None = None  # the column, variable or raster that gave the attribute "error"
    clock: Clock | None = None  # of the attribute "time"
    secondary: Any = None  # the `Data` of a second variable, in the same CRS

    @property
    def time_name(self) -> str | None:
        return None if self.clock is None else self.clock.name
