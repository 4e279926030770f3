"""The locations at which to predict or simulate, in tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import EveryCell, Grid, GridLayout, square_tiles
from snnpl_dask.data.layout import DEFAULT_TILE_SIZE, Layout
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.inputs import is_address, open_input
from snnpl_dask.io.loading.retile import tile_cloud
from snnpl_dask.io.raster.raster import Axes, Raster
from snnpl_dask.io.source.arrays import ArrayRows, as_coordinates
from snnpl_dask.io.source.crs import reference_of, reprojector
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.rows import NO_POINTS, Cleaner, Cloud
from snnpl_dask.io.storage import files

if TYPE_CHECKING:
    from snnpl_dask.io.table.table import Table

__all__ = ["Targets", "reprojector", "target_table", "targets_at", "targets_like", "targets_of_grid"]


@dataclass(frozen=True, eq=False)
class Targets:
    """The ids of the layout's points are rows of the input, or cells.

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

    @property
    def grid(self) -> Grid | None:
        return self.layout.grid if isinstance(self.layout, GridLayout) else None

    def in_crs(self, crs: str | None) -> "Targets":
        """Targets that name no CRS are taken to be in this one, which their results then carry."""
        return self if self.crs else replace(self, crs=crs, geographic=reference_of(crs).geographic)


def targets_at(
    points: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    covariates: Sequence[str] = (),
    tile_size: int | None = None,
) -> Targets:
    """The rows of a file or a frame, or of an (n, 2) array.

    `covariates` are columns that every row must have.
    """
    options = ReadOptions(x=x, y=y, crs=crs, tile_size=tile_size)
    if is_address(points) or hasattr(points, "columns"):
        cloud = _table_targets(points, options, covariates)
    else:
        cloud = _array_targets(points, options, covariates)
    source = tile_cloud(cloud, tile_size, merge=False)
    layout: Any = source.layout
    n = int(layout.counts.sum())
    if not n:
        raise InputError("There are no targets: the table has no rows.")
    address = files.locate(points) if is_address(points) else None
    facts = (source.crs, source.geographic, tuple(covariates), source.warnings)
    return Targets(layout, n, *facts, rows=cloud.rows, address=address, options=options)


def _table_targets(points: Any, options: ReadOptions, covariates: Sequence[str]) -> Cloud:
    from snnpl_dask.io.table.observations import read_table

    return read_table(target_table(points, options, covariates), options, covariates, targets=True)


def target_table(points: Any, options: ReadOptions, covariates: Sequence[str]) -> "Table":
    """The header of a table of targets, which has the columns `covariates`."""
    from snnpl_dask.io.table.columns import find_column

    table = open_input(points, options, any_layer=True)
    if isinstance(table, Raster | Cloud):
        raise InputError("--at takes a table of points. For the cells of a raster, use --like.")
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


def targets_like(raster: Any, *, crs: Any = None, tile_size: int | None = None) -> Targets:
    """Every cell of a raster file, a store or an xarray object. Its values are not read."""
    options = ReadOptions(crs=crs, tile_size=tile_size)
    if isinstance(raster, Data):
        return targets_of_grid(raster, tile_size)
    layer = open_input(raster, options, any_layer=True)
    address = files.locate(raster) if is_address(raster) else None
    if isinstance(layer, Cloud) and layer.source.mesh is not None:
        return replace(_mesh_targets(layer.source, tile_size), address=address)
    if not isinstance(layer, Raster):
        raise InputError("--like takes a raster. For a table of points, use --at.")
    layout = GridLayout(
        layer.grid, EveryCell(), square_tiles(layer.grid.shape, tile_size or DEFAULT_TILE_SIZE)
    )
    return _grid_targets(layout, layer.reference.crs, layer.axes, address)


def targets_of_grid(data: Data, tile_size: int | None = None) -> Targets:
    """Every cell of the data's own grid.

    On a regular grid, tiles and ids are the data's unless `tile_size` is given.
    """
    layout, source = data.source.layout, data.source
    if isinstance(source, InputSource) and source.mesh is not None:
        return _mesh_targets(source, tile_size)
    if not isinstance(layout, GridLayout):
        raise InputError("--fill needs data on a grid, and these are points. Use --at or --like.")
    shape = layout.tile_shape if tile_size is None else square_tiles(layout.grid.shape, tile_size)
    return _grid_targets(
        GridLayout(layout.grid, EveryCell(), shape), data.crs, getattr(source, "axes", None), None
    )


def _grid_targets(layout: GridLayout, crs: str | None, axes: Axes | None, address: str | None) -> Targets:
    rows, columns = layout.grid.shape
    return Targets(layout, rows * columns, crs, reference_of(crs).geographic, axes=axes, address=address)


def _mesh_targets(source: InputSource, tile_size: int | None) -> Targets:
    mesh = source.mesh
    cloud = Cloud(mesh.every_cell(), replace(source, layout=NO_POINTS, covariate_names=()), mesh.in_files)
    layout = tile_cloud(cloud, tile_size, merge=False).layout
    return Targets(layout, mesh.size, source.crs, source.geographic, mesh=mesh)
