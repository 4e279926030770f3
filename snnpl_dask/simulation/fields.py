"""Standard Gaussian fields of any structure: in space alone, in time, or of two variables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import EveryCell, GridLayout, square_tiles
from snnpl_dask.data.layout import DEFAULT_TILE_SIZE, Layout, Source
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.partition import MemoryPoints, first_alike
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.variables import FIRST, SECOND
from snnpl_dask.model.axes import NO_AXIS, TIME, VARIABLE, Axis
from snnpl_dask.model.field import Field
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.simulation.choose import choose_simulator
from snnpl_dask.simulation.space_time import SpaceTime
from snnpl_dask.simulation.spectral import COMPONENTS
from snnpl_dask.simulation.together import together
from snnpl_dask.simulation.values import Drawn, Fields
from snnpl_dask.simulation.variables import SequentialVariables

NO_KEYS = np.empty(0)


@dataclass(frozen=True, eq=False)
class Domain:
    """Where fields can be drawn: at each of some distinct places, in each of some slices."""

    places: Data
    keys: Floats  # of the slices, rising; none for a single slice

    @classmethod
    def of(cls, data: Data, axis: Axis) -> Self:
        """That of some observations, for a model whose slices lie along this axis."""
        source = data.source
        if axis == VARIABLE:
            return cls(together(data, source.secondary), np.array([SECOND, FIRST]))
        if axis == NO_AXIS:
            return cls(data, NO_KEYS)
        layout, times = places_and_times(source.layout)
        return cls(Data.scan(Source(layout, data.crs, source.geographic, source.coordinate_unit)), times)

    def __or__(self, other: "Domain") -> "Domain":
        return Domain(together(self.places, other.places), np.union1d(self.keys, other.keys))

    def fields(
        self,
        field: Field,
        count: int,
        metric: Metric,
        seed: int,
        simulator: str | None,
        components: int = COMPONENTS,
    ) -> Drawn:
        """`count` independent fields. In a single slice, a model of two variables gives the first."""
        draw = _BY_AXIS[field.family.axis if len(self.keys) else NO_AXIS]
        return draw(self.places, self.keys, field, count, metric, seed, simulator, components)


def _in_one_slice(
    places: Data, _: Floats, field: Field, count: int, metric: Metric, seed: int, name: str | None, waves: int
) -> Drawn:
    spatial = Field(field.family.spatial, field.params)
    return Fields(choose_simulator(places, spatial, metric, seed, name, waves), count)


def _of_variables(
    places: Data, keys: Floats, field: Field, count: int, metric: Metric, seed: int, *_: object
) -> Drawn:
    return Fields(SequentialVariables.of_keys(places, keys, field, field.stretch(metric), seed), count)


_BY_AXIS: dict[Axis, Callable[..., Drawn]] = {
    NO_AXIS: _in_one_slice,
    TIME: SpaceTime.of,
    VARIABLE: _of_variables,
}


def places_and_times(layout: Layout) -> tuple[Layout, Floats]:
    """The distinct places of points in time, and their distinct times."""
    if isinstance(layout, CubeLayout):
        tiles = square_tiles(layout.grid.shape, DEFAULT_TILE_SIZE)
        return GridLayout(layout.grid, EveryCell(), tiles), np.sort(layout.times)
    places, times = zip(*run.map_each(partial(_distinct, layout), range(layout.tile_count)), strict=True)
    return MemoryPoints.partition(concatenate(places)), np.unique(np.concatenate(times))


def _distinct(layout: Layout, tile: int) -> tuple[Points, Floats]:
    points = layout.read(tile)
    times = np.unique(points.keys) if len(points) else np.empty(0)
    return Points.of(points.coords[np.unique(first_alike(points.coords))]), times
