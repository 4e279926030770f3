"""The locations at which to predict or simulate, in tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data, Step
from snnpl_dask.data.grid import EveryCell, Grid, GridLayout, square_tiles
from snnpl_dask.data.layout import DEFAULT_TILE_SIZE, Layout
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.inputs import is_address, open_input
from snnpl_dask.io.loading.lattice import LatticeLayout, lattice_layout
from snnpl_dask.io.loading.retile import tile_cloud
from snnpl_dask.io.raster.raster import Axes, Raster, TimeAxis
from snnpl_dask.io.source.arrays import ArrayRows, as_coordinates
from snnpl_dask.io.source.categories import Categories, columns_behind
from snnpl_dask.io.source.crs import reference_of, reprojector
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.rows import NO_POINTS, Cleaner, Cloud
from snnpl_dask.io.storage import files
from snnpl_dask.wording import Bare, opt

if TYPE_CHECKING:
    from snnpl_dask.io.table.table import Table

__all__ = ["Targets", "reprojector", "target_table", "targets_at", "targets_like", "targets_of_grid"]

_LATTICE_ROWS = 5 * 10**7  # a lattice is found in memory


@dataclass(frozen=True, eq=False)
class Targets:
    """The places at which results are wanted.

    The ids of the layout's points are rows of the input, or cells.
    Locations may repeat, and tiles be empty.
    """

    layout: Layout
    n: int  # ids are below this
    crs: str | None
    geographic: bool
    covariate_names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # What gives results the form of the input: one of `axes`, `mesh` and `rows`, or for a plain grid none.
    axes: Axes | None = None
    mesh: Any = None
    rows: Any = None
    address: str | None = None
    options: ReadOptions | None = None
    select: Step | None = None  # keeps the targets that get a value
    selection_key: Any = ()  # JSON of all that `select` depends on; None where that cannot be told
    clock: Clock | None = None
    time_axis: TimeAxis | None = None  # of a cube

    def read(self, tile: int) -> Points:
        """The targets of a tile that get a value."""
        points = self.layout.read(tile)
        return self.select(points) if self.select is not None and len(points) else points

    @property
    def grid(self) -> Grid | None:
        return self.layout.grid if isinstance(self.layout, GridLayout | CubeLayout) else None

    def at_times(self, axis: TimeAxis, tile_size: int | None, whole: bool = False) -> "Targets":
        """The cells of a grid at each of some times. With `whole`, a tile holds them all."""
        if isinstance(self.layout, CubeLayout):
            return replace(self, layout=self.layout.step(0), n=self.n // len(self.layout.times)).at_times(
                axis, tile_size, whole
            )
        if not isinstance(self.layout, GridLayout) or self.covariate_names:
            raise InputError(
                f"A model in time predicts on a regular grid, or with {opt('at')} at rows that have times."
            )
        grid, size, count = self.layout.grid, tile_size or DEFAULT_TILE_SIZE, len(axis.times)
        tile_shape = square_tiles(grid.shape, max(size // count, 64) if whole else size)
        steps = [self.layout.cells] * count
        layout = CubeLayout.of(
            grid, steps, axis.times, tile_shape, count * math.prod(tile_shape) if whole else size
        )
        return replace(self, layout=layout, n=self.n * count, clock=axis.clock, time_axis=axis)

    def in_crs(self, crs: str | None) -> "Targets":
        """The targets with this CRS if they name none, so that their results carry it."""
        return self if self.crs else replace(self, crs=crs, geographic=reference_of(crs).geographic)


def targets_at(
    points: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    covariates: Sequence[str] = (),
    categories: Categories | None = None,
    tile_size: int | None = None,
    time: str | None = None,
    date_order: str | None = None,
    clock: Clock | None = None,
) -> Targets:
    """Targets at the rows of a file or a frame, or of an (n, 2) array.

    `covariates` are columns that it must have, and so is `time`, which is read by a model's `clock`.
    """
    options = ReadOptions(x=x, y=y, crs=crs, time=time, date_order=date_order, tile_size=tile_size)
    if is_address(points) or hasattr(points, "columns"):
        cloud = _table_targets(points, options, covariates, categories, clock)
    elif time is not None:
        raise InputError(f"The targets need times. Give a frame with the column {time!r}, not an array.")
    else:
        cloud = _array_targets(points, options, covariates)
    source = tile_cloud(cloud, tile_size, merge=False)
    layout: Any = source.layout
    n = int(layout.counts.sum())
    if not n:
        raise InputError("There are no targets: the table has no rows.")
    address = files.locate(points) if is_address(points) else None
    facts = (source.crs, source.geographic, tuple(covariates), source.warnings)
    return Targets(layout, n, *facts, rows=cloud.rows, address=address, options=options, clock=source.clock)


def _table_targets(
    points: Any,
    options: ReadOptions,
    covariates: Sequence[str],
    categories: Categories | None,
    clock: Clock | None,
) -> Cloud:
    from snnpl_dask.io.table.columns import find_column
    from snnpl_dask.io.table.date_parts import time_names, usual_time, with_one_date
    from snnpl_dask.io.table.observations import read_table

    table = target_table(points, columns_behind(covariates, categories), options)
    time = options.time
    if not all(find_column(table, name) for name in time_names(table, time)):
        time = usual_time(table)
        if time is None:
            raise InputError(
                f"The targets need times, and {table.label} has no column {options.time!r}. "
                f"Name it with {opt('time')}."
            )
    table, time = with_one_date(table, time)
    options = replace(options, time=time)
    return read_table(table, options, covariates, targets=True, categories=categories, clock=clock)


def target_table(points: Any, covariates: Sequence[str], options: ReadOptions | None = None) -> "Table":
    """The header of a table of targets, which has the columns `covariates`."""
    from snnpl_dask.io.table.columns import find_column

    table = open_input(points, options or ReadOptions(), any_layer=True)
    if isinstance(table, Raster | Cloud):
        raise InputError(
            f"{opt('at')} takes a table of points. For the cells of a raster, use {opt('like')}."
        )
    for name in covariates:
        if find_column(table, name) is None:
            raise InputError(
                f"The covariate {name!r} is missing at the targets. Add that column to {table.label}."
            )
    return table


def _array_targets(points: Any, options: ReadOptions, covariates: Sequence[str]) -> Cloud:
    if covariates:
        raise InputError(
            f"The covariate {covariates[0]!r} is missing at the targets. Give a frame with that column, "
            "not an array."
        )
    reference = reference_of(options.crs)
    rows = ArrayRows(Points.of(as_coordinates(points)), Cleaner(reference.geographic, targets=True))
    return Cloud(rows, InputSource(NO_POINTS, reference.crs, reference.geographic))


def targets_like(
    raster: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    covariates: Sequence[str] = (),
    categories: Categories | None = None,
    tile_size: int | None = None,
) -> Targets:
    """Every cell of a raster file, a store or an xarray object, whose values are not read; or a lattice."""
    if isinstance(raster, Data):
        return targets_of_grid(raster, tile_size)
    layer = open_input(raster, ReadOptions(crs=crs, tile_size=tile_size), any_layer=True)
    address = files.locate(raster) if is_address(raster) else None
    if isinstance(layer, Raster):
        targets = targets_on(layer.grid, layer.reference.crs, axes=layer.axes, tile_size=tile_size)
        return replace(targets, address=address)
    if not isinstance(layer, Cloud):
        demand = f"{opt('like')} takes a raster or a table on a lattice"
        return lattice_targets(
            raster,
            demand,
            x=x,
            y=y,
            crs=crs,
            covariates=covariates,
            categories=categories,
            tile_size=tile_size,
        )
    if layer.source.mesh is None:
        raise InputError(f"{opt('like')} takes a raster. For a table of points, use {opt('at')}.")
    return replace(_mesh_targets(layer.source, tile_size), address=address)


def times_like(raster: Any, name: str) -> TimeAxis | None:
    """The times of a cube, or None for anything else."""
    if isinstance(raster, Data):
        return getattr(raster.source, "time_axis", None)
    try:
        layer = open_input(getattr(raster, "array", raster), ReadOptions(time=name), any_layer=True)
    except InputError:
        return None
    return layer.time if isinstance(layer, Raster) else None


def lattice_targets(points: Any, demand: str, *, tile_size: int | None = None, **reading: Any) -> Targets:
    """The rows that `targets_at` reads, as cells of a grid. `demand` says why they must be."""
    rows = targets_at(points, **reading)
    layout = _lattice(rows.layout) if rows.n <= _LATTICE_ROWS else None
    if layout is None:
        raise InputError(
            f"{demand}, and these points do not lie on one. For scattered points, use {opt('at')} and write "
            f".csv, .gpkg, .parquet, .zarr or .nc. For a map, use {opt('resolution', Bare('R'))}."
        )
    layout = replace(layout, tile_shape=square_tiles(layout.grid.shape, tile_size or DEFAULT_TILE_SIZE))
    return replace(rows, layout=layout, n=math.prod(layout.grid.shape), rows=None)


def _lattice(layout: Layout) -> LatticeLayout | None:
    return lattice_layout(concatenate([layout.read(tile) for tile in range(layout.tile_count)]))


def lattice_of(data: Data) -> LatticeLayout:
    """The rows of a table as the cells of a grid, whether or not a sample kept them."""
    layout = _lattice(data.source.layout) if data.n <= _LATTICE_ROWS else None
    if layout is None:
        raise InputError(
            f"{opt('fill', True)} needs data on a grid, and these are points. "
            f"Use {opt('resolution')}, {opt('at')} or {opt('like')}."
        )
    return layout


def targets_of_grid(data: Data, tile_size: int | None = None) -> Targets:
    """Every cell of the data's own grid.

    On a regular grid, tiles and ids are the data's unless `tile_size` is given.
    """
    layout, source = data.source.layout, data.source
    if isinstance(source, InputSource) and source.mesh is not None:
        return _mesh_targets(source, tile_size)
    if isinstance(layout, CubeLayout):
        assert isinstance(source, InputSource) and source.clock is not None
        axis = source.time_axis or TimeAxis.of(source.clock, layout.times)
        return targets_on(layout.grid, data.crs, axes=source.axes).at_times(axis, tile_size)
    if source.clock is not None:
        raise InputError(
            f"{opt('fill', True)} needs a cube, and these are points. "
            f"Give the places and times with {opt('at')}, or use {opt('resolution')}."
        )
    if not isinstance(layout, GridLayout):
        return targets_on(lattice_of(data).grid, data.crs, tile_size=tile_size)
    targets = targets_on(layout.grid, data.crs, axes=getattr(source, "axes", None), tile_size=tile_size)
    return (
        targets
        if tile_size
        else replace(targets, layout=GridLayout(layout.grid, EveryCell(), layout.tile_shape))
    )


def targets_on(
    grid: Grid, crs: str | None, *, axes: Axes | None = None, tile_size: int | None = None
) -> Targets:
    """Every cell of a grid."""
    layout = GridLayout(grid, EveryCell(), square_tiles(grid.shape, tile_size or DEFAULT_TILE_SIZE))
    return Targets(layout, math.prod(grid.shape), crs, reference_of(crs).geographic, axes=axes)


def _mesh_targets(source: InputSource, tile_size: int | None) -> Targets:
    mesh = source.mesh
    cloud = Cloud(
        mesh.every_cell(),
        replace(source, layout=NO_POINTS, covariate_names=(), attribute_names=("time",) * bool(source.clock)),
        mesh.in_files,
    )
    layout = tile_cloud(cloud, tile_size, merge=False).layout
    return Targets(
        layout,
        mesh.size,
        source.crs,
        source.geographic,
        mesh=mesh,
        clock=source.clock,
        time_axis=source.time_axis,
    )
