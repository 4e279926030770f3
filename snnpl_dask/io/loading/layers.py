"""The layers of a file along one dimension, for an analysis of each."""

from typing import Any

from snnpl_dask.errors import InputError, unknown_name
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.formats import identify


def list_layers(
    input: files.Address, dimension: str, variable: str | None = None
) -> list[tuple[str, dict[str, Any]]]:
    """The label of each layer, and the reading options that choose it. A raster's dimension is "band"."""
    found = identify(files.locate(input))
    if found.kind in ("netcdf", "zarr"):
        from snnpl_dask.io.raster.layers import InFile
        from snnpl_dask.io.raster.selection import label_texts

        with InFile(found.address, found.kind, found.member).open() as dataset:
            if dimension not in dataset.dims:
                raise unknown_name("dimension", dimension, map(str, dataset.dims))
            labels = label_texts(dataset, dimension)
        return [(label, {"index": {dimension: at}}) for at, label in enumerate(labels)]
    if found.kind == "grib":
        from snnpl_dask.io.raster.grib import grib_layers

        return grib_layers(found.address, found.member, dimension, variable)
    if found.kind not in ("raster", "unknown"):
        raise InputError(f"{files.public_address(input)} has no layers: it is a table or a store.")
    if dimension != "band":
        raise unknown_name("dimension", dimension, ["band"])
    from snnpl_dask.io.raster.gdal import band_labels

    return [(label, {"band": number}) for number, label in band_labels(found.address, found.member).items()]
