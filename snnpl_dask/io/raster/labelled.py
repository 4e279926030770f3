"""NetCDF, Zarr and xarray objects: a raster where the coordinates are regular, and otherwise points."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from snnpl_dask.data.grid import Grid
from snnpl_dask.errors import InputError, UnclearChoice, unknown_name
from snnpl_dask.io.raster.blocks import CachedCells, whole_blocks
from snnpl_dask.io.raster.conventions import (
    declared_crs,
    grid_mapping,
    packing_of,
    plain_attrs,
    range_warnings,
    unit_factor,
)
from snnpl_dask.io.raster.groups import InGroups, find_loans, joined
from snnpl_dask.io.raster.layers import NETCDF_LOCK, Container, InFile, InMemory, Layer
from snnpl_dask.io.raster.mesh import Mesh
from snnpl_dask.io.raster.raster import Axes, Axis, Raster, TimeAxis, no_crs_warnings
from snnpl_dask.io.raster.regular import even_spacing
from snnpl_dask.io.raster.selection import (
    Placing,
    choose_positions,
    choose_variable,
    layers_of,
    scalar_coordinates,
)
from snnpl_dask.io.raster.steps import CubeBlocks, cube_blocks
from snnpl_dask.io.raster.times import time_axis, time_dimension
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.crs import Reference, longitude_latitude_of, reference_of, settle_reference
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.io.source.lazy import await_persisted
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions
from snnpl_dask.io.source.rows import NO_POINTS, Cleaner, Cloud, is_outlandish
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.formats import Found
from snnpl_dask.wording import opt

_BLOCK_CELLS = 2**20
_MEANING = ("standard_name", "cell_methods", "units_metadata")


def read_labelled(array: Any, options: ReadOptions, any_layer: bool) -> Raster | Cloud:
    if isinstance(array, xr.DataArray):
        name = array.name if array.name is not None and array.name not in array.coords else "value"
        array = array.to_dataset(name=name)
    elif not isinstance(array, xr.Dataset):
        nodes = {f"/{node.relative_to(array)}".removesuffix("."): node.to_dataset() for node in array.subtree}
        path, options = _choose_group(nodes, "the tree", options, any_layer)
        array = joined(nodes, path, find_loans(nodes, path))
    await_persisted(array)
    return _read(InMemory(array), "the array", options, any_layer)


def read_labelled_file(found: Found, options: ReadOptions, any_layer: bool) -> Raster | Cloud:
    stamp = files.stamp(found.address) if found.kind == "netcdf" else None
    file = InFile(found.address, found.kind, found.member, stamp=stamp)
    file.check_whole()
    label = files.public_address(found.address)
    if "/" not in (options.variable or ""):
        with file.open() as dataset:
            if _placed_layers(dataset, options):
                return _read(file, label, options, any_layer)
    with NETCDF_LOCK, warnings.catch_warnings():  # the lock, because all threads share the filters
        warnings.simplefilter("ignore")
        groups = {f"/{path.strip('/.')}": group for path, group in file.groups().items()}
    path, options = _choose_group(groups, label, options, any_layer)
    return _read(InGroups(file, path, find_loans(groups, path)), label, options, any_layer)


def _placed_layers(dataset: xr.Dataset, options: ReadOptions) -> list[str]:
    if not {options.x, options.y} <= {None, *dataset.variables}:
        return []
    return [key for key, (_, placing) in layers_of(dataset, options).items() if placing.x is not None]


def _choose_group(
    groups: Mapping[str, xr.Dataset], label: str, options: ReadOptions, any_layer: bool
) -> tuple[str, ReadOptions]:
    """The group of the variable, and the options with the names that they have within it."""
    x, y = (name and name.rpartition("/")[2] for name in (options.x, options.y))
    options, wanted = replace(options, x=x, y=y), options.variable or options.value
    if wanted is not None and "/" in wanted:
        path, name = f"/{wanted.strip('/')}".rsplit("/", 1)
        if (path or "/") not in groups:
            raise unknown_name("group", path.strip("/"), [each.strip("/") for each in groups if each != "/"])
        return path or "/", replace(options, variable=name)
    placed, bare = [], []
    for path in groups if len(groups) > 1 else ():
        dataset = joined(groups, path, find_loans(groups, path))
        placed += [(path, name) for name in _placed_layers(dataset, options)]
        bare += [(path, name) for name in layers_of(dataset, ReadOptions())]
    found = [(path, name) for path, name in placed or bare if name == wanted or name not in options.layers]
    if not found or ("/", wanted) in found or all(path == "/" for path, _ in found):
        return "/", options
    chosen = [(path, name) for path, name in found if wanted in (None, name)]
    names = [f"{path}/{name}".lstrip("/") for path, name in chosen or found]
    if not chosen:
        raise unknown_name("variable", wanted, names)
    if len(chosen) > 1 and not any_layer:
        raise UnclearChoice(
            f"{label} has several variables. Choose one with {opt('variable')}: {', '.join(names)}."
        )
    return chosen[0][0], replace(options, variable=chosen[0][1])


def _read(container: Container, label: str, options: ReadOptions, any_layer: bool) -> Raster | Cloud:
    with container.open() as dataset:
        name, placing = choose_variable(dataset, label, options, any_layer)
        along = [] if options.time is None else [time_dimension(dataset, name, options.time)]
        if set(along) & {*(options.select or ()), *(options.index or ())}:
            raise InputError(
                f"{opt('time')} reads every step, but one {along[0]} is chosen too. Drop one of the two."
            )
        spanned = replace(placing, dims=(*(dim for dim in along if dim not in placing.dims), *placing.dims))
        positions, notes = choose_positions(dataset, name, spanned, options, any_layer)
        shape = tuple(dataset.sizes[dim] for dim in placing.dims)
        limits.check_cells(label, (*shape, 1)[:2])  # type: ignore[arg-type]
        reference, replaced = _reference(dataset, name, placing, options)
        chosen = _Chosen(
            container, dataset, name, placing, positions, reference, options, (*notes, *replaced)
        )
        chosen = replace(chosen, warnings=(*chosen.warnings, *chosen.doubts()))
        if not isinstance(container, InMemory):
            _check_blocks(dataset, label, [name, placing.x, placing.y, *options.layers])
        placed = chosen.grid() if not set(along) & set(placing.dims) else None
        if options.time is None:
            return chosen.as_cloud(shape) if placed is None else chosen.as_raster(*placed)
        time = time_axis(dataset, along[0], options.time, options.date_order)
        if spanned.dims != placing.dims:
            time.check(label)
        if placed is not None:
            return replace(chosen, placing=spanned).as_cube(chosen.as_raster(*placed), time)
        if placing.x is None:
            raise InputError(f"{name!r} has no two dimensions of space beside {options.time!r}.")
        shape = tuple(dataset.sizes[dim] for dim in spanned.dims)
        return replace(chosen, placing=spanned).as_cloud(shape, time, spanned.dims.index(along[0]))


def _check_blocks(dataset: xr.Dataset, label: str, names: Sequence[Any]) -> None:
    """Refuse chunks that are too large to decode, since reading one cell decodes its whole chunk."""
    for variable in (dataset.variables[name] for name in names if name in dataset.variables):
        chunks = variable.encoding.get("chunks") or variable.encoding.get("chunksizes") or ()
        limits.check_block(
            label, tuple(chunks), packing_of(variable, False).float_type(variable.dtype).itemsize
        )


def _reference(
    dataset: xr.Dataset, name: Any, placing: Placing, options: ReadOptions
) -> tuple[Reference, list[str]]:
    try:
        declared = declared_crs(dataset, name, placing.x, placing.y)
        own = reference_of(declared)
    except InputError:
        if options.crs is None and not placing.degrees:
            raise
        declared, own = None, reference_of(None)
    rotated_pole = "rotated" in str(grid_mapping(dataset, name, placing.x).get("grid_mapping_name"))
    if placing.degrees and (not own.geographic or rotated_pole):
        declared = None if options.crs else longitude_latitude_of(own.crs)
    return settle_reference(declared, options.crs)


def _follow_edges(grid: Grid, y: Axis, x: Axis) -> bool:
    """Whether x and y are the coordinates of a grid's first row and first column.

    rioxarray gives most rotated grids the x of their first row and the y of their first column.
    """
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
        packing = packing_of(variable, not (isinstance(container, InMemory) or coordinate), nodata)
        if isinstance(container, InMemory) and not coordinate:  # a task is sent no other variable
            container = InMemory(xr.Dataset({"layer": variable}))
            name = "layer"
        return Layer(container, name, self.placing.dims, self.positions, packing)

    def _factor(self, name: Any) -> float:
        return self._known_factor(name) or 1.0

    def _known_factor(self, name: Any) -> float | None:
        return unit_factor(self.dataset.variables[name].attrs, self._mapping, self.reference)

    @property
    def _mapping(self) -> Mapping[Any, Any]:
        return grid_mapping(self.dataset, self.name, self.placing.x)

    def doubts(self) -> list[str]:
        variables = self.dataset.variables
        notes = [
            f"The unit {str(variables[name].attrs['units'])[:40]!r} of {name!r} is not a known length, and was "
            f"taken to be that of the CRS ({self.reference.coordinate_unit})."
            for name in (self.placing.x, self.placing.y)
            if name is not None and self._known_factor(name) is None
        ]
        in_file = not isinstance(self.container, InMemory)
        return notes + (range_warnings(self.name, variables[self.name]) if in_file else [])

    def _stated_grid(self, shape: tuple[int, int]) -> Grid | None:
        terms = str(self._mapping.get("GeoTransform", "")).split()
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

    def _chunks(self) -> Any:
        variable = self.dataset.variables[self.name]
        chunks = {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}
        return chunks or variable.encoding.get("preferred_chunks", {})

    def _stored_blocks(self, shape: tuple[int, int]) -> tuple[int, int]:
        chunks, dims = self._chunks(), self.placing.dims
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
            "meaning": {key: str(attrs[key]) for key in _MEANING if attrs.get(key)},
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

    def as_cube(self, raster: Raster, time: TimeAxis) -> Raster:
        """Extend a raster to every time step. The placing's dimensions are time, y and x."""
        chunks, shape = self._chunks(), (len(time.times), *raster.grid.shape)
        period, height, width = (
            chunks.get(dim, usual) for dim, usual in zip(self.placing.dims, (1, 512, 512), strict=True)
        )
        steps = CubeBlocks(
            self._layer(self.name, self.options.nodata), shape, cube_blocks(shape, (period, height, width))
        ).steps
        return replace(raster, cells=steps[0], steps=steps, time=time)

    def _holds(self, entry: str | None) -> bool:
        return entry in self.dataset.variables and not isinstance(entry, ArrayLayer)

    def as_cloud(self, shape: Sequence[int], time: TimeAxis | None = None, along: int = 0) -> Cloud:
        geographic = self.reference.geographic
        covariates = tuple(filter(self._holds, self.options.covariate))
        error = self.options.error if self._holds(self.options.error) else None
        nodata = self.options.nodata
        fill = nodata if nodata is not None and is_outlandish(nodata) else None
        across = [axis for axis in range(len(shape)) if axis != along]
        mesh = Mesh(
            tuple(shape),
            self._layer(self.placing.x, fill, coordinate=True),
            self._layer(self.placing.y, fill, coordinate=True),
            (self._factor(self.placing.x), self._factor(self.placing.y)),
            Cleaner(geographic, window=self.options.window(geographic)),
            [self._layer(name, self.options.nodata) for name in (self.name, *covariates)],
            self.dataset.variables[self.name].dims,
            None if error is None else self._layer(error, self.options.nodata),
            None if time is None else np.expand_dims(time.times, across),
        )
        facts = {**asdict(self.reference), **self._facts, "warnings": self.warnings}
        if error is not None:
            facts |= {"attribute_names": ("error",), "error": error}
        if time is not None:
            facts |= {
                "attribute_names": (*facts.get("attribute_names", ()), "time"),
                "clock": time.clock,
                "time_axis": time,
            }
        return Cloud(
            mesh, InputSource(NO_POINTS, covariate_names=covariates, mesh=mesh, **facts), mesh.in_files
        )
