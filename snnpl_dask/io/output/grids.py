"""Results on a grid or a cube. Tasks write a Zarr store, which is the output or is streamed into it."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.grid import Cells, GridLayout
from snnpl_dask.io.loading.targets import Targets
from snnpl_dask.io.output.labels import STACKED, Labels
from snnpl_dask.io.raster.blocks import CachedCells
from snnpl_dask.io.raster.georeference import GRID_MAPPING, grid_axes
from snnpl_dask.io.raster.steps import CubeBlocks
from snnpl_dask.io.source.dates import text_of
from snnpl_dask.io.storage.moving import ROOT_METADATA
from snnpl_dask.io.storage.workspace import Build, Put
from snnpl_dask.io.store.chunks import (
    ABSENT,
    GridChunks,
    chunk_name,
    chunk_position,
    filled_blocks,
    write_chunk,
)
from snnpl_dask.io.store.points import FOLDER
from snnpl_dask.numerics.arrays import Floats, Ints

TileWork = Callable[[int], tuple[Ints, Floats, Counter[str]]]

_TABLE_ROWS = 2**20


def write_grid(
    build: Build,
    targets: Targets,
    names: Sequence[str],
    work: TileWork,
    kind: str,
    stage: str | None,
    labels: Labels,
) -> Counter[str]:
    layout: Any = targets.layout
    task = partial(_write_tile, layout, names, labels, work)
    records, _ = build.workspace.map_each("tile", task, range(layout.tile_count), stage)
    if kind in ("zarr", "netcdf"):
        _describe(build, targets, layout, names, labels)
    if kind == "zarr":
        build.publish_folder(FOLDER)
    elif kind == "netcdf":
        from snnpl_dask.io.output.netcdf import zarr_to_netcdf

        zarr_to_netcdf(build, build.workspace.at(FOLDER))
    else:
        build.workspace.put(f"{FOLDER}/{ROOT_METADATA}", b"{}")
        _stream(build, targets, layout, _bands(build, layout, names, labels.dtype, records), kind, labels)
    return sum((Counter(record["counts"]) for record in records), Counter())


def _write_tile(
    layout: GridLayout | CubeLayout, names: Sequence[str], labels: Labels, work: TileWork, put: Put, tile: int
) -> dict[str, Any]:
    ids, table, counts = work(tile)
    if not len(ids):
        return {"digests": [ABSENT] * len(names), "counts": counts}
    position, digests = chunk_position(layout.block(tile), layout.chunk_shape), []
    blocks = filled_blocks(layout, tile, ids, table.T, labels.dtype)
    for at, (name, block) in enumerate(zip(names, blocks, strict=True)):
        chunk = chunk_name(name, *position) if labels.along is None else chunk_name(STACKED, at, *position)
        digests.append(write_chunk(put, f"{FOLDER}/{chunk}", block, block.shape))
    return {"digests": digests, "counts": counts}


def _describe(
    build: Build, targets: Targets, layout: GridLayout | CubeLayout, names: Sequence[str], labels: Labels
) -> None:
    """Write the coordinates and the metadata round the chunks."""
    import xarray as xr

    from snnpl_dask.io.output.cf import finished, variable_names, with_crs
    from snnpl_dask.io.output.dataset import scalar_coordinates
    from snnpl_dask.io.output.times import time_coordinates
    from snnpl_dask.io.store.metadata import Metadata

    axes, coords = targets.axes or grid_axes(layout.grid, targets.crs), dict[Any, Any]()
    dims = ["y", "x"] if axes is None else [axes.y.name, axes.x.name]
    shape, chunks = list(layout.shape), list(layout.chunk_shape)
    for axis in () if axes is None else (axes.y, axes.x):
        coords[axis.name] = axis.name, axis.values, dict(axis.attrs)
    results = {name: labels.of(name) for name in names}
    if targets.time_axis is not None:
        coords |= time_coordinates(targets.time_axis.axis).variables
        dims = [*variable_names([targets.time_axis.axis.name]), *dims]
    if labels.along is not None:
        coords[labels.along] = np.arange(1, len(names) + 1)
        dims, shape, chunks = [labels.along, *dims], [len(names), *shape], [1, *chunks]
        results = {STACKED: labels.of(names[0])}
    coords |= scalar_coordinates(labels, [*names, *dims, *coords, GRID_MAPPING]).variables
    blank = np.broadcast_to(np.nan, shape)  # it takes no memory
    dataset = xr.Dataset({name: (dims, blank, attrs) for name, attrs in results.items()}, coords)
    dataset = finished(with_crs(dataset, targets.crs, layout.grid, dims[:-3:-1]), labels)
    metadata = Metadata(build.workspace.put, FOLDER)
    metadata.add(dataset.drop_vars(results).reset_coords())
    scalars = " ".join(str(name) for name in dataset.coords if name not in dims)
    for name in results:
        attrs = dataset[name].attrs | {"coordinates": scalars}
        metadata.declare(name, dict(zip(dims, shape, strict=True)), tuple(chunks), labels.dtype, attrs)
    metadata.write(dataset.attrs)


Bands = Mapping[str, Sequence[Cells]]  # each result, by step


def _bands(
    build: Build, layout: GridLayout | CubeLayout, names: Sequence[str], dtype: str, records: list[Any]
) -> Bands:
    store, bands = build.workspace.at(FOLDER), {}
    for name, digests in zip(names, np.array([record["digests"] for record in records]).T, strict=True):
        load = GridChunks(store, name, dtype, layout.chunk_shape, layout.by_chunk(digests))
        if isinstance(layout, CubeLayout):
            bands[name] = CubeBlocks(load, layout.shape, layout.chunk_shape).steps
        else:
            bands[name] = (CachedCells(load, layout.shape, layout.tile_shape),)
    return bands


def _dates(targets: Targets) -> list[str]:
    axis = targets.time_axis
    return [] if axis is None else [text_of(time, axis.clock) for time in axis.times.tolist()]


def _stream(
    build: Build, targets: Targets, layout: GridLayout | CubeLayout, bands: Bands, kind: str, labels: Labels
) -> None:
    if kind == "geotiff":
        from snnpl_dask.io.output.geotiff import write_geotiff

        # GDAL shows a labelled array north up, whichever way its axis runs.
        flip = targets.axes is not None and layout.grid.transform[4] > 0
        named = {
            f"{name} {date}".strip(): (name, cells)
            for name, steps in bands.items()
            for date, cells in zip(_dates(targets) or [""], steps, strict=True)
        }
        labels = replace(labels, variables={band: labels.of(name) for band, (name, _) in named.items()})
        with build.file() as path:
            write_geotiff(
                path, layout.grid, targets.crs, {band: each[1] for band, each in named.items()}, flip, labels
            )
    elif kind == "geopackage":
        from snnpl_dask.io.output.geopackage import write_geopackage

        parts = (
            (table, np.column_stack(table.columns[:2])) for table in _as_rows(targets, layout, bands, kind)
        )
        write_geopackage(build, parts, targets.crs, labels)
    else:
        from snnpl_dask.io.output.tables import write_table

        write_table(build, _as_rows(targets, layout, bands, kind), kind)


def _as_rows(targets: Targets, layout: GridLayout | CubeLayout, bands: Bands, kind: str) -> Iterator[Any]:
    import pyarrow as pa

    from snnpl_dask.io.output.times import time_column

    height, width = layout.grid.shape
    x_name, y_name = ("lon", "lat") if targets.geographic else ("x", "y")
    step = max(1, _TABLE_ROWS // (width * len(bands)))
    axis = targets.time_axis
    dates = [] if axis is None else time_column(axis.times, axis.clock, kind)
    for number, top in itertools.product(range(len(dates) or 1), range(0, height, step)):
        rows, columns = slice(top, min(top + step, height)), slice(0, width)
        x, y = layout.grid.centres(*np.mgrid[rows, columns]).reshape(-1, 2).T
        values = {
            name: pa.array(steps[number].read(rows, columns).ravel(), from_pandas=True)
            for name, steps in bands.items()
        }
        time = {targets.clock.name: pa.repeat(dates[number], len(x))} if targets.clock else {}
        yield pa.table({x_name: x, y_name: y, **time, **values})
