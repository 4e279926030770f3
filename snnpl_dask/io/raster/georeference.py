"""A CRS and a grid as CF attributes, which xarray, rioxarray and GDAL all read."""

from typing import Any

from snnpl_dask.data.grid import Grid
from snnpl_dask.io.raster.raster import Axes, Axis
from snnpl_dask.io.source.crs import reference_of

GRID_MAPPING = "spatial_ref"


def grid_mapping_attrs(crs: str | None, grid: Grid | None = None) -> dict[str, Any]:
    import rioxarray  # noqa: F401
    import xarray as xr
    from affine import Affine

    holder = xr.Dataset()
    if crs is not None:
        holder = holder.rio.write_crs(crs, GRID_MAPPING)
    if grid is not None:
        holder = holder.rio.write_transform(Affine(*grid.transform), GRID_MAPPING)
    return dict(holder[GRID_MAPPING].attrs) if holder.coords else {}


def coordinate_attrs(crs: str | None) -> tuple[dict[str, str], dict[str, str]]:
    """The CF attributes of the x and of the y coordinate in a CRS."""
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
    """A grid's x and y coordinates. None for a rotated grid, whose coordinates are not along its axes."""
    if grid.rotated:
        return None
    from affine import Affine
    from rioxarray.rioxarray import affine_to_coords

    x_attrs, y_attrs = coordinate_attrs(crs)
    centres = affine_to_coords(Affine(*grid.transform), grid.shape[1], grid.shape[0])
    x, y = centres["x"], centres["y"]
    return Axes(Axis("y", y, {**y_attrs, "axis": "Y"}), Axis("x", x, {**x_attrs, "axis": "X"}))
