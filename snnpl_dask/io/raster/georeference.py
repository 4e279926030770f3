"""A CRS and a grid as CF attributes, which xarray, rioxarray and GDAL all read."""

from typing import Any

import numpy as np

from snnpl_dask.data.grid import Grid
from snnpl_dask.io.raster.raster import Axes, Axis
from snnpl_dask.io.source.crs import reference_of

GRID_MAPPING = "spatial_ref"


def grid_mapping_attrs(crs: str | None, grid: Grid | None = None) -> dict[str, Any]:
    attrs: dict[str, Any] = {}
    if crs is not None:
        import pyproj

        attrs = pyproj.CRS(crs).to_cf()
        attrs[GRID_MAPPING] = attrs["crs_wkt"]
    if grid is not None:
        a, b, c, d, e, f = grid.transform
        attrs["GeoTransform"] = " ".join(repr(float(term)) for term in (c, a, b, f, d, e))
    return attrs


def coordinate_attrs(crs: str | None) -> tuple[dict[str, str], dict[str, str]]:
    """Of x and of y."""
    reference = reference_of(crs)
    if reference.geographic:
        return (
            {"standard_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "units": "degrees_north"},
        )
    unit = {} if crs is None else {"units": reference.coordinate_unit}
    return {"standard_name": "projection_x_coordinate", **unit}, {
        "standard_name": "projection_y_coordinate",
        **unit,
    }


def grid_axes(grid: Grid, crs: str | None) -> Axes | None:
    """None for a rotated grid, whose coordinates are not along its axes."""
    if grid.rotated:
        return None
    a, _, c, _, e, f = grid.transform
    x_attrs, y_attrs = coordinate_attrs(crs)
    # In rioxarray's order of operations, so that results align with what it opens, bit for bit.
    x, y = a * np.arange(grid.shape[1]) + (c + a / 2), e * np.arange(grid.shape[0]) + (f + e / 2)
    return Axes(Axis("y", y, {**y_attrs, "axis": "Y"}), Axis("x", x, {**x_attrs, "axis": "X"}))
