"""Any input as a raster or as a cloud of points. Each reader is imported only when its kind turns up."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.source.options import ReadOptions, names_file
from snnpl_dask.io.source.rows import Cloud
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.formats import Found, identify

if TYPE_CHECKING:
    from snnpl_dask.io.table.table import Table


def is_address(input: Any) -> bool:
    return isinstance(input, str | os.PathLike)


def read_input(input: Any, options: ReadOptions) -> Raster | Cloud:
    """The whole layer.

    Of the covariates, only a table's own columns are read; a raster is not yet cropped.
    """
    opened = open_input(input, options)
    if isinstance(opened, Raster | Cloud):
        return opened
    from snnpl_dask.io.table.columns import find_column
    from snnpl_dask.io.table.observations import read_table

    columns = [name for name in options.covariate if find_column(opened, name) or not names_file(name)]
    return read_table(opened, options, columns)


def open_input(input: Any, options: ReadOptions, any_layer: bool = False) -> "Raster | Cloud | Table":
    """With `any_layer` only the grid matters, so among several variables or steps the first will do."""
    if is_address(input):
        return _open_file(identify(files.locate(input)), options, any_layer)
    if hasattr(input, "dims") and hasattr(input, "coords"):
        from snnpl_dask.io.raster.labelled import read_labelled

        return read_labelled(input, options, any_layer)
    if hasattr(input, "columns"):
        from snnpl_dask.io.table.frames import read_frame

        options.refuse(["variable"], "a frame, whose column is chosen with --value")
        return read_frame(input)
    raise InputError(
        f"Cannot read a {type(input).__name__}. Give a path, an xarray object or a data frame; "
        "for bare arrays use from_arrays(coords, values)."
    )


def _open_file(found: Found, options: ReadOptions, any_layer: bool) -> "Raster | Cloud | Table":
    if found.kind == "store":
        from snnpl_dask.io.store.reader import read_store

        return read_store(found.address, options)
    if found.kind in ("netcdf", "zarr"):
        from snnpl_dask.io.raster.labelled import read_labelled_file

        return read_labelled_file(found, options, any_layer)
    if found.kind == "vector":
        return _open_vector(found, options)
    if found.kind == "grib":
        from snnpl_dask.io.raster.grib import read_grib

        return read_grib(found.address, options, found.member)
    if found.kind in ("raster", "unknown"):
        from snnpl_dask.io.raster.gdal import IsGrib, read_gdal
        from snnpl_dask.io.raster.handles import UnknownFormat

        try:
            if found.kind == "raster" or not (options.x or options.y or options.value):
                return read_gdal(found.address, options, found.member)
        except IsGrib:
            return _open_file(replace(found, kind="grib"), options, any_layer)
        except UnknownFormat:
            if found.kind == "raster" and files.suffix(found.address) != ".asc":
                raise
    return _open_table(found, options, [name for name in (options.x, options.y, options.value) if name])


def _open_vector(found: Found, options: ReadOptions) -> "Raster | Table":
    from snnpl_dask.io.table.vector import NoLayer, read_vector

    try:
        return read_vector(found.address, found.member, options.variable)
    except NoLayer as error:
        from snnpl_dask.io.raster.gdal import read_gdal

        try:
            return read_gdal(found.address, replace(options, x=None, y=None, value=None), found.member)
        except InputError:
            raise error from None


def _open_table(found: Found, options: ReadOptions, wanted: Sequence[str]) -> "Table":
    label = files.public_address(found.address) + (f"/{found.member}" if found.member else "")
    if found.kind == "excel":
        from snnpl_dask.io.table.excel import read_excel

        return read_excel(found.address, options.variable, wanted)
    options.refuse(["variable"], "a table, whose column is chosen with --value")
    if found.kind == "parquet":
        from snnpl_dask.io.table.parquet import read_parquet

        return read_parquet(label, found.parts)
    from snnpl_dask.io.table.text import TextFile, read_text

    return read_text(TextFile(label, found.address, found.member, files.stamp(found.address)), wanted)
