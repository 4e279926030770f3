"""Results as an xarray Dataset on the coordinates of their targets."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import rioxarray  # noqa: F401 (results have .rio)
import xarray as xr

from snnpl_dask.data.grid import Grid
from snnpl_dask.io.loading.targets import Targets
from snnpl_dask.io.output.cf import variable_names, with_crs
from snnpl_dask.io.output.labels import STACKED, Labels
from snnpl_dask.io.output.times import decoded, time_coordinates
from snnpl_dask.io.raster.georeference import grid_axes
from snnpl_dask.io.raster.raster import TimeAxis
from snnpl_dask.io.source.arrays import ArrayRows
from snnpl_dask.numerics.arrays import Floats


def as_dataset(targets: Targets, columns: Mapping[str, Floats], labels: Labels) -> xr.Dataset:
    """Results as a dataset on their targets' coordinates. `columns` are in order of id."""
    if targets.grid is not None:
        sizes, coords, place = _grid_coordinates(targets, targets.grid)
    elif targets.mesh is not None:
        (sizes, coords), place = targets.mesh.coordinates(), (targets.mesh.x.name, targets.mesh.y.name)
    else:
        sizes, (coords, place) = {"point": targets.n}, _point_coordinates(targets)
    space = list(sizes)
    if targets.time_axis is not None:
        times, name = decoded(time_coordinates(targets.time_axis.axis)), targets.time_axis.axis.name
        name = name if name in sizes else variable_names([name])[0]
        sizes, coords = (
            {name: times.sizes[name], **sizes},
            coords | {str(key): each for key, each in times.variables.items()},
        )
    shape = tuple(sizes.values())
    if targets.rows is None:
        columns = {name: column.astype(labels.dtype, copy=False) for name, column in columns.items()}
    dataset = xr.Dataset(
        {name: (tuple(sizes), column.reshape(shape)) for name, column in columns.items()}, coords
    )
    if targets.axes is not None and targets.axes.x_first:
        dataset = dataset.transpose(..., *reversed(space))
    if targets.mesh is not None:
        dataset = dataset.transpose(*(dim for dim in targets.mesh.original_dims if dim in sizes), ...)
    return with_crs(labelled(dataset, labels), targets.crs, targets.grid, place)


def labelled(dataset: xr.Dataset, labels: Labels) -> xr.Dataset:
    for name in dataset.data_vars:
        dataset.variables[name].attrs.update(labels.of(str(name)))
    if labels.along is not None:
        names = list(labels.variables)
        stack = xr.Variable.concat([dataset.variables[name] for name in names], labels.along)
        dataset = dataset.drop_vars(names).assign({STACKED: stack})
        dataset = dataset.assign_coords({labels.along: np.arange(1, len(names) + 1)})
    scalars = scalar_coordinates(labels, [*dataset.variables, *dataset.dims])
    return dataset.assign_coords(xr.decode_cf(scalars).load().coords).assign_attrs(labels.tags)


def scalar_coordinates(labels: Labels, taken: Collection[Any]) -> xr.Dataset:
    """The labels' scalar coordinates, still encoded, less any whose name the result has already."""
    scalars = {name: ((), value, dict(attrs)) for name, (value, attrs) in labels.scalars.items()}
    return xr.Dataset(coords={name: each for name, each in scalars.items() if name not in taken})


def _grid_coordinates(targets: Targets, grid: Grid) -> tuple[dict[str, int], dict[str, Any], Sequence[str]]:
    """The sizes of the dimensions, the coordinates, and the names of x and y."""
    axes = targets.axes or grid_axes(grid, targets.crs)
    if axes is None:
        centres = grid.centres(*np.indices(grid.shape))
        coords: dict[str, Any] = {"xc": (("y", "x"), centres[..., 0]), "yc": (("y", "x"), centres[..., 1])}
        return dict(zip("yx", grid.shape, strict=True)), coords, ("xc", "yc")
    coords = {axis.name: (axis.name, axis.values, dict(axis.attrs)) for axis in (axes.y, axes.x)}
    return dict(zip(coords, grid.shape, strict=True)), coords, (axes.x.name, axes.y.name)


def _point_coordinates(targets: Targets) -> tuple[dict[str, Any], Sequence[str]]:
    """The coordinates, and the names of x and y."""
    coords: dict[str, Any] = {}
    if isinstance(targets.rows, ArrayRows):
        names, locations = ("x", "y"), targets.rows.points.coords.copy()
    else:
        names = targets.rows.columns.place if len(targets.rows.columns.place) == 2 else ("x", "y")
        locations, times = np.empty((targets.n, 2)), np.empty(targets.n)
        for points in map(targets.layout.read, range(targets.layout.tile_count)):
            locations[points.ids] = points.coords
            times[points.ids] = points.attributes.get("time", 0)
        if targets.clock is not None:
            (time,) = decoded(
                time_coordinates(TimeAxis.of(targets.clock, times).axis, "point")
            ).variables.values()
            coords[targets.clock.name] = time
        frame = getattr(targets.rows.table.pieces, "frame", None)
        if frame is not None and frame.index.nlevels == 1:
            coords["point"] = frame.index.to_numpy()
    return coords | {name: ("point", values) for name, values in zip(names, locations.T, strict=True)}, names
