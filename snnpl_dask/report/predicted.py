"""The results of a prediction, opened again from its file."""

from snnpl_dask.analysis.options.predict import PredictOptions
from snnpl_dask.analysis.reading import as_data
from snnpl_dask.analysis.reopening import as_table, coordinate_columns
from snnpl_dask.data.dataset import Data
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage.formats import identify

_MOST_MAPS = 8


def open_predicted(address: str, options: PredictOptions, read: ReadOptions) -> dict[str, Data]:
    """By name. `read` says how the input was read, whose columns a table of targets may share."""
    names, kind = options.names[:_MOST_MAPS], identify(address).kind
    if kind == "raster":
        layers = [ReadOptions(band=band) for band in range(1, len(names) + 1)]
    elif kind in ("zarr", "netcdf"):
        layers = [ReadOptions(variable=name) for name in names]
    else:
        columns: dict[str, str | None] = {"x": None, "y": None}
        if options.at is not None:
            columns = {"x": options.x, "y": options.y}
            if not (options.x or options.y):
                columns |= coordinate_columns(as_table(address), read.given())
        layers = [ReadOptions(columns["x"], columns["y"], name, options.crs) for name in names]
    return {name: as_data(address, layer) for name, layer in zip(names, layers, strict=True)}
