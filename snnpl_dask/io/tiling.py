"""Cut a raster or a cloud of points into tiles."""

import math
import uuid
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.grid import GridLayout
from snnpl_dask.data.layout import DEFAULT_TILE_SIZE, Layout
from snnpl_dask.data.partition import MemoryPoints, Splits
from snnpl_dask.data.points import SIDE, SIZES, Points, concatenate
from snnpl_dask.data.repeats import all_or_none, with_scatter, with_scatter_names
from snnpl_dask.data.window import Window
from snnpl_dask.io.raster.collar import collar_warnings
from snnpl_dask.io.raster.crop import crop
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.raster.sphere import merge_shared_places
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.facts import InputSource, Repeats
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.rows import NO_POINTS, Cloud, Rows, Tally, greatest_limit, with_sides_declared
from snnpl_dask.numerics.arrays import Ints
from snnpl_dask.runtime import progress
from snnpl_dask.runtime.cache import CACHE_BYTES, BlockCache

# More rows than this, from a file, are partitioned on disk.
MEMORY_ROWS = 3_000_000

# Apart from the decoded blocks, which must not push a whole table out.
_REREAD = BlockCache(2 * CACHE_BYTES)


def tile_raster(raster: Raster, options: ReadOptions) -> InputSource:
    part = cropped(raster, options)
    if part is None:
        return InputSource(NO_POINTS, **asdict(raster.reference), warnings=raster.warnings)
    if options.nodata is None:
        part = replace(part, warnings=(*part.warnings, *collar_warnings(part)))
    return grid_source(part.by_step(merge_shared_places) or part, options.tile_size)


def cropped(raster: Raster, options: ReadOptions) -> Raster | None:
    window = options.window(raster.reference.geographic)
    return raster if window is None else raster.by_step(partial(crop, window=window))


def grid_source(part: Raster, tile_size: int | None) -> InputSource:
    size, tile_shape = tile_size or DEFAULT_TILE_SIZE, part.tile_shape(tile_size)
    limits.check_tiles(math.prod(part.grid.shape) * max(len(part.steps), 1) // size)
    layout: Layout = GridLayout(part.grid, part.cells, tile_shape)
    if part.time is not None:
        size = part.period * math.prod(tile_shape) if part.period and not tile_size else size
        layout = CubeLayout.of(part.grid, part.steps, part.time.times, tile_shape, size)
    return InputSource(
        layout,
        **asdict(part.reference),
        name=part.name,
        value_unit=part.value_unit,
        long_name=part.long_name,
        meaning=part.meaning,
        scalars=part.scalars,
        warnings=part.warnings,
        axes=part.axes,
        float_type=part.float_type.name,
        striped=part.striped,
        scale_offset=part.scale_offset,
        repeats=part.repeats,
        covariate_rasters=part.covariate_rasters,
        class_rasters=part.class_rasters,
        error=part.error,
        error_raster=part.error_raster,
        secondary_origin=part.secondary_origin,
        attribute_names=("time",) * (part.time is not None),
        clock=None if part.time is None else part.time.clock,
        time_axis=part.time,
    )


def tile_in_memory(cloud: Cloud, tile_size: int | None, merge: bool = True) -> InputSource | None:
    """Cut a cloud into tiles in memory. None when its rows are in files and too many to hold."""
    gathered = _gather(
        cloud.rows, MEMORY_ROWS if cloud.in_files else math.inf, SIDE in cloud.source.attribute_names
    )
    if gathered is None:
        return None
    points, tally = gathered
    cloud = with_sides_declared(cloud, tally)
    splits = Splits.of_points(points, tile_size)
    layout = _split(points, splits, merge)
    if "repeats" in layout.tiles[0].attributes:
        cloud = with_scatter_declared(cloud)
    repeats = Repeats(len(points) - sum(map(len, layout.tiles)))
    if repeats.count:
        repeats = Repeats(
            repeats.count, points.values.sum() - sum(tile.values.sum() for tile in layout.tiles)
        )
    if cloud.in_files and len(points) > DEFAULT_TILE_SIZE:
        return tiled(cloud, _Reread(cloud.rows, splits, merge, layout.counts, layout), tally, repeats)
    return tiled(cloud, layout, tally, repeats)


def _split(points: Points, splits: Splits, merge: bool) -> MemoryPoints:
    layout = MemoryPoints.split(points, splits, merge)
    if layout.counts.sum() == len(points):
        return layout
    return MemoryPoints(all_or_none(list(map(with_scatter, layout.tiles, splits.divide(points)))))


def with_scatter_declared(cloud: Cloud) -> Cloud:
    names = with_scatter_names(cloud.source.attribute_names)
    return replace(cloud, source=replace(cloud.source, attribute_names=names))


def tiled(cloud: Cloud, layout: Layout, tally: Tally, repeats: Repeats) -> InputSource:
    source = cloud.source
    if repeats.count:
        source = replace(source, warnings=(*source.warnings, *cloud.repeat_hints()))
    mean = "their mean, weighted by precision" if "error" in source.attribute_names else "their mean"
    mean = mean if set(SIZES).isdisjoint(source.attribute_names) else "their total"
    return replace(
        source,
        layout=layout,
        repeats=source.repeats + repeats,
        warnings=(*source.warnings, *tally.warnings, *repeats.merged_to(mean, source.clock is not None)),
        detection_limit=greatest_limit([source.detection_limit, tally.limit]),
    )


def _gather(rows: Rows, most: float, sides: bool) -> tuple[Points, Tally] | None:
    parts, tally, count = [], Tally(), 0
    for piece in range(rows.piece_count):
        first = tally.rows
        for points, counted in rows.read(piece):
            parts.append(replace(points, ids=points.ids + first) if first else points)
            tally, count = tally + counted, count + len(points)
            progress.report("Reading rows", tally.rows)
            if count > most:
                return None
    return concatenate([part.with_sides(sides or tally.own_limits) for part in parts]), tally


@dataclass(frozen=True, eq=False)
class _Reread(Layout):
    """Points held in memory here. A worker is sent none of them: it reads the rows itself, once."""

    rows: Rows
    splits: Splits
    merge: bool
    counts: Ints
    held: MemoryPoints | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reread, (self.rows, self.splits, self.merge, self.counts, None, self.token)

    @property
    def tile_count(self) -> int:
        return self.splits.tile_count

    def read(self, tile: int, window: Window | None = None) -> Points:
        return (self.held or _REREAD.get(self.token, self._load)).read(tile)

    def _load(self) -> MemoryPoints:
        points, _ = _gather(self.rows, math.inf, False) or (concatenate([]), None)
        return _split(points, self.splits, self.merge)
