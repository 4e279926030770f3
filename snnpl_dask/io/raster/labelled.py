"""NetCDF, Zarr and xarray objects: a raster where the coordinates are regular, and otherwise points."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from snnpl_dask.data.grid import Grid
from snnpl_dask.errors import InputError, UnclearChoice
from snnpl_dask.io.raster.blocks import CachedCells, whole_blocks
from snnpl_dask.io.raster.conventions import declared_crs, grid_mapping, packing_of, plain_attrs, unit_factor
from snnpl_dask.io.raster.layers import Container, InFile, InMemory, Layer
from snnpl_dask.io.raster.mesh import Mesh
from snnpl_dask.io.raster.raster import Axes, Axis, Raster, no_crs_warnings
from snnpl_dask.io.raster.regular import even_spacing
from snnpl_dask.io.raster.selection import (
    Placing,
    choose_positions,
    choose_variable,
    layers_of,
    scalar_coordinates,
)
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.crs import LONGITUDE_LATITUDE, Reference, reference_of, settle_reference
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.io.source.lazy import await_persisted
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions
from snnpl_dask.io.source.rows import NO_POINTS, Cleaner, Cloud
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.formats import Found

_BLOCK_CELLS = 2**20


def read_labelled(array: Any, options: ReadOptions, any_layer: bool) -> Raster | Cloud:
    if isinstance(array, xr.DataArray):
        name = array.name if array.name is not None and array.name not in array.coords else "value"
        array = array.to_dataset(name=name)
    elif not isinstance(array, xr.Dataset):
        array = array.to_dataset()
    await_persisted(array)
    return _read(InMemory(array), "the array", options, any_layer)


def read_labelled_file(found: Found, options: ReadOptions, any_layer: bool) -> Raster | Cloud:
    stamp = files.stamp(found.address) if found.kind == "netcdf" else None
    file = InFile(found.address, found.kind, found.member, stamp=stamp)
    file.check_whole()
    label = files.public_address(found.address)
    if options.variable is None:
        with file.open() as dataset:
            in_root = bool(dataset.data_vars)
        groups = {} if in_root else file.groups()
        nested = [
            f"{path}/{name}".lstrip("/")
            for path, group in groups.items()
            for name in layers_of(group, options)
        ]
        if len(nested) > 1 and not any_layer:
            raise UnclearChoice(
                f"{label} has several variables. Choose one with --variable: {', '.join(nested)}."
            )
        options = replace(options, variable=nested[0]) if nested else options
    if options.variable is not None and "/" in options.variable:
        group, name = options.variable.rsplit("/", 1)
        file, options = replace(file, group=group or None), replace(options, variable=name)
    return _read(file, label, options, any_layer)


def _read(container: Container, label: str, options: ReadOptions, any_layer: bool) -> Raster | Cloud:
    with container.open() as dataset:
        name, placing = choose_variable(dataset, label, options, any_layer)
        positions, notes = choose_positions(dataset, name, placing, options, any_layer)
        shape = tuple(dataset.sizes[dim] for dim in placing.dims)
        limits.check_cells(label, (*shape, 1)[:2])  # type: ignore[arg-type]
        reference, replaced = _reference(dataset, name, placing, options)
        chosen = _Chosen(
            container, dataset, name, placing, positions, reference, options, (*notes, *replaced)
        )
        placed = chosen.grid()
        return chosen.as_cloud(shape) if placed is None else chosen.as_raster(*placed)


def _reference(
    dataset: xr.Dataset, name: Any, placing: Placing, options: ReadOptions
) -> tuple[Reference, list[str]]:
    try:
        declared = declared_crs(dataset, name)
        own = reference_of(declared)
    except InputError:
        if options.crs is None and not placing.degrees:
            raise
        declared, own = None, reference_of(None)
    rotated_pole = "rotated" in str(grid_mapping(dataset, name).get("grid_mapping_name"))
    if placing.degrees and (not own.geographic or rotated_pole):
        declared = None if options.crs else LONGITUDE_LATITUDE.crs
    return settle_reference(declared, options.crs)


def _follow_edges(grid: Grid, y: Axis, x: Axis) -> bool:
    """rioxarray gives most rotated grids the x of their first row and the y of their first column."""
    rows, columns = (np.arange(size) for size in grid.shape)
    along, down = grid.centres(0 * columns, columns)[:, 0], grid.centres(rows, 0 * rows)[:, 1]
    return np.allclose(along, x.values, rtol=1e-12) and np.allclose(down, y.values, rtol=1e-12)


@dataclass(frozen=True, eq=False)
class _Chosen:
    container: Container
    dataset: xr.Dataset
    name: Any
    placing: Placing
    positions: dict[Any, int]
    reference: Reference
    options: ReadOptions
    warnings: tuple[str, ...]

    def _layer(self, name: Any, nodata: float | None = None, coordinate: bool = False) -> Layer:
        variable, container = self.dataset.variables[name], self.container
        packing = packing_of(variable, isinstance(container, InFile) and not coordinate, nodata)
        if isinstance(container, InMemory) and not coordinate:  # a task is sent no other variable
            container = InMemory(xr.Dataset({"layer": variable}))
            name = "layer"
        return Layer(container, name, self.placing.dims, self.positions, packing)

    def _factor(self, name: Any) -> float:
        mapping = grid_mapping(self.dataset, self.name)
        return unit_factor(self.dataset.variables[name].attrs, mapping, self.reference.coordinate_unit)

    def _stated_grid(self, shape: tuple[int, int]) -> Grid | None:
        terms = str(grid_mapping(self.dataset, self.name).get("GeoTransform", "")).split()
        try:
            c, a, b, f, d, e = map(float, terms)
        except ValueError:
            return None
        return Grid(shape, (a, b, c, d, e, f))

    def grid(self) -> tuple[Grid, Axes | None] | None:
        placing, variables = self.placing, self.dataset.variables
        if len(placing.dims) != 2:
            return None
        shape = self.dataset.sizes[placing.dims[0]], self.dataset.sizes[placing.dims[1]]
        stated = self._stated_grid(shape)
        if placing.x is None:
            return stated or Grid(shape, (1.0, 0.0, -0.5, 0.0, 1.0, -0.5)), None
        if variables[placing.x].ndim > 1 or variables[placing.y].ndim > 1:
            return (stated, None) if stated and stated.rotated and self._corners_agree(stated) else None
        y, x = (self._axis(name) for name in (placing.y, placing.x))
        if stated and stated.rotated and _follow_edges(stated, y, x):
            return stated, None
        along_x, along_y = self._spacing(x, stated, 0), self._spacing(y, stated, 1)
        if along_x is None or along_y is None:
            return None
        dims = variables[self.name].dims
        axes = Axes(y, x, x_first=dims.index(placing.dims[1]) < dims.index(placing.dims[0]))
        return Grid(shape, (along_x[1], 0.0, along_x[0], 0.0, along_y[1], along_y[0])), axes

    def _axis(self, name: Any) -> Axis:
        variable = self.dataset.variables[name]
        packing, values = packing_of(variable, False), variable.to_numpy()
        values = packing.unpack(values) if (packing.scale, packing.offset) != (1, 0) else values
        return Axis(str(name), values.astype(values.dtype.newbyteorder("=")), plain_attrs(variable.attrs))

    def _spacing(self, axis: Axis, stated: Grid | None, which: int) -> tuple[float, float] | None:
        """The outer edge of the first cell, and the step."""
        factor = self._factor((self.placing.x, self.placing.y)[which])
        values = axis.values.astype(np.float64)
        if stated is not None and not stated.rotated:  # it is exact, but slicing an array leaves it stale
            step, edge = stated.transform[4 * which], stated.transform[2 + 3 * which]
            if np.abs(edge + step * (np.arange(len(values)) + 0.5) - values * factor).max() < 1e-6 * abs(
                step
            ):
                return edge, step
        even = even_spacing(values, longitudes=self.reference.geographic and which == 0)
        return None if even is None else ((even[0] - even[1] / 2) * factor, even[1] * factor)

    def _corners_agree(self, grid: Grid) -> bool:
        rows, columns = grid.shape
        layers = [self._layer(name, coordinate=True) for name in (self.placing.x, self.placing.y)]
        for row, column in ((0, 0), (0, columns - 1), (rows - 1, 0)):
            own = [layer(slice(row, row + 1), slice(column, column + 1)).item() for layer in layers]
            error = np.abs(grid.centres(np.array(row), np.array(column)) - own).max()
            if not error < 1e-3 * np.hypot(grid.transform[0], grid.transform[3]):
                return False
        return True

    def _stored_blocks(self, shape: tuple[int, int]) -> tuple[int, int]:
        variable, dims = self.dataset.variables[self.name], self.placing.dims
        chunks = {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}
        chunks = chunks or variable.encoding.get("preferred_chunks", {})
        if all(dim in chunks for dim in dims):
            return chunks[dims[0]], chunks[dims[1]]
        return min(shape[0], 512), min(shape[1], 512)

    @property
    def _facts(self) -> dict[str, Any]:
        attrs = self.dataset.variables[self.name].attrs
        packing = packing_of(self.dataset.variables[self.name], False)
        return {
            "name": str(self.name),
            "value_unit": str(attrs["units"]) if attrs.get("units") else None,
            "long_name": str(attrs["long_name"]) if attrs.get("long_name") else None,
            "scalars": scalar_coordinates(self.dataset, self.name, self.positions),
            "scale_offset": (packing.scale, packing.offset),
        }

    def as_raster(self, grid: Grid, axes: Axes | None) -> Raster:
        layer = self._layer(self.name, self.options.nodata)
        stored = self._stored_blocks(grid.shape)
        reference = self.reference
        if reference.crs is None and axes is not None:
            reference = replace(reference, coordinate_unit=axes.x.attrs.get("units") or "unit")
        return Raster(
            grid,
            CachedCells(layer, grid.shape, whole_blocks(grid.shape, stored, _BLOCK_CELLS)),
            reference,
            layer.packing.float_type(self.dataset.variables[self.name].dtype),
            striped=stored[1] >= grid.shape[1] > 512,
            axes=axes,
            warnings=(*self.warnings, *([] if reference.crs else no_crs_warnings(grid))),
            **self._facts,
        )

    def _holds(self, entry: str | None) -> bool:
        return entry in self.dataset.variables and not isinstance(entry, ArrayLayer)

    def as_cloud(self, shape: Sequence[int]) -> Cloud:
        geographic = self.reference.geographic
        covariates = tuple(filter(self._holds, self.options.covariate))
        error = self.options.error if self._holds(self.options.error) else None
        mesh = Mesh(
            tuple(shape),
            self._layer(self.placing.x, coordinate=True),
            self._layer(self.placing.y, coordinate=True),
            self._factor(self.placing.x),
            Cleaner(geographic, window=self.options.window(geographic)),
            [self._layer(name, self.options.nodata) for name in (self.name, *covariates)],
            self.dataset.variables[self.name].dims,
            None if error is None else self._layer(error, self.options.nodata),
        )
        facts = {**asdict(self.reference), **self._facts, "warnings": self.warnings}
        if error is not None:
            facts |= {"attribute_names": ("error",), "error": error}
        return Cloud(
            mesh, InputSource(NO_POINTS, covariate_names=covariates, mesh=mesh, **facts), mesh.in_files
        )
