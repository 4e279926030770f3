"""The results of a prediction, opened again from its file."""

from dataclasses import replace

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.slices import Clock
from snnpl_dask.io.loading.opening import as_data
from snnpl_dask.io.loading.stack import result_cubes
from snnpl_dask.io.output.cf import variable_names
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage.formats import identify
from snnpl_dask.io.tiling import tile_raster
from snnpl_dask.observations.of_model import as_table, coordinate_columns
from snnpl_dask.settings.predicting import PredictOptions

_MOST_MAPS = 8


def result_layers(address: str, names: list[str]) -> list[ReadOptions] | None:
    """The options that read each result from a map's file; None if the file is a table."""
    kind = identify(address).kind
    if kind == "raster":
        return [ReadOptions(band=band) for band in range(1, len(names) + 1)]
    return [ReadOptions(variable=name) for name in names] if kind in ("zarr", "netcdf") else None


def open_predicted(
    address: str, options: PredictOptions, read: ReadOptions, clock: Clock | None = None
) -> dict[str, Data]:
    """Open each result of a prediction as data, by name.

    `read` says how the input was read, whose columns a table of targets may share.
    """
    names = options.names[:_MOST_MAPS]
    if clock is not None and identify(address).kind == "raster":
        cubes = result_cubes(address, names, clock)
        return {
            name: Data.scan(tile_raster(cube, ReadOptions())) for name, cube in zip(names, cubes, strict=True)
        }
    if (layers := result_layers(address, names)) is None:
        columns: dict[str, str | None] = {"x": None, "y": None}
        if options.at is not None:
            columns = {"x": options.x, "y": options.y}
            if not (options.x or options.y):
                columns |= coordinate_columns(as_table(address), read.given())
        layers = [ReadOptions(columns["x"], columns["y"], name, options.crs) for name in names]
    if clock is not None:
        order = None if clock.day_first is None else "day-first" if clock.day_first else "month-first"
        time = {"time": options.time or clock.name, "date_order": options.date_order or order}
        if identify(address).kind in ("zarr", "netcdf"):
            time["time"] = variable_names([str(time["time"])])[0]
        layers = [replace(layer, **time) for layer in layers]  # type: ignore[arg-type]
    return {name: as_data(address, layer) for name, layer in zip(names, layers, strict=True)}
