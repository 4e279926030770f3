"""GRIB fields as ecCodes reads them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from snnpl_dask.errors import InputError
from snnpl_dask.io.raster.grib_fields import Field
from snnpl_dask.numerics.arrays import Floats

_lock = threading.Lock()  # the library's settings are global
_MISSING = 1e36


def installed() -> bool:
    try:
        import eccodes  # noqa: F401
    except (ImportError, RuntimeError):  # the second if the binding finds no library
        return False
    return True


@contextmanager
def _message(path: str, field: Field, label: str) -> Iterator[Any]:
    import eccodes

    with _lock, open(path, "rb") as file:
        handles = []
        file.seek(field.span[0])
        try:
            if field.within:
                eccodes.codes_grib_multi_support_on()
            for _ in range(field.within + 1):
                handles.append(eccodes.codes_grib_new_from_file(file))
            yield handles[-1]
        except eccodes.CodesInternalError as error:
            raise InputError(
                f"ecCodes cannot place the values of {label} on their {field.grid_name} grid ({error}). "
                "If the file is whole, put it on a regular grid first, as with cdo remapnn."
            ) from None
        finally:
            for handle in filter(None, handles):
                eccodes.codes_release(handle)
            if field.within:
                eccodes.codes_grib_multi_support_reset_file(file)
                eccodes.codes_grib_multi_support_off()


def read_keys(path: str, field: Field, label: str, *keys: str) -> list[str]:
    import eccodes

    with _message(path, field, label) as handle:
        return [
            eccodes.codes_get_string(handle, k) if eccodes.codes_is_defined(handle, k) else "" for k in keys
        ]


def read_array(path: str, field: Field, label: str) -> xr.DataArray:
    """Read a field on axes of latitude and longitude if its points form a lattice, else along one dimension."""
    import eccodes

    name, unit = read_keys(path, field, label, "shortName", "units")
    with _message(path, field, label) as handle:
        eccodes.codes_set(handle, "missingValue", _MISSING)
        lat, lon, values = eccodes.codes_get_double_array(handle, "latLonValues").reshape(-1, 3).T
    values = np.where(values == _MISSING, np.nan, values)
    attrs = {} if unit in ("", "unknown", "~") else {"units": unit}
    (lats, rows), (lons, columns) = (np.unique(each, return_inverse=True) for each in (-lat, _unbroken(lon)))
    if len(lats) * len(lons) != len(values):
        return xr.DataArray(values, {"lat": ("point", lat), "lon": ("point", lon)}, ("point",), name, attrs)
    cells = np.full((len(lats), len(lons)), np.nan)
    cells[rows, columns] = values
    return xr.DataArray(cells, {"lat": 0.0 - lats, "lon": lons}, ("lat", "lon"), name, attrs)


def _unbroken(lon: Floats) -> Floats:
    """Shift longitudes so that a region across the meridian at which they start again is in one piece."""
    distinct = np.unique(lon)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    if gaps.max() < 1.5 * gaps[-1] or gaps.max() < 1.5 * np.median(gaps):
        return lon
    return np.where(lon > distinct[gaps.argmax()], lon - 360, lon)
