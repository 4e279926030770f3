"""One field of a GRIB file: through GDAL on the grids that it places rightly, and through ecCodes on others."""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from snnpl_dask.errors import InputError
from snnpl_dask.io.raster import grib_choice, grib_codes
from snnpl_dask.io.raster.gdal import read_band
from snnpl_dask.io.raster.grib_fields import Field, list_fields
from snnpl_dask.io.raster.handles import Place, opened
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.rows import Cloud
from snnpl_dask.io.storage.download import local_copy
from snnpl_dask.wording import opt

_OWN_UNITS = {"GRIB_NORMALIZE_UNITS": "NO"}
_OWN_LONGITUDES = {"GRIB_ADJUST_LONGITUDE_RANGE": "NO"}
_UNIT_NAMES = {"C": "degC", "-": None, "": None}


def read_grib(address: str, options: ReadOptions, member: str | None = None) -> Raster | Cloud:
    options.refuse(
        ("x", "y", "value"), f"a GRIB file, whose field is chosen with {opt('variable')} or {opt('band')}"
    )
    path, label = local_copy(address, member), Place(address, member).label
    fields, cut = list_fields(path, label)
    band, notes = grib_choice.choose_band(path, fields, label, options)
    field, options = fields[band - 1], replace(options, band=None, variable=None, select=None, index=None)
    if cut:
        notes.append(f"{label} is truncated or damaged after band {len(fields):,}.")
    if field.gdal_places_it:
        return _through_gdal(Place(address, member, field.span), field, options, notes)
    return _through_eccodes(path, field, label, options, notes)


def grib_layers(
    address: str, member: str | None, dimension: str, variable: str | None
) -> list[tuple[str, dict[str, Any]]]:
    """The label of each layer along a dimension, and the reading options that choose it."""
    path, label = local_copy(address, member), Place(address, member).label
    fields = list_fields(path, label)[0]
    entries = grib_choice.list_entries(path, fields, label)
    if dimension == "band":
        names = [entry.description or "" for entry in entries]
        distinct = all(names) and len(set(names)) == len(names)
        return [(name if distinct else str(at), {"band": at}) for at, name in enumerate(names, start=1)]
    labels = grib_choice.labels_along(
        grib_choice.of_variable(entries, path, fields, label, variable), dimension
    )
    return [(each, {"select": {dimension: each}}) for each in labels]


def _through_eccodes(
    path: str, field: Field, label: str, options: ReadOptions, notes: list[str]
) -> Raster | Cloud:
    from snnpl_dask.io.raster.labelled import read_labelled

    if not field.eccodes_places_it:
        raise InputError(
            f"The {field.grid_name} grid of {label} cannot be placed. "
            "Put its points in the usual order first, as with wgrib2 -new_grid."
        )
    if not grib_codes.installed():
        raise InputError(
            f"The {field.grid_name} grid of {label} needs ecCodes, which is not installed: "
            "pip install 'snnpl-dask[grib]'"
        )
    layer = read_labelled(grib_codes.read_array(path, field, label), options, False)
    if isinstance(layer, Raster):
        return replace(layer, warnings=(*notes, *layer.warnings))
    return replace(layer, source=replace(layer.source, warnings=(*notes, *layer.source.warnings)))


def _through_gdal(place: Place, field: Field, options: ReadOptions, notes: list[str]) -> Raster:
    """Read a GRIB field with GDAL.

    GDAL alters some units and longitudes, and its tags do not say when. Reading both ways shows it.
    """
    number = field.within + 1

    def header(settings: Mapping[str, str]) -> tuple[Any, str]:
        with opened(replace(place, settings=settings)) as handle:
            return handle.dataset.transform, handle.dataset.tags(number).get("GRIB_UNIT", "").strip("[]")

    def digest(settings: Mapping[str, str], turn: int = 0) -> int:
        with opened(replace(place, settings=settings)) as handle:
            values = handle.read_whole(number)
        return zlib.crc32((np.roll(values, turn, axis=1) if turn else values).data)

    (transform, unit), (own_transform, own_unit) = header({}), header(_OWN_UNITS | _OWN_LONGITUDES)
    if unit != own_unit and digest({}) != digest(_OWN_UNITS):
        notes.append(
            f"The values were converted from {own_unit} to {_UNIT_NAMES.get(unit, unit)}, as GDAL does. "
            "Set GRIB_NORMALIZE_UNITS=NO in the environment to keep the file's unit."
        )
    else:
        unit = own_unit
    if transform != own_transform:  # a global grid is turned to start at -180°, even if no column lies there
        turn = round(own_transform.c - transform.c, 9) % 360 / transform.a
        if abs(turn - round(turn)) > 0.05 or digest({}) != digest(_OWN_LONGITUDES, round(turn)):
            place = replace(place, settings=_OWN_LONGITUDES)
    if field.corner_in_doubt:
        notes.append(
            "The rows of this GRIB grid run southward, and its stated corner was taken for the southern one. "
            "Check its bounds."
        )
    with opened(place) as handle:
        raster = read_band(handle, number, options, notes)
    return replace(raster, value_unit=_UNIT_NAMES.get(unit, unit))
