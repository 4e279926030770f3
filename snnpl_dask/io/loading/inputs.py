"""Any input as a raster or as a cloud of points. Each reader is imported only when its kind turns up."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions, names_file
from snnpl_dask.io.source.rows import Cloud
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.formats import Found, identify
from snnpl_dask.wording import opt

if TYPE_CHECKING:
    from snnpl_dask.io.table.table import Table


def is_address(input: Any) -> bool:
    return isinstance(input, str | os.PathLike)


def read_input(input: Any, options: ReadOptions) -> Raster | Cloud:
    """Read the whole of one layer of an input, as a raster or a cloud of points.

    Of the covariates, only a table's own columns are read; a raster is not yet cropped.
    """
    opened, options = open_rows(input, options)
    if isinstance(opened, Raster | Cloud):
        return opened
    from snnpl_dask.io.table.columns import find_column
    from snnpl_dask.io.table.observations import read_table

    columns = [name for name in options.covariate if find_column(opened, name) or not names_file(name)]
    return read_table(opened, options, columns)


def open_rows(input: Any, options: ReadOptions) -> "tuple[Raster | Cloud | Table, ReadOptions]":
    """Open an input, with a table as one row for each observation. Also returns the options that read it."""
    stations = None if options.stations is None else _open_stations(options.stations)
    opened = open_input(input, options, headings=() if stations is None else stations[0].names)
    if isinstance(opened, Raster | Cloud):
        options.refuse(["stations"], "an input that is not a table")
        return opened, options
    return _one_row_each(opened, options, stations)


def _one_row_each(
    table: "Table", options: ReadOptions, stations: "tuple[Table, str | None] | None"
) -> "tuple[Table, ReadOptions]":
    """Reshape a table to have a place, a time and a value in each row. Also returns the options that read it."""
    from snnpl_dask.io.table.columns import find_column
    from snnpl_dask.io.table.date_parts import time_names, with_one_date
    from snnpl_dask.io.table.heights import with_heights
    from snnpl_dask.io.table.stations import with_stations
    from snnpl_dask.io.table.wide import by_date

    table = by_date(table, options.time, options.value)
    if stations is not None:
        named = [*time_names(table, options.time), *filter(None, [options.value]), *options.layers]
        used = {find_column(table, name) or name for name in named}
        table = with_stations(table, *stations, options.value, used)
    table, time = with_one_date(table, options.time)
    return with_heights(table) if options.x is None else table, replace(options, time=time)


def _open_stations(entry: str) -> "tuple[Table, str | None]":
    """Open the table of stations. After a # the entry may name its identifier, or else a sheet or a layer."""
    source, choice = (
        (entry.array, None) if isinstance(entry, ArrayLayer) else files.split_layer(files.locate(entry))
    )
    opened = None
    if choice is not None:
        with suppress(InputError):
            opened, choice = open_input(source, ReadOptions(variable=choice)), None
    opened = opened or open_input(source, ReadOptions(), any_layer=True)
    if isinstance(opened, Raster | Cloud):
        raise InputError(
            f"{opt('stations')} takes a table with a row for each station, not a raster or a store."
        )
    return opened, choice


def open_input(
    input: Any, options: ReadOptions, any_layer: bool = False, headings: Sequence[str] = ()
) -> "Raster | Cloud | Table":
    """Open the raster, the points or the table's header that an input holds.

    With `any_layer` only the grid matters, so among several variables or steps the first will do. `headings` are
    further names by which a table's header may be known.
    """
    if is_address(input):
        return _open_file(identify(files.locate(input)), options, any_layer, headings)
    if hasattr(input, "dims") and hasattr(input, "coords"):
        from snnpl_dask.io.raster.labelled import read_labelled

        return read_labelled(input, options, any_layer)
    if hasattr(input, "columns"):
        from snnpl_dask.io.table.frames import read_frame

        options.refuse(["variable"], f"a frame, whose column is chosen with {opt('value')}")
        return read_frame(input)
    raise InputError(
        f"Cannot read a {type(input).__name__}. Give a path, an xarray object or a data frame; "
        "for bare arrays use from_arrays(coords, values)."
    )


def _open_file(
    found: Found, options: ReadOptions, any_layer: bool, headings: Sequence[str] = ()
) -> "Raster | Cloud | Table":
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
    wanted = [name for name in (options.x, options.y, options.value) if name]
    if options.stations is not None:
        wanted += [*headings, *(options.time or "").split(",")]
    return _open_table(found, options, wanted)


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

        return read_excel(found.address, options.variable, wanted, options.stations is None)
    options.refuse(["variable"], f"a table, whose column is chosen with {opt('value')}")
    if found.kind == "las":
        from snnpl_dask.io.table.las import read_las

        return read_las(label, found.address, found.member, bool(options.select))
    if found.kind == "parquet":
        from snnpl_dask.io.table.parquet import read_parquet

        return read_parquet(label, found.parts)
    from snnpl_dask.io.table.text import TextFile, read_text

    return read_text(
        TextFile(label, found.address, found.member, files.stamp(found.address)),
        wanted,
        options.stations is None,
    )
