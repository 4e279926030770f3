"""Coordinate reference systems: what a CRS means for distances, and moving between two."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from snnpl_dask.errors import InputError
from snnpl_dask.io.source.options import crs_text
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True)
class Reference:
    """The fields of a `Source` that follow from its CRS."""

    crs: str | None = None
    geographic: bool = False
    coordinate_unit: str = "unit"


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
                f"{text[:80]!r} is not a known CRS. Give --crs a code such as EPSG:4326, "
                "WKT or a PROJ string."
            ) from None
        try:
            unit, factor = crs.units_factor
        except ValueError:  # a local system need not state its unit
            unit, factor = "unit", np.nan
        authority = crs.to_authority()
        name = ":".join(authority) if authority else crs.to_wkt()
    if name == "OGC:CRS84":
        return LONGITUDE_LATITUDE
    if not crs.is_geographic:
        return Reference(name, False, {1.0: "m", 1000.0: "km"}.get(factor, unit))
    if not np.isclose(factor, np.pi / 180):
        raise InputError(f"The CRS {name[:80]} measures angles in {unit}. Reproject the input to degrees.")
    return Reference(name, True, "degree")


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
    if declared is None or (own := reference_of(declared)) == chosen:
        return chosen, []
    return chosen, [f"--crs replaces the input's own CRS ({str(own.crs)[:60]}); nothing was reprojected."]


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
