"""Coordinate reference systems: what a CRS means for distances, and moving between two."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from snnpl_dask.data.layout import EARTH_RADIUS_KM
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.options import crs_text
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.wording import opt


@dataclass(frozen=True)
class Reference:
    """The fields of a `Source` that follow from its CRS."""

    crs: str | None = None
    geographic: bool = False
    coordinate_unit: str = "unit"
    radius: float = EARTH_RADIUS_KM


PLANAR = Reference()
LONGITUDE_LATITUDE = Reference("EPSG:4326", True, "degree")


def reference_of(crs: Any) -> Reference:
    return PLANAR if crs is None else _reference(crs_text(crs))


@lru_cache(maxsize=64)
def _reference(text: str) -> Reference:
    if text.upper() in ("EPSG:4326", "OGC:CRS84", "WGS84"):
        return LONGITUDE_LATITUDE
    import rasterio
    from rasterio.crs import CRS

    with rasterio.Env():
        try:
            crs = CRS.from_user_input(text)
        except ValueError:
            raise InputError(
                f"{text[:80]!r} is not a known CRS. "
                f"Give {opt('crs')} a code such as EPSG:4326, WKT or a PROJ string."
            ) from None
        try:
            unit, factor = crs.units_factor
        except ValueError:  # a local system need not state its unit
            unit, factor = "unit", np.nan
        name = _exact_code(crs) or crs.to_wkt()
    if name in ("OGC:CRS84", "EPSG:4326"):
        return LONGITUDE_LATITUDE
    if crs.is_projected or not (crs.is_geographic or _is_planetocentric(name)):
        return Reference(name, False, {1.0: "m", 1000.0: "km"}.get(factor, unit))
    if crs.is_geographic and not np.isclose(factor, np.pi / 180):
        raise InputError(f"The CRS {name[:80]} measures angles in {unit}. Reproject the input to degrees.")
    return Reference(name, True, "degree", body_radius(name))


def _exact_code(crs: Any) -> str | None:
    """The authority code of a CRS, if there is one for exactly this CRS.

    PROJ also offers the code of a CRS on the same ellipsoid, whose datum may lie hundreds of metres away.
    """
    authority = crs.to_authority()
    if authority is None or crs.to_authority(confidence_threshold=90) == authority:
        return authority and ":".join(authority)
    import pyproj

    own, coded = pyproj.CRS(crs.to_wkt(version="WKT2_2019")), pyproj.CRS.from_authority(*authority)
    if own.is_bound:
        same = _coincide(own, coded)
    elif own.datum is None or coded.datum is None:
        same = own.equals(coded, ignore_axis_order=True)
    else:  # a datum with no name is left unshifted from WGS 84
        unnamed = own.datum.name.lower().removeprefix("d_").startswith(("unknown", "undefined", "not"))
        same = not unnamed or coded.datum.name.startswith("World Geodetic System 1984")
    return ":".join(authority) if same else None


def _coincide(own: Any, coded: Any) -> bool:
    """Whether the two put the middle of the coded one's area within about a metre."""
    import pyproj

    west, south, east, north = coded.area_of_use.bounds if coded.area_of_use else (0, 0, 0, 0)
    middle = (west + (east - west) % 360 / 2, (south + north) / 2)
    try:
        first, second = (
            pyproj.Transformer.from_crs(4326, each, always_xy=True).transform(*middle)
            for each in (own, coded)
        )
    except pyproj.exceptions.ProjError:
        return False
    return math.dist(first, second) < (1e-5 if coded.is_geographic else 1)


def _is_planetocentric(crs: str) -> bool:
    import pyproj

    with suppress(pyproj.exceptions.CRSError):
        return [axis.unit_name for axis in pyproj.CRS(crs).axis_info[:2]] == ["degree"] * 2
    return False


def could_be_degrees(x: Floats, y: Floats) -> bool:
    return bool(np.abs(y).max() <= 90 and x.min() >= -180 and x.max() <= 360)


def is_earth(radius: float) -> bool:
    """Whether a radius is the Earth's in metres, or as some writers give it: in kilometres, or as 1."""
    return 6.3e6 < radius < 6.4e6 or 6300 < radius < 6400 or radius == 1


@lru_cache(maxsize=64)
def body_radius(crs: str) -> float:
    """The mean radius (2a + b) / 3, in km. Every ellipsoid of the Earth gives the same."""
    import pyproj

    ellipsoid = pyproj.CRS(crs).ellipsoid
    if ellipsoid is None or is_earth(ellipsoid.semi_major_metre):
        return EARTH_RADIUS_KM
    return (2 * ellipsoid.semi_major_metre + ellipsoid.semi_minor_metre) / 3000


def longitude_latitude_of(crs: str | None) -> str | None:
    """The CRS of longitudes and latitudes that come with another CRS: the usual one, unless on another body."""
    if crs is None or body_radius(crs) == EARTH_RADIUS_KM:
        return LONGITUDE_LATITUDE.crs
    import pyproj

    geodetic = pyproj.CRS(crs).geodetic_crs
    return None if geodetic is None else geodetic.to_wkt()


def same_crs(first: str, second: str) -> bool:
    """Whether two texts are the same CRS. Formats spell one that has no code differently."""
    from rasterio.crs import CRS

    return first == second or ("[" in first and "[" in second and CRS.from_wkt(first) == CRS.from_wkt(second))


def nearest_code(crs: str) -> str | None:
    """The code of a CRS that is like this one, though perhaps on another datum."""
    from rasterio.crs import CRS

    authority = CRS.from_user_input(crs).to_authority()
    return ":".join(authority) if authority else None


def settle_reference(declared: Any, given: Any) -> tuple[Reference, list[str]]:
    """The CRS that was given, else the one that the input declares; and a warning when they differ."""
    if given is None:
        return reference_of(declared), []
    chosen = reference_of(given)
    if (
        declared is None
        or (own := reference_of(declared)) == chosen
        or same_crs(str(own.crs), str(chosen.crs))
    ):
        return chosen, []
    return chosen, [
        f"{opt('crs')} replaces the input's own CRS ({str(own.crs)[:60]}); nothing was reprojected."
    ]


def reprojector(from_crs: str | None, to_crs: str | None) -> Callable[[Floats], Floats]:
    """A picklable map of (n, 2) coordinates. Where either CRS is unknown they are taken to be the same.

    A location that the other CRS cannot express comes back infinite.
    """
    if from_crs is None or to_crs is None or from_crs == to_crs:
        return _unchanged
    _transformer(from_crs, to_crs)
    return partial(_reproject, from_crs, to_crs)


def _unchanged(coords: Floats) -> Floats:
    return coords


def _reproject(from_crs: str, to_crs: str, coords: Floats) -> Floats:
    x, y = coords[:, 0], coords[:, 1]
    moved = _transformer(from_crs, to_crs).transform(*((x[0], y[0]) if len(coords) == 1 else (x, y)))
    return np.column_stack(moved)


@lru_cache(maxsize=16)
def _transformer(from_crs: str, to_crs: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(from_crs, to_crs, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"No transformation leads from the CRS {from_crs[:60]} to {to_crs[:60]}.") from None
