"""What CF attributes, and the habits beside them, say of a labelled array."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from snnpl_dask.errors import InputError
from snnpl_dask.io.source.packing import Packing
from snnpl_dask.io.table.names import plain, role

_NETCDF_FILL = 9.969209968386869e36  # of cells that were never written
_STANDARD_NAMES = {
    "longitude": ("degrees", 0),
    "latitude": ("degrees", 1),
    "projection_x_coordinate": ("plane", 0),
    "projection_y_coordinate": ("plane", 1),
    "grid_longitude": ("plane", 0),
    "grid_latitude": ("plane", 1),
}
_MODEL_NAMES = {
    "xlong": 0,
    "xlat": 1,
    "navlon": 0,
    "navlat": 1,
    "lonrho": 0,
    "latrho": 1,
    "lons": 0,
    "lats": 1,
}
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}
_CRS_KEYS = (
    "crs_wkt",
    "spatial_ref",
    "esri_pe_string",
    "crs",
    "proj:code",
    "proj4",
    "proj4_params",
    "epsg_code",
)


def coordinate_role(name: Any, attrs: Mapping[Any, Any]) -> tuple[bool, int] | None:
    """Whether a variable is in degrees on the globe, and 0 for x or 1 for y; None for no coordinate."""
    unit = plain(str(attrs.get("units", ""))).removeprefix("degrees").removeprefix("degree")
    found = _STANDARD_NAMES.get(str(attrs.get("standard_name")))
    if (
        found is None
        and str(attrs.get("units", "")).lower().startswith("degree")
        and unit in ("east", "e", "north", "n")
    ):
        found = "degrees", int(unit.startswith("n"))
    if found is None and plain(str(name)) in _MODEL_NAMES:
        found = "degrees", _MODEL_NAMES[plain(str(name))]
    found = found or role(str(name))
    if found is None and str(attrs.get("axis")).upper() in ("X", "Y"):
        found = "plane", "XY".index(str(attrs["axis"]).upper())
    return None if found is None else (found[0] == "degrees", found[1])


def _numbers(value: Any) -> list[float]:
    try:
        return [float(number) for number in np.ravel(value)]
    except (TypeError, ValueError):
        return []


def _decimal(value: Any) -> float:
    """A single-precision 0.01 means 0.01."""
    return float(str(np.ravel(value)[0]))


def packing_of(variable: xr.Variable, in_file: bool, nodata: float | None = None) -> Packing:
    """What remains to be undone. xarray moves the attributes that it has applied to `encoding`."""
    attrs = variable.attrs
    fills = [
        fill for key in ("_FillValue", "missing_value", "nodata") for fill in _numbers(attrs.get(key, []))
    ]
    if variable.dtype.kind == "f" and "_FillValue" not in attrs:
        fills.append(_NETCDF_FILL)
    if nodata is not None:
        fills.append(nodata)
    scale, offset = _decimal(attrs.get("scale_factor", 1)), _decimal(attrs.get("add_offset", 0))
    unsigned = str(attrs.get("_Unsigned")).lower() == "true" and variable.dtype.kind == "i"
    # In memory a valid range may be stale: arithmetic keeps attributes.
    valid = _valid_range(variable, scale, offset, unsigned) if in_file else (-math.inf, math.inf)
    return Packing(tuple(fills), scale, offset, valid, unsigned)


def _valid_range(variable: xr.Variable, scale: float, offset: float, unsigned: bool) -> tuple[float, float]:
    attrs = variable.attrs
    edges = np.ravel(attrs.get("valid_range", []))
    if len(edges) != 2:
        edges = [attrs.get("valid_min"), attrs.get("valid_max")]  # type: ignore[assignment]
    valid = [-math.inf, math.inf]
    for side, edge in enumerate(edges):
        if edge is None or not _numbers(edge):
            continue
        number = _numbers(edge)[0]
        if variable.dtype.kind in "iu" and np.asarray(edge).dtype.kind == "f":  # stated in physical units
            side = side if scale > 0 else 1 - side
            number = (number - offset) / scale + side - 0.5
        elif unsigned and number < 0:
            number += 2 ** (8 * variable.dtype.itemsize)
        valid[side] = number
    return (valid[0], valid[1]) if valid[0] < valid[1] else (-math.inf, math.inf)


def grid_mapping(dataset: xr.Dataset, name: Any) -> Mapping[Any, Any]:
    """The attributes of a variable's grid mapping."""
    variable = dataset.variables[name]
    stated = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or "").split(
        ":"
    )[0]
    found = next((key for key in (stated, "spatial_ref", "crs") if key in dataset.variables), None)
    return {} if found is None else dataset.variables[found].attrs


def declared_crs(dataset: xr.Dataset, name: Any) -> Any:
    mapping, own = grid_mapping(dataset, name), dataset.variables[name].attrs
    text = next((mapping[key] for key in _CRS_KEYS if mapping.get(key)), None)
    if text is not None:
        return text
    if mapping.get("grid_mapping_name") == "latitude_longitude":
        return "EPSG:4326"
    import pyproj

    if "grid_mapping_name" in mapping:
        try:
            return pyproj.CRS.from_cf(dict(mapping))
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise InputError(f"The grid mapping of {name!r} is not complete ({error}). Give --crs.") from None
    loose = [
        own.get("_CRS", {}).get("wkt"),
        *(attrs.get(key) for attrs in (own, dataset.attrs) for key in _CRS_KEYS),
    ]
    for text in filter(None, loose):
        try:
            return pyproj.CRS(text)
        except pyproj.exceptions.CRSError:
            continue
    return None


def unit_factor(attrs: Mapping[Any, Any], mapping: Mapping[Any, Any], crs_unit: str) -> float:
    """What turns coordinates in their stated unit into the unit of the CRS."""
    if str(attrs.get("units")).startswith("rad") and "perspective_point_height" in mapping:
        return float(mapping["perspective_point_height"])  # a geostationary satellite's scanning angles
    stated = _METRES.get(str(attrs.get("units", "")).lower().removesuffix("s"))
    return stated / _METRES[crs_unit] if stated and crs_unit in _METRES else 1.0


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The attributes of a coordinate that stay true in a result."""
    return {key: str(attrs[key]) for key in ("standard_name", "long_name", "units", "axis") if key in attrs}
