"""Several inputs as one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from snnpl_dask.data.layout import Layout
from snnpl_dask.data.points import SIDE, Points
from snnpl_dask.data.repeats import with_zero_scatter
from snnpl_dask.errors import InputError
from snnpl_dask.io.raster.mosaic import mosaic
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.source.categories import Recode, columns_of, in_order
from snnpl_dask.io.source.crs import reprojector
from snnpl_dask.io.source.options import ReadOptions, names_file
from snnpl_dask.io.source.rows import NO_POINTS, Chained, Cleaner, Cloud, Rows, Tally, greatest_limit
from snnpl_dask.io.tiling import grid_source, with_scatter_declared
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.wording import opt


def combine(layers: Sequence[Raster | Cloud], options: ReadOptions) -> Raster | Cloud:
    """Join several inputs. Rasters that line up stay a grid; anything else becomes points, in the first's CRS."""
    if len(layers) == 1:
        return layers[0]
    rasters = [layer for layer in layers if isinstance(layer, Raster)]
    named = options.error is not None and not names_file(options.error)
    if rasters and (named or any(raster.error for raster in rasters)):
        raise InputError(
            f"The errors of a mosaic of rasters must be one raster file. Give that with {opt('error')}."
        )
    if len(rasters) == len(layers) and (whole := mosaic(rasters)) is not None:
        return whole
    clouds = [_cells_as_points(layer) if isinstance(layer, Raster) else layer for layer in layers]
    clouds = _with_shared_levels(clouds)
    if any("repeats" in cloud.source.attribute_names for cloud in clouds):
        clouds = [
            replace(with_scatter_declared(cloud), rows=_Recoded(cloud.rows, with_zero_scatter))
            for cloud in clouds
        ]
    first = clouds[0].source
    _check_alike(clouds, options)
    cleaner = Cleaner(first.geographic, window=options.window(first.geographic))
    moves = [partial(_moved, reprojector(cloud.source.crs, first.crs), cleaner) for cloud in clouds]
    rows = Chained([_Recoded(cloud.rows, move) for cloud, move in zip(clouds, moves, strict=True)])
    warnings = [warning for cloud in clouds for warning in cloud.source.warnings]
    if rasters:
        warnings.append("The inputs do not share one grid, so their cells are stored as points.")
    if any(cloud.source.crs != first.crs for cloud in clouds):
        warnings.append(
            "The inputs differ in CRS, and their locations were reprojected to that of the first."
        )
    source = replace(first, layout=NO_POINTS, axes=None, mesh=None, warnings=tuple(dict.fromkeys(warnings)))
    limit = greatest_limit(cloud.source.detection_limit for cloud in clouds)
    return Cloud(rows, replace(source, detection_limit=limit), all(cloud.in_files for cloud in clouds))


def _with_shared_levels(clouds: list[Cloud]) -> list[Cloud]:
    """Give every table the levels of each category that any of them has."""
    shared: dict[str, tuple[str, ...]] = {}
    for cloud in clouds:
        for column, levels in cloud.source.categories.items():
            shared[column] = in_order([*shared.get(column, ()), *levels])
    result = []
    order = columns_of(max((cloud.source for cloud in clouds), key=lambda each: len(each.covariate_names)))
    for cloud in clouds:
        if (
            shared
            and set(shared) == set(cloud.source.categories)
            and set(order) == set(columns_of(cloud.source))
        ):
            step = Recode.of(cloud.source, shared, order)
            source = replace(cloud.source, covariate_names=step.names, categories=step.categories)
            cloud = replace(cloud, rows=_Recoded(cloud.rows, step), source=source)
        result.append(cloud)
    return result


def _check_alike(clouds: Sequence[Cloud], options: ReadOptions) -> None:
    systems = {cloud.source.crs for cloud in clouds}
    if None in systems and len(systems) > 1:
        raise InputError(
            f"Some of the inputs have a CRS and some have none. If it is the same, give it with {opt('crs')}."
        )
    if len(systems) > 1 and options.bbox is not None:
        raise InputError(
            f"The inputs differ in CRS, so {opt('bbox')} is ambiguous. Apply it to the store afterwards."
        )
    if len({cloud.source.covariate_names for cloud in clouds}) > 1:
        raise InputError("A covariate is a column in some of the inputs but not in all.")
    if len({cloud.source.clock and cloud.source.clock.calendar for cloud in clouds}) > 1:
        raise InputError(
            "The inputs count their times differently: in other calendars, or as dates and as numbers."
        )
    if len({frozenset(cloud.source.attribute_names) - {SIDE} for cloud in clouds}) > 1:
        raise InputError("Some of the inputs have measurement errors and some have none.")


def _cells_as_points(raster: Raster) -> Cloud:
    source = grid_source(raster, None)
    return Cloud(_TileRows(source.layout), source, in_files=True)


@dataclass(frozen=True, eq=False)
class _TileRows:
    layout: Layout

    @property
    def piece_count(self) -> int:
        return self.layout.tile_count

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        yield self.layout.read(piece), Tally()


@dataclass(frozen=True, eq=False)
class _Recoded:
    rows: Rows
    step: Callable[[Points], Points]

    @property
    def piece_count(self) -> int:
        return self.rows.piece_count

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        return ((self.step(points), tally) for points, tally in self.rows.read(piece))


def _moved(reproject: Callable[[Floats], Floats], cleaner: Cleaner, points: Points) -> Points:
    moved = replace(points, coords=reproject(points.coords)) if len(points) else points
    return cleaner(moved, lambda _: "an input after reprojection")[0]
