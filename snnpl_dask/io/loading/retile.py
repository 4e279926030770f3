"""Cut points into tiles, in memory or on disk, and cut tiled data again."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import GridLayout, square_tiles
from snnpl_dask.data.partition import MemoryPoints
from snnpl_dask.data.points import Moved, Points
from snnpl_dask.io.source.crs import reprojector
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.io.source.rows import NO_POINTS, Cloud, Tally
from snnpl_dask.io.tiling import tile_in_memory


def tile_cloud(cloud: Cloud, tile_size: int | None, merge: bool = True) -> InputSource:
    source = tile_in_memory(cloud, tile_size, merge)
    if source is not None:
        return source
    from snnpl_dask.io.store.spill import tile_on_disk

    return tile_on_disk(cloud, tile_size, merge)


@dataclass(frozen=True, eq=False)
class _DataRows:
    data: Data

    @property
    def piece_count(self) -> int:
        return self.data.source.layout.tile_count

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        if self.data.summary.counts[piece]:
            yield self.data.read(piece), Tally()


def as_cloud(data: Data) -> Cloud:
    source = InputSource(**{field.name: getattr(data.source, field.name) for field in fields(data.source)})
    in_files = not isinstance(source.layout, MemoryPoints)
    return Cloud(_DataRows(data), replace(source, layout=NO_POINTS), in_files)


def moved(data: Data, crs: str | None, geographic: bool) -> Data:
    """The data in another CRS, cut into tiles there."""
    if not (data.crs and crs) or data.crs == crs:
        return data
    cloud = as_cloud(data.then(Moved(reprojector(data.crs, crs)), crs=crs, geographic=geographic))
    return Data.scan(tile_cloud(replace(cloud, source=replace(cloud.source, axes=None, mesh=None)), None))


def retile(data: Data, tile_size: int) -> Data:
    layout = data.source.layout
    if isinstance(layout, CubeLayout):
        layout = CubeLayout.of(
            layout.grid, layout.steps, layout.times, square_tiles(layout.grid.shape, tile_size), tile_size
        )
    elif isinstance(layout, GridLayout):
        layout = replace(layout, tile_shape=square_tiles(layout.grid.shape, tile_size))
    else:
        return Data.scan(tile_cloud(as_cloud(data), tile_size, merge=False))
    return Data.scan(replace(data.source, layout=layout), data.steps)
