"""What CF attributes, and the habits beside them, say of a labelled array."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from snnpl_dask.errors import InputError
from snnpl_dask.io.source.crs import Reference, is_earth
from snnpl_dask.io.source.packing import Packing
from snnpl_dask.io.source.units import metres_in
from snnpl_dask.io.table.names import plain, role
from snnpl_dask.wording import opt

_NETCDF_FILL = 9.969209968386869e36  # of cells that were never written
_NETCDF_INTEGER_FILLS = {
    "i2": 1 - 2**15,
    "u2": 2**16 - 1,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
}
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
_RADII = ("earth_radius", "semi_major_axis", "semi_minor_axis")
_FARTHEST_ORIGIN = 7e7  # metres; a Gauss-Krüger zone of number 64 has 64,500,000
_FAR = 10  # times the range of the stored type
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
    found = _STANDARD_NAMES.get(str(attrs.get("standard_name")))
    if found is None and (compass := _compass(str(attrs.get("units", "")))):
        found = "degrees", int(compass in "ns")
    if found is None and plain(str(name)) in _MODEL_NAMES:
        found = "degrees", _MODEL_NAMES[plain(str(name))]
    found = found or role(str(name))
    if found is None and str(attrs.get("axis")).upper() in ("X", "Y"):
        found = "plane", "XY".index(str(attrs["axis"]).upper())
    return None if found is None else (found[0] == "degrees", found[1])


def _compass(unit: str) -> str | None:
    """The letter of a unit such as degrees_west."""
    match = re.fullmatch(r"degrees?+[\W_]*(east|west|north|south|[ewns])\W*", unit.lower())
    return match[1][0] if match else None


def _numbers(value: Any) -> list[float]:
    try:
        return [float(number) for number in np.ravel(value)]
    except (TypeError, ValueError):
        return []


def _decimal(value: Any) -> float:
    """The decimal number that an attribute stands for: a single-precision 0.01 means 0.01."""
    return float(str(np.ravel(value)[0]))


def packing_of(variable: xr.Variable, in_file: bool, nodata: float | None = None) -> Packing:
    """The fills and scaling that xarray has not yet undone. It moves those that it has applied to `encoding`."""
    attrs = variable.attrs
    fills = [
        fill for key in ("_FillValue", "missing_value", "nodata") for fill in _numbers(attrs.get(key, []))
    ]
    if "_FillValue" not in attrs:
        fills += _unwritten(variable)
    if nodata is not None:
        fills.append(nodata)
    scale, offset = _decimal(attrs.get("scale_factor", 1)), _decimal(attrs.get("add_offset", 0))
    # In memory a valid range may be stale: arithmetic keeps attributes.
    valid = _valid_range(variable, scale, offset) if in_file else (-math.inf, math.inf)
    return Packing(tuple(fills), scale, offset, valid, _is_unsigned(variable))


def _is_unsigned(variable: xr.Variable) -> bool:
    return str(variable.attrs.get("_Unsigned")).lower() == "true" and variable.dtype.kind == "i"


def _unwritten(variable: xr.Variable) -> list[float]:
    """What NetCDF leaves in cells that were never written, as the variable holds it. Bytes have no such fill."""
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    fill = _NETCDF_INTEGER_FILLS.get(stored.str[1:])
    from_netcdf = "source" in encoding and "chunks" not in encoding
    if (
        fill is None
        or not from_netcdf
        or "_FillValue" in encoding
        or "_Unsigned" in {*variable.attrs, *encoding}
    ):
        return [_NETCDF_FILL] * (variable.dtype.kind == "f")
    applied = {key: encoding[key] for key in ("scale_factor", "add_offset") if key in encoding}
    return [xr.decode_cf(xr.Dataset({"fill": ((), stored.type(fill), applied)}))["fill"].item()]


def _stated_range(variable: xr.Variable) -> dict[int, Any]:
    """The least (0) and the greatest (1) valid number, as far as they are stated."""
    attrs = variable.attrs
    edges: Any = np.ravel(attrs.get("valid_range", []))
    if len(edges) != 2:
        edges = [attrs.get("valid_min"), attrs.get("valid_max")]
    return {side: edge for side, edge in enumerate(edges) if edge is not None and _numbers(edge)}


def _overreach(variable: xr.Variable, scale: float, offset: float) -> float:
    """How far a range that could be of stored integers would exceed their type, were it in physical units.

    CF wants the range in the stored type. Writers that use a floating type mean either unit.
    """
    edges = _stated_range(variable).values()
    if variable.dtype.kind not in "iu" or not any(np.asarray(edge).dtype.kind == "f" for edge in edges):
        return 0.0
    limits = np.iinfo(variable.dtype.str.replace("i", "u") if _is_unsigned(variable) else variable.dtype)
    numbers = [_numbers(edge)[0] for edge in edges]
    if not all(number.is_integer() and limits.min <= number <= limits.max for number in numbers):
        return 0.0
    return max(abs((number - offset) / (scale or 1)) for number in numbers) / limits.max


def _valid_range(variable: xr.Variable, scale: float, offset: float) -> tuple[float, float]:
    valid, as_stored = [-math.inf, math.inf], _overreach(variable, scale, offset) > _FAR
    for side, edge in _stated_range(variable).items():
        number = _numbers(edge)[0]
        if variable.dtype.kind in "iu" and np.asarray(edge).dtype.kind == "f" and not as_stored:
            side = side if scale > 0 else 1 - side
            number = (number - offset) / scale + side - 0.5
        elif _is_unsigned(variable) and number < 0:
            number += 2 ** (8 * variable.dtype.itemsize)
        valid[side] = number
    return (valid[0], valid[1]) if valid[0] < valid[1] else (-math.inf, math.inf)


def range_warnings(name: Any, variable: xr.Variable) -> list[str]:
    packing = packing_of(variable, False)
    overreach = _overreach(variable, packing.scale, packing.offset)
    if overreach <= 1.01:
        return []
    unit = "stored" if overreach > _FAR else "physical"
    return [
        f"The valid range of {name!r} could be in stored or in physical units, and was taken to be in {unit} "
        "ones. Check the least and the greatest value that were read."
    ]


def grid_mapping(dataset: xr.Dataset, name: Any, x: Any = None) -> Mapping[Any, Any]:
    """The attributes of a variable's grid mapping.

    Of several, as in "geographic: lat lon projected: x y", it is that of the coordinate `x`, or else a projected one.
    """
    variable = dataset.variables[name]
    stated = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or "")
    first, *rest = re.split(r"([^\s:]+)\s*:", stated)
    coordinates = dict(zip(rest[::2], map(str.split, rest[1::2]), strict=True)) or {first.strip(): []}
    found = {
        key: dataset.variables[own].attrs
        for key in coordinates
        if (own := key.rpartition("/")[2]) in dataset.variables
    }
    if found:
        return found[min(found, key=lambda key: (x not in coordinates[key], is_geographic(found[key])))]
    return next(
        (dataset.variables[key].attrs for key in ("spatial_ref", "crs") if key in dataset.variables), {}
    )


def is_geographic(mapping: Mapping[Any, Any]) -> bool:
    if "grid_mapping_name" in mapping:
        return bool(mapping["grid_mapping_name"] == "latitude_longitude")
    return str(mapping.get("crs_wkt") or mapping.get("spatial_ref")).startswith("GEOG")


def declared_crs(dataset: xr.Dataset, name: Any, x: Any = None, y: Any = None) -> Any:
    """The CRS that a variable declares, if any. `x` and `y` name the coordinates that are read."""
    mapping, own = grid_mapping(dataset, name, x), dataset.variables[name].attrs
    text = next((mapping[key] for key in _CRS_KEYS if mapping.get(key)), None)
    if text is not None:
        return text
    radii = [radius for key in _RADII for radius in _numbers(mapping.get(key, [])) if radius > 0]
    if is_geographic(mapping) and all(map(is_earth, radii)):
        return "EPSG:4326"
    import pyproj

    if "grid_mapping_name" in mapping:
        units = ["" if key is None else str(dataset.variables[key].attrs.get("units")) for key in (x, y)]
        try:
            return pyproj.CRS.from_cf(_in_metres(mapping, units))
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise InputError(
                f"The grid mapping of {name!r} is not complete ({error}). Give {opt('crs')}."
            ) from None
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


def _in_metres(mapping: Mapping[Any, Any], units: Sequence[str]) -> dict[Any, Any]:
    """Convert the lengths of a grid mapping to metres.

    pyproj takes every length for metres, but CF states the false origin in the units of the axes.
    A false origin that those units would put beyond any real one was written in metres after all.
    """
    origin = {
        key: number * (metres_in(unit) or 1)
        for key, unit in zip(("false_easting", "false_northing"), units, strict=True)
        for number in _numbers(mapping.get(key, []))
    }
    radii = {
        key: 1000 * radius
        for key in _RADII
        for radius in _numbers(mapping.get(key, []))
        if 6300 < radius < 6400
    }
    plausible = all(abs(length) < _FARTHEST_ORIGIN for length in origin.values())
    return {**mapping, **radii, **(origin if plausible else {})}


def unit_factor(attrs: Mapping[Any, Any], mapping: Mapping[Any, Any], reference: Reference) -> float | None:
    """The factor from the coordinates' stated unit to that of the CRS. None if the unit is not known."""
    unit = str(attrs.get("units", "")).strip()
    if unit.lower().startswith("rad") and "perspective_point_height" in mapping:
        return float(mapping["perspective_point_height"])  # a geostationary satellite's scanning angles
    if reference.geographic:
        return (
            180 / math.pi if unit.lower().startswith("rad") else -1.0 if _compass(unit) in ("w", "s") else 1.0
        )
    if reference.crs is None or unit.lower() in (
        "",
        "1",
        "unit",
        "unknown",
        reference.coordinate_unit.lower(),
    ):
        return 1.0
    stated, own = metres_in(unit), metres_in(reference.coordinate_unit)
    if stated is None or own is None:
        return None
    # Writers also say "feet" of the survey feet that a CRS is in.
    return 1.0 if math.isclose(stated, own, rel_tol=1e-5) and stated in (own, 0.3048) else stated / own


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The attributes of a coordinate that stay true in a result."""
    return {key: str(attrs[key]) for key in ("standard_name", "long_name", "units", "axis") if key in attrs}
