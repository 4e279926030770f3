"""Standard Gaussian fields of any structure, at the places and times of some observations."""

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Source
from snnpl_dask.data.metric import Metric
from snnpl_dask.model.field import Field
from snnpl_dask.simulation.choose import choose_simulator
from snnpl_dask.simulation.space_time import SpaceTime, places_and_times
from snnpl_dask.simulation.values import Drawn, Fields


def fields_at(
    data: Data, field: Field, count: int, metric: Metric, seed: int, simulator: str | None
) -> Drawn:
    """`count` fields that can be drawn at any of the data's observations."""
    if data.source.clock is None:
        return Fields(choose_simulator(data, field, metric, seed, simulator), count)
    layout, times = places_and_times(data.source.layout)
    places = Data.scan(Source(layout, data.crs, data.source.geographic, data.source.coordinate_unit))
    return SpaceTime.of(places, times, field, count, metric, seed, simulator)
