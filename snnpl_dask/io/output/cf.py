"""What the CF conventions ask of a result in NetCDF or Zarr: names, attributes and a grid mapping."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import pyproj
import xarray as xr

from snnpl_dask.data.grid import Grid
from snnpl_dask.io.output.labels import Labels
from snnpl_dask.io.raster.georeference import GRID_MAPPING, coordinate_attrs, grid_mapping_attrs
from snnpl_dask.io.source.dates import STANDARD, calendar_of
from snnpl_dask.io.table.table import distinct_names
from snnpl_dask.version import VERSION

_LONGEST_NAME = (
    200  # bytes: NetCDF allows 256 and a folder's name 255, with the number that tells repeats apart
)
_DEGREES = re.compile(r"degrees?[ _]?(east|north)?", re.IGNORECASE)
_EPSG_PARAMETERS = {  # by their codes
    "8801": "latitude_of_projection_origin",
    "8802": "longitude_of_projection_origin",
    "8805": "scale_factor_at_projection_origin",
    "8806": "false_easting",
    "8807": "false_northing",
}


def variable_names(headings: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """Distinct names that both NetCDF and Zarr can hold, as near to the headings as that allows."""

    def legal(heading: str) -> str:
        name = (
            re.sub(r"[/\\\x00-\x1f\x7f]", "_", unicodedata.normalize("NFC", heading)).strip(". ")
            or "row_name"
        )
        if re.match(r"__|zarr\.json$|[^\w\x80-\U0010ffff]", name):
            name = f"column_{name}"
        return name.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip(". ")

    return list(distinct_names([*taken, *map(legal, headings)])[len(taken) :])


def with_crs(dataset: xr.Dataset, crs: str | None, grid: Grid | None, place: Sequence[Any]) -> xr.Dataset:
    """Add a grid mapping to a dataset, and describe the coordinates that `place` names as x and y."""
    for name, usual, axis in zip(place, coordinate_attrs(crs), "XY", strict=False):
        if name in dataset.variables:
            variable = dataset.variables[name]
            variable.attrs = _described_coordinate(variable.attrs, usual, crs)
            if variable.dims == (name,):
                variable.attrs.setdefault("axis", axis)
            elif name in ("x", "y") and "units" not in variable.attrs:
                # That standard name needs a unit of length. An axis keeps it, or GDAL would not place the grid.
                del variable.attrs["standard_name"]
    if crs is None and grid is None:
        return dataset
    mapping = grid_mapping_attrs(crs, grid)
    if crs is not None and "grid_mapping_name" not in mapping:
        mapping |= _nearest_mapping(pyproj.CRS(crs))
    dataset = dataset.assign_coords({GRID_MAPPING: ((), 0, mapping | {"long_name": "spatial reference"})})
    if crs is not None or (grid is not None and grid.rotated):  # otherwise there is nothing to map
        for name in dataset.data_vars:
            dataset.variables[name].attrs["grid_mapping"] = GRID_MAPPING
    return dataset if crs is None else dataset.assign_attrs(crs=crs)


def _described_coordinate(
    own: Mapping[Any, Any], usual: Mapping[str, str], crs: str | None
) -> dict[Any, Any]:
    attrs, degrees = {**usual, **own}, usual.get("units", "").startswith("degrees_")
    if "standard_name" not in own and str(own.get("units")).startswith("degree") and not degrees:
        del attrs["standard_name"]  # longitude and latitude beside a projection
    elif attrs["standard_name"] in ("longitude", "latitude") and _DEGREES.fullmatch(attrs.get("units", "")):
        attrs["units"] = "degrees_east" if attrs["standard_name"] == "longitude" else "degrees_north"
    elif crs is not None and attrs["units"] == usual["units"] and " " in attrs["units"]:
        metres = pyproj.CRS(crs).axis_info[0].unit_conversion_factor  # UDUNITS lacks PROJ's name for it
        attrs["units"] = "US_survey_foot" if attrs["units"] == "US survey foot" else f"{metres!r} m"
    return attrs


def _nearest_mapping(crs: pyproj.CRS) -> dict[str, Any]:
    """CF's parameters for two common projections that it has no name for. `crs_wkt` stays the exact one."""
    operation, ellipsoid = crs.coordinate_operation, crs.ellipsoid
    if operation is None or ellipsoid is None or crs.geodetic_crs is None:
        return {}
    own = {_EPSG_PARAMETERS.get(each.code, each.name): each.value for each in operation.params}
    if operation.method_name == "Popular Visualisation Pseudo Mercator":
        del own["latitude_of_projection_origin"]
        sphere = {"earth_radius": ellipsoid.semi_major_metre, "standard_parallel": 0.0}
        return own | sphere | {"grid_mapping_name": "mercator"}
    if operation.method_name == "Oblique Stereographic":
        comment = "This is a double stereographic projection. Only crs_wkt describes it exactly."
        earth = {name: value for name, value in crs.geodetic_crs.to_cf().items() if name != "crs_wkt"}
        return earth | own | {"grid_mapping_name": "stereographic", "comment": comment}
    return {}


def finished(dataset: xr.Dataset, labels: Labels) -> xr.Dataset:
    """Make a dataset ready for a file, with a description of every variable and of the file itself."""
    bounds = [each.attrs["bounds"] for each in dataset.variables.values() if "bounds" in each.attrs]
    dataset = dataset.reset_coords(bounds).copy()
    for name, variable in dataset.variables.items():
        attrs = variable.attrs
        if name in bounds:
            variable.encoding["coordinates"] = None
            continue
        coded = {**variable.encoding, **attrs}
        if " since " in str(coded.get("units")):
            if name == "time":
                attrs.setdefault("standard_name", "time")
            if calendar_of(coded.get("calendar", STANDARD)) in (STANDARD, "julian"):
                attrs.setdefault("units_metadata", "leap_seconds: none")
        if "temperature" in attrs.get("standard_name", ""):
            attrs.setdefault("units_metadata", "temperature: unknown")  # on its scale, or a difference
        if "standard_name" not in attrs:
            attrs.setdefault("long_name", str(name))
        named = re.findall(r"([^\s:()]+):", re.sub(r"\(.*?\)", "", attrs.get("cell_methods", "")))
        if not set(named) <= {"area", *dataset.coords, *dataset.dims}:
            del attrs["cell_methods"]  # it is about an axis that the result lacks
    about = {
        "Conventions": "CF-1.11",
        "title": labels.tags.get("snnpl_variable") or "Results of snnpl-dask",
        "history": f"Written by snnpl-dask {VERSION}.",
    }
    return without_fills(dataset.assign_attrs(about | labels.file_attrs))


def without_fills(dataset: xr.Dataset) -> xr.Dataset:
    """Keep xarray from giving a `_FillValue` to the axes and their bounds, which CF forbids."""
    for name in dataset.dims:
        if name in dataset.variables:
            for each in filter(None, [name, dataset.variables[name].attrs.get("bounds")]):
                dataset.variables[each].encoding["_FillValue"] = None
    return dataset
