"""Write inputs to a tiled store.

Tasks write the chunks; the metadata comes last, and then the store gets its name.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import GridLayout
from snnpl_dask.data.layout import Layout
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading import opening
from snnpl_dask.io.loading.covariates import choose_covariates, raster_name
from snnpl_dask.io.loading.inputs import is_address, read_input
from snnpl_dask.io.loading.measurement import choose_errors
from snnpl_dask.io.loading.mosaic import combine
from snnpl_dask.io.loading.retile import as_cloud
from snnpl_dask.io.loading.stack import members, read_whole
from snnpl_dask.io.loading.wildcards import spelt_out
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.source.categories import columns_of
from snnpl_dask.io.source.options import ReadOptions, names_file
from snnpl_dask.io.source.packing import fill_warnings
from snnpl_dask.io.source.rows import Cloud
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.workspace import Put, Workspace, building, check_folder_output
from snnpl_dask.io.store.describe import Written, describe
from snnpl_dask.io.store.grids import write_cells
from snnpl_dask.io.store.points import FOLDER, PointArrays
from snnpl_dask.io.store.spill import spill, tile_on_disk
from snnpl_dask.io.tiling import cropped, grid_source, tile_in_memory, tile_raster
from snnpl_dask.wording import not_among, opt


def write_store(inputs: Sequence[Any], output: files.Address, options: ReadOptions) -> dict[str, Any]:
    if not inputs:
        raise InputError("Name at least one input to ingest.")
    if options.time is not None and not isinstance(inputs[0], Data):
        inputs = steps if isinstance(steps := members(list(inputs)), list) else [steps]
    options, notes = spelt_out(inputs[0], options)
    files.refuse_overwrite(output, [*inputs, *options.layers])
    check_folder_output(output)
    opened = len(inputs) == 1 and isinstance(inputs[0], Data)
    layer = None if opened else _read(inputs, options)
    with building(output, _key(inputs, options)) as build:
        if layer is None:
            written = _write_data(build.workspace, opening.narrow(inputs[0], options), options)
        else:
            written = _write_layer(build.workspace, layer, inputs[0], options)
        n = sum(record["count"] for record in written.records) - written.merged_later
        if not n:
            raise opening.NoObservations(written.source, options.bbox is not None)
        describe(build.workspace, written, options)
        build.publish_folder(FOLDER)
    extremes = np.array([record["extremes"] for record in written.records if record["count"]])
    fills = fill_warnings(extremes.min(), extremes.max(), *written.source.scale_offset)
    fills = not_among(fills, written.source.warnings)
    return {
        "store": files.public_address(output),
        "n": n,
        "tiles": len(written.records),
        "resumed": written.resumed,
        "crs": written.source.crs,
        "warnings": list(dict.fromkeys([*written.source.warnings, *written.notes, *notes, *fills])),
    }


def _read(inputs: Sequence[Any], options: ReadOptions) -> Raster | Cloud:
    if options.time is not None:
        return read_whole(list(inputs), options)
    if options.secondary is not None and len(inputs) > 1 and not names_file(options.secondary):
        raise InputError(
            f"With several inputs, {opt('secondary')} must be one file. "
            "Ingest that variable first, and name its store."
        )
    return combine([read_input(input, options) for input in inputs], options)


def _key(inputs: Sequence[Any], options: ReadOptions) -> list[Any] | None:
    if options.holds_arrays or not all(map(is_address, inputs)):
        return None
    rasters = [entry for entry in options.layers if files.exists(files.split_layer(entry)[0])]
    stamps = [files.stamp(address) for address in files.files_behind([*inputs, *rasters])]
    return [list(map(files.public_address, inputs)), stamps, options.given()]


def _write_layer(workspace: Workspace, layer: Raster | Cloud, input: Any, options: ReadOptions) -> Written:
    if isinstance(layer, Cloud):
        layer = replace(layer, source=replace(layer.source, mesh=None))
    # Points store whatever has no address, and their errors.
    whole = isinstance(layer, Cloud) and (
        options.holds_arrays or options.error not in (None, layer.source.error)
    )
    if options.sample is not None or whole:
        if isinstance(layer, Raster):
            source = tile_raster(layer, options)
        else:
            scratch = workspace.at("whole")
            source = tile_in_memory(layer, options.tile_size) or tile_on_disk(
                layer, options.tile_size, True, scratch
            )
        return _write_data(workspace, opening.scan(source, options, input=input), options)
    facts = layer.source if isinstance(layer, Cloud) else grid_source(layer, None)
    covariates = choose_covariates(facts, opening.covariate_entries(facts, options), input)
    if covariates.arrays:
        raise _not_recorded()
    declared = {*facts.class_rasters, *options.categorical, *map(raster_name, options.categorical)}
    classes = tuple(name for name in covariates.rasters if name in declared)
    opening.check_categorical(options, [*facts.categories, *classes])
    errors = choose_errors(facts, options, input)
    if errors is not None and errors.recipe is None:
        raise _not_recorded()
    written = (
        _write_raster(workspace, layer, options)
        if isinstance(layer, Raster)
        else _write_cloud(workspace, layer, options)
    )
    source = replace(written.source, covariate_rasters=covariates.rasters, class_rasters=classes)
    if options.secondary is not None:
        source = replace(source, secondary_origin=_secondary_origin(input, options))
    if errors is not None:
        source = replace(source, error=errors.name, error_raster=errors.recipe)
    return replace(written, source=source)


def _secondary_origin(input: Any, options: ReadOptions) -> dict[str, Any]:
    from snnpl_dask.io.loading.secondary import origin_of, secondary_input

    if (origin := origin_of(*secondary_input(input, options))) is None:
        raise _not_recorded()
    return origin


def _not_recorded() -> InputError:
    return InputError(
        "A store records a raster of covariates or errors, or a second variable, by its address. Save it as a file."
    )


def _write_raster(workspace: Workspace, raster: Raster, options: ReadOptions) -> Written:
    part = cropped(raster, options)
    merged = tile_raster(raster, options)
    if part is None:
        raise opening.NoObservations(merged, True)
    source: Any = grid_source(part, options.tile_size)
    records, resumed = write_cells(workspace, source.layout, source.float_type, source.striped)
    return Written(
        source, records, resumed, None, merged.repeats.count - source.repeats.count, merged.warnings
    )


def _write_cloud(workspace: Workspace, cloud: Cloud, options: ReadOptions) -> Written:
    source = tile_in_memory(cloud, options.tile_size)
    if source is None:
        spilled = spill(cloud, workspace, options.tile_size)
        return Written(spilled.source, spilled.records, spilled.resumed, spilled.arrays)
    layout: Any = source.layout
    arrays = PointArrays.of(source, max(1, int(layout.counts.max())))
    # The number of tiles can depend on the machine, so it is part of the step's name.
    step, task = f"tile-of-{layout.tile_count}", partial(_write_tile, layout, arrays)
    records, done = workspace.map_each(step, task, range(layout.tile_count), "Writing tiles")
    return Written(source, records, len(done), arrays)


def _write_tile(layout: Layout, arrays: PointArrays, put: Put, tile: int) -> dict[str, Any]:
    return arrays.write(put, tile, layout.read(tile))


def _write_data(workspace: Workspace, data: Data, options: ReadOptions) -> Written:
    cloud = as_cloud(data)
    layout = data.source.layout
    if data.source.secondary is not None and cloud.source.secondary_origin is None:
        raise _not_recorded()
    if not isinstance(layout, GridLayout | CubeLayout):
        return _write_cloud(workspace, cloud, options)
    source = replace(cloud.source, layout=layout, covariate_names=(), attribute_names=())
    source = replace(source, categories={}, class_rasters=tuple(source.categories))
    if set(columns_of(data.source)) - set(source.covariate_rasters) or (
        source.error is not None and source.error_raster is None
    ):
        raise _not_recorded()
    return Written(source, *write_cells(workspace, layout, source.float_type, source.striped, data))
