"""A store as a raster, or as points that are in tiles already."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.grid import Cells, EveryCell, Grid, GridLayout
from snnpl_dask.data.points import Points
from snnpl_dask.data.slices import Clock
from snnpl_dask.io.raster.blocks import Block, CachedCells
from snnpl_dask.io.raster.raster import Axes, Axis, Raster, TimeAxis
from snnpl_dask.io.raster.steps import CubeBlocks
from snnpl_dask.io.source.categories import expanded
from snnpl_dask.io.source.crs import Reference, reference_of, settle_reference
from snnpl_dask.io.source.facts import InputSource, NoCrsWarning, Repeats
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.packing import is_fill
from snnpl_dask.io.source.rows import NO_POINTS, Cleaner, Cloud, Tally
from snnpl_dask.io.storage import files
from snnpl_dask.io.store.chunks import GridChunks, chunk_name, read_chunk
from snnpl_dask.io.store.manifest import Manifest, read_manifest
from snnpl_dask.io.store.points import PointArrays, StoredPoints

_LAYER_OPTIONS = ("x", "y", "value", "band", "variable", "select", "index", "time", "date_order")


def read_store(address: str, options: ReadOptions) -> Raster | Cloud:
    """Open a store. Options that the ingest was given may be given again, and change nothing."""
    manifest = read_manifest(address)
    done = {name: manifest.options.get(name) for name in (*_LAYER_OPTIONS, "crs", "nodata", "tile_size")}
    given = {name: value for name, value in options.given().items() if value != done.get(name)}
    for name in ("variable", "value"):
        if given.get(name) in ("value", manifest.name):
            del given[name]
    if manifest.clock and given.get("time") == manifest.clock["name"]:
        del given["time"]
    options = ReadOptions(**given)
    options.refuse(_LAYER_OPTIONS, "a store, which holds the one layer that was ingested")
    reference = Reference(manifest.crs, manifest.geographic, manifest.coordinate_unit)
    if manifest.geographic:
        reference = replace(reference, radius=reference_of(manifest.crs).radius)
    warnings = manifest.warnings
    if options.crs is not None:
        reference, replaced = settle_reference(manifest.crs, options.crs)
        warnings = [warning for warning in warnings if not isinstance(warning, NoCrsWarning)] + replaced
    facts = {
        "name": manifest.name,
        "value_unit": manifest.value_unit,
        "scale_offset": tuple(manifest.scale_offset),
        "covariate_rasters": manifest.covariate_rasters,
        "long_name": manifest.labels.get("long_name"),
        "meaning": manifest.labels.get("meaning", {}),
        "scalars": {name: tuple(scalar) for name, scalar in manifest.labels.get("scalars", {}).items()},
        "class_rasters": tuple(manifest.class_rasters),
        "error": manifest.error,
        "error_raster": manifest.error_raster,
        "secondary_origin": manifest.secondary,
        "repeats": Repeats(*manifest.repeats) if options.bbox is None else Repeats(),
        "warnings": tuple(warnings),
    }
    return (_grid if manifest.layout == "grid" else _points)(address, manifest, reference, options, facts)


def _grid(address: str, manifest: Manifest, reference: Reference, options: ReadOptions, facts: Any) -> Raster:
    geometry = manifest.geometry
    grid, chunk_shape = (
        Grid(tuple(geometry["shape"]), tuple(geometry["transform"])),
        tuple(geometry["chunks"]),
    )
    digests, time = np.array(manifest.digests, np.int64), geometry.get("time")
    layout: Any = GridLayout(grid, EveryCell(), chunk_shape)
    if time is not None:
        layout = CubeLayout(grid, [EveryCell()], np.array(time["times"]), chunk_shape, time["period"])
    load: Any = GridChunks(address, "value", geometry["dtype"], layout.chunk_shape, layout.by_chunk(digests))
    if options.nodata is not None:
        load = _WithoutFill(load, _physical(options.nodata, manifest))
    axes = None
    if geometry["axes"]:
        y, x = (_axis(address, axis, size) for axis, size in zip(geometry["axes"], grid.shape, strict=True))
        axes = Axes(y, x, geometry["x_first"])
    cells: Cells = CachedCells(load, grid.shape, chunk_shape, quick=not files.is_url(address))
    if time is not None and manifest.clock is not None:
        steps = CubeBlocks(load, layout.shape, layout.chunk_shape).steps
        axis = TimeAxis(Clock(**manifest.clock), layout.times, _axis(address, time, len(steps)))
        cells, facts = steps[0], facts | {"time": axis, "steps": steps, "period": layout.period}
    return Raster(
        grid, cells, reference, np.dtype(geometry["dtype"]), axes=axes, tiled_as=chunk_shape, **facts
    )


def _physical(nodata: float, manifest: Manifest) -> float:
    return nodata * manifest.scale_offset[0] + manifest.scale_offset[1]


def _axis(address: str, axis: dict[str, Any], size: int) -> Axis:
    values = read_chunk(address, chunk_name(axis["name"], 0), axis["digest"], axis["dtype"], (size,))
    name, ends = axis.get("bounds", (None, None))
    return Axis(axis["name"], values, axis["attrs"], name and Axis(name, np.array(ends), {}))


@dataclass(frozen=True)
class _WithoutFill:
    load: GridChunks
    fill: float

    def __call__(self, *window: slice) -> Block:
        block = self.load(*window)
        return np.where(is_fill(block, self.fill), np.nan, block)


def _points(
    address: str, manifest: Manifest, reference: Reference, options: ReadOptions, facts: Any
) -> Cloud:
    source = InputSource(
        NO_POINTS,
        **asdict(reference),
        covariate_names=tuple(manifest.covariate_names),
        attribute_names=tuple(manifest.attribute_names),
        clock=Clock(**manifest.clock) if manifest.clock else None,
        detection_limit=manifest.detection_limit,
        categories={column: tuple(levels) for column, levels in manifest.categories.items()},
        **facts,
    )
    arrays = PointArrays.of(source, manifest.geometry["slots"])
    layout = StoredPoints(address, arrays, np.array(manifest.counts), np.array(manifest.digests, np.int64))
    nodata = None if options.nodata is None else _physical(options.nodata, manifest)
    indicators = map(source.covariate_names.index, expanded(source.categories, source.categories))
    cleaner = Cleaner(reference.geographic, nodata, options.window(reference.geographic))
    rows = _StoreRows(layout, cleaner, tuple(indicators))
    unchanged = options.crs is None and nodata is None and options.tile_size is None
    return Cloud(rows, replace(source, layout=layout) if unchanged else source, in_files=True)


@dataclass(frozen=True, eq=False)
class _StoreRows:
    layout: StoredPoints
    cleaner: Cleaner
    indicators: tuple[int, ...]

    @property
    def piece_count(self) -> int:
        return math.ceil(self.layout.tile_count / 8)

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        for tile in range(8 * piece, min(8 * piece + 8, self.layout.tile_count)):
            yield self.cleaner(self.layout.read(tile), lambda _: "the store", indicators=self.indicators)
