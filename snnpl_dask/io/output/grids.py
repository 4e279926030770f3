"""Results on a grid or a cube. Tasks write a Zarr store, which is the output or is streamed into it."""

import itertools
import warnings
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
from snnpl_dask.io.raster.georeference import GRID_MAPPING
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
    if kind not in ("zarr", "netcdf", "geotiff"):
        labels = replace(labels, dtype="float64")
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
    from snnpl_dask.io.output.dataset import scalar_coordinates
    from snnpl_dask.io.store.metadata import Metadata

    metadata = Metadata(build.workspace.put, FOLDER)
    sizes, _ = metadata.add_grid(layout.grid, targets.axes, targets.crs)
    if targets.time_axis is not None:
        time = targets.time_axis.axis
        metadata.add_vector(time.name, time.values, time.attrs)
        sizes = {time.name: len(time.values), **sizes}
    scalars = scalar_coordinates(labels, [*names, *sizes, GRID_MAPPING])
    attrs = {"grid_mapping": GRID_MAPPING, "coordinates": " ".join(map(str, [GRID_MAPPING, *scalars.coords]))}
    if labels.along is None:
        for name in names:
            metadata.declare(name, sizes, layout.chunk_shape, labels.dtype, attrs | labels.of(name))
    else:
        metadata.add_vector(labels.along, np.arange(1, len(names) + 1), {})
        sizes, chunks = {labels.along: len(names), **sizes}, (1, *layout.chunk_shape)
        metadata.declare(STACKED, sizes, chunks, labels.dtype, attrs | labels.of(names[0]))
    metadata.write(labels.file_attrs)
    if scalars.coords:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata|The data type")
            scalars.reset_coords().assign_attrs(labels.file_attrs).to_zarr(
                build.workspace.at(FOLDER), mode="a"
            )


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

        parts = ((table, np.column_stack(table.columns[:2])) for table in _as_rows(targets, layout, bands))
        write_geopackage(build, parts, targets.crs, labels)
    else:
        from snnpl_dask.io.output.tables import write_table

        write_table(build, _as_rows(targets, layout, bands), kind)


def _as_rows(targets: Targets, layout: GridLayout | CubeLayout, bands: Bands) -> Iterator[Any]:
    import pyarrow as pa

    height, width = layout.grid.shape
    x_name, y_name = ("lon", "lat") if targets.geographic else ("x", "y")
    step = max(1, _TABLE_ROWS // (width * len(bands)))
    dates = _dates(targets)
    for number, top in itertools.product(range(len(dates) or 1), range(0, height, step)):
        rows, columns = slice(top, min(top + step, height)), slice(0, width)
        x, y = layout.grid.centres(*np.mgrid[rows, columns]).reshape(-1, 2).T
        values = {
            name: pa.array(steps[number].read(rows, columns).ravel(), from_pandas=True)
            for name, steps in bands.items()
        }
        time = {targets.clock.name: pa.repeat(dates[number], len(x))} if targets.clock else {}
        yield pa.table({x_name: x, y_name: y, **time, **values})
