"""From options to targets: where they are, and which of them get a value."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import EARTH_RADIUS_KM
from snnpl_dask.data.metric import Metric, choose_metric
from snnpl_dask.data.points import Points
from snnpl_dask.data.slices import Clock
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading import targets as loading
from snnpl_dask.io.loading.covariates import open_raster
from snnpl_dask.io.loading.inputs import is_address
from snnpl_dask.io.loading.masks import Area, ValidCells, grid_bounds, read_area
from snnpl_dask.io.loading.polygons import bounds_of
from snnpl_dask.io.loading.targets import Targets
from snnpl_dask.io.loading.zones import Finder, PolygonFinder, Zones, read_zones
from snnpl_dask.io.raster.raster import TimeAxis
from snnpl_dask.io.source.categories import Categories, columns_behind
from snnpl_dask.io.source.crs import reference_of, reprojector
from snnpl_dask.io.source.options import ArrayLayer
from snnpl_dask.io.storage import files
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.observations import of_model
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.settings.targets import AUTO, FillOptions, TargetOptions
from snnpl_dask.targets.new_grid import Box, in_unit, moved_bounds, new_grid
from snnpl_dask.targets.observed import Observed, observed_cells
from snnpl_dask.wording import Bare, opt

_FEWEST_TILES = 16
_SMALLEST_TILE = 1024

Test = Callable[[Points], Mask]


def choose_targets(
    options: TargetOptions,
    fit: FittedModel | None,
    data: Data | None = None,
    columns: Sequence[str] = (),
    spread: bool = False,
    whole_series: bool = False,
) -> Targets:
    """Build the targets that the options name.

    `Targets.read` gives only those that the masks leave, while the layout keeps them all.

    data: the observations, which --fill and --max-distance need.
    columns: covariates that the targets themselves must hold.
    spread: cut few targets into tiles enough for every core, for work that costs far more than reading.
    whole_series: a tile of a cube holds all its times.
    """
    place = _Place.of(fit, data)
    area = None if options.mask is None else read_area(options.mask)
    if area is not None and place.bounds is not None:
        _check_overlap(area, place)
    cover = None if options.cover is None else read_zones(options.cover)
    read = _reader(options, fit, data, place, area, cover, columns)
    clock = (fit and fit.model.clock) or (data.source.clock if data else None)
    if clock is not None or options.time is not None:
        read = _in_time(read, options, fit, data, clock, whole_series)
    targets = read(tile_size=options.tile_size)
    few = targets.layout.tile_count < _FEWEST_TILES / 2 and targets.n > _SMALLEST_TILE
    if spread and few and options.tile_size is None:
        targets = read(tile_size=max(targets.n // _FEWEST_TILES + 1, _SMALLEST_TILE))
    if area is not None:
        targets = replace(targets, warnings=(*targets.warnings, *area.warnings))
    return _masked(targets.in_crs(place.crs), options, fit, data, area, cover)


def _in_time(
    read: Callable[..., Targets],
    options: TargetOptions,
    fit: FittedModel | None,
    data: Data | None,
    clock: Clock | None,
    whole: bool,
) -> Callable[..., Targets]:
    """Make a reader of targets give them times.

    Rows have times of their own. A grid gets those of a cube that it is like, or else those of the data.
    """
    if clock is None and fit is not None:
        raise InputError(
            f"{opt('time')} needs a model that was fitted in time. Fit with {opt('time')}, or leave it out."
        )
    name = options.time or clock.name  # type: ignore[union-attr]
    if getattr(options, "holes_only", False):
        raise InputError(
            f"{opt('holes_only', True)} is for one raster. "
            f"In a cube, {opt('fill', True)} leaves out the places that are never observed."
        )
    if getattr(options, "fill", False):
        if whole and data is not None and data.cube is not None:
            cube = read(tile_size=None)
            return partial(cube.at_times, cube.time_axis, whole=True)  # type: ignore[arg-type]
        return read
    if options.at is not None:
        if options.output and files.suffix(options.output) in (".tif", ".tiff"):
            raise InputError(
                "A GeoTIFF cannot hold rows with times. "
                f"Write .csv, or use {opt('resolution')} or {opt('like')}."
            )
        return partial(read, time=name, date_order=options.date_order, clock=clock)
    axis = None if options.like is None else loading.times_like(options.like, name)
    if axis is None:
        if data is None and fit is None:
            raise InputError(
                "The targets have no times. "
                f"Give {opt('like')} a cube with the dimension {name!r}, or use {opt('at')}."
            )
        data = data or of_model.fitted_data(fit)  # type: ignore[arg-type]
        axis = getattr(data.source, "time_axis", None)
        if axis is None or len(np.unique(axis.times)) < len(axis.times):
            axis = TimeAxis.of(data.source.clock, data.slices.steps)  # type: ignore[arg-type]
    elif clock is not None and (axis.clock.calendar is None) != (clock.calendar is None):
        raise InputError(
            "Of the model and the targets, one has dates and the other has plain numbers as its times."
        )
    return lambda tile_size: read(tile_size=None).at_times(axis, tile_size, whole)


def categories_of(fit: FittedModel | None, data: Data | None) -> Categories:
    """The levels of the model's categorical covariates."""
    return (fit and fit.data.categories) or (data.source.categories if data else {})


def check_columns(options: TargetOptions, columns: Sequence[str]) -> None:
    """Refuse targets that cannot hold these columns. Only a table's header is read."""
    if columns:
        table = options.at if options.at is not None else options.like
        if table is None or (
            options.at is None and (is_raster_entry(table) or of_model.as_table(table) is None)
        ):
            raise InputError(
                f"The covariate {columns[0]!r} is missing at the targets: it was a column, "
                f"and a grid has none. Give a raster of it with {opt('covariate')}, "
                f"or use {opt('at')} or {opt('like')} with a table that has the column."
            )
        loading.target_table(table, columns)


@dataclass(frozen=True)
class _Place:
    """What is known of where the observations are."""

    crs: str | None = None
    bounds: Box | None = None
    unit: str = "unit"
    radius: float = EARTH_RADIUS_KM
    n: int = 0

    @classmethod
    def of(cls, fit: FittedModel | None, data: Data | None) -> "_Place":
        if data is not None:
            crs = data.crs or (fit.data.crs if fit else None)
            return cls(crs, data.bounds, data.source.coordinate_unit, data.source.radius, data.n)
        if fit is None:
            return cls()
        west, south, east, north = fit.data.bounds
        return cls(
            fit.data.crs, (west, south, east, north), fit.distance_unit, fit.model.metric.radius, fit.n
        )


def _reader(
    options: TargetOptions,
    fit: FittedModel | None,
    data: Data | None,
    place: _Place,
    area: Area | None,
    cover: Zones | None,
    columns: Sequence[str],
) -> Callable[..., Targets]:
    table = options.at if options.at is not None else options.like
    categories = categories_of(fit, data)
    if options.at is None:
        check_columns(options, columns_behind(columns, categories))
    if is_raster_entry(options.like):
        clock = fit.model.clock if fit else None
        raster = open_raster(options.like, options.time or (clock.name if clock else None))
        return partial(loading.targets_on, raster.grid, raster.reference.crs, axes=raster.axes)
    if table is not None:
        named: dict[str, Any] = {"x": options.x, "y": options.y}
        if options.x is None and options.y is None and fit is not None:
            earlier = fit.data.origin.get("options", {})
            named |= of_model.coordinate_columns(of_model.as_table(table), earlier)
        read: Any = loading.targets_like if options.at is None else loading.targets_at
        if options.at is not None and options.output and files.suffix(options.output) in (".tif", ".tiff"):
            read = partial(loading.lattice_targets, demand="A GeoTIFF holds a regular grid")
        return partial(read, table, **named, crs=options.crs, covariates=columns, categories=categories)
    if options.resolution is None:
        return partial(loading.targets_of_grid, _needed(data, opt("fill", True)))
    if options.resolution == AUTO and options.bounds is options.crs is None and isinstance(area, ValidCells):
        return partial(loading.targets_on, area.raster.grid, area.crs, axes=area.raster.axes)
    crs = place.crs if options.crs is None else reference_of(options.crs).crs
    unit = place.unit if crs is None else reference_of(crs).coordinate_unit
    box, exact = _extent(options, data, place, area, crs)
    if cover is not None:
        box, exact = _with_zones(box, crs, cover), False
    grid = new_grid(options.resolution, box, crs, unit, place.radius, place.n, snap=not exact)
    return partial(loading.targets_on, grid, crs)


def is_raster_entry(like: Any) -> bool:
    """Whether `like` names a raster in the way that a covariate may: FILE#LAYER, or an array with a name."""
    return isinstance(like, ArrayLayer) or (isinstance(like, str) and files.split_layer(like)[1] is not None)


def _extent(
    options: TargetOptions, data: Data | None, place: _Place, area: Area | None, crs: str | None
) -> tuple[Box, bool]:
    """What a new grid must cover, and whether its edges should be just those."""
    if options.bounds is not None:
        return options.bounds, True
    if area is not None:
        return moved_bounds(area.bounds, area.crs, crs), area.crs in (None, crs)
    if data is not None and (grid := data.cube.grid if data.cube else data.grid) is not None:
        return moved_bounds(grid_bounds(grid), place.crs, crs), place.crs == crs
    if place.bounds is None:
        raise InputError(
            "With no model, "
            f"a new grid needs {opt('bounds')} or {opt('mask')} beside {opt('resolution', Bare('R'))}."
        )
    return moved_bounds(place.bounds, place.crs, crs), False


def _with_zones(box: Box, crs: str | None, zones: Zones) -> Box:
    """The box, widened to hold the zones. Those that are farther from it than its own size are left out."""
    finder = zones.finder
    parts = finder.part_boxes() if isinstance(finder, PolygonFinder) else np.array([zones.bounds])
    own = moved_bounds(box, crs, finder.crs)
    size, period = max(own[2] - own[0], own[3] - own[1]), 360.0 * reference_of(finder.crs or crs).geographic
    near = parts[Window(*np.add(own, [-size, -size, size, size]), period).touches(parts)]  # type: ignore[call-arg]
    if not len(near):
        return box
    other = np.array(moved_bounds(bounds_of(near, finder.crs), finder.crs, crs))
    if reference_of(crs).geographic:
        other[::2] += 360 * np.round((box[0] + box[2] - other[0] - other[2]) / 720)
    west, south, east, north = Window.around(np.array([box, other])).box.tolist()
    return west, south, east, north


def _needed(data: Data | None, flag: str) -> Data:
    if data is None:
        raise InputError(f"{flag} needs observations, and none are in use here.")
    return data


def _check_overlap(area: Area, place: _Place) -> None:
    assert place.bounds is not None
    box = moved_bounds(place.bounds, place.crs, area.crs)
    period = 360.0 * reference_of(area.crs or place.crs).geographic
    if not (np.isfinite(box).all() and area.touches(Window(*box, period))):

        def told(bounds: Box, crs: str | None) -> str:
            return ", ".join(f"{edge:.7g}" for edge in bounds) + (
                f" in {crs[:40]}" if crs else " with no CRS"
            )

        raise InputError(
            f"The mask misses the data: it covers nothing within the data's bounds ({told(place.bounds, place.crs)}). "
            f"Its own are {told(area.bounds, area.crs)}. Check the file, and the CRS of both."
        )


def _masked(
    targets: Targets,
    options: TargetOptions,
    fit: FittedModel | None,
    data: Data | None,
    area: Area | None,
    cover: Zones | None,
) -> Targets:
    tests: dict[str, Test] = {}
    key: list[Any] | None = [options.max_distance]
    filling = isinstance(options, FillOptions) and options.fill
    observed = observed_cells(_needed(data, opt("fill", True)), targets) if filling else None
    if observed is not None and getattr(options, "holes_only", False):
        from snnpl_dask.targets.holes import Holes

        tests["holes_only"] = Holes.of(observed.layout(), targets.geographic and targets.grid is not None)
    if area is not None:
        tests["mask"] = partial(_inside, area, reprojector(targets.crs, area.crs))
    elif (
        observed is not None
        and data is not None
        and targets.time_axis is not None
        and len(getattr(targets.mesh, "shape", "..")) > 1
    ):
        from snnpl_dask.targets.ever_observed import EverObserved

        tests["fill"] = EverObserved.of(data)
    if options.max_distance is not None:
        data = _needed(data, opt("max_distance"))
        metric = fit.model.plain_metric if fit else choose_metric(data.source, data.frame)
        reach = _reach(options.max_distance, data, metric)
        tests["max_distance"] = partial(_near, data, metric, reach, reprojector(targets.crs, data.crs))
        key = [reach, data.summary.checksum]
        if cover is not None and options.max_distance == AUTO:
            moved = reprojector(targets.crs, cover.finder.crs)
            tests["max_distance"] = partial(_in_zone_or, cover.finder, moved, tests["max_distance"])
    if not tests:
        return targets
    for outline in (options.mask, options.cover):
        if key is not None and is_address(outline):
            key = [key, files.public_address(outline), files.stamp(files.split_layer(str(outline))[0])]
        elif outline is not None:
            key = None  # nothing says that polygons in memory are those of an earlier run
    select = _Selection(list(tests.values()), observed)
    targets = replace(targets, select=select, selection_key=key and [key, list(tests)])
    if not any(len(targets.read(tile)) for tile in range(targets.layout.tile_count)):
        raise InputError(
            f"No target is left by {' and '.join(map(options.named, tests))}, so nothing would get a value. "
            "Check the units and the CRS, or use finer targets."
        )
    return targets


@dataclass(frozen=True, eq=False)
class _Selection:
    """The targets that pass every test. A grid that is being filled also keeps its observed cells."""

    tests: Sequence[Test]
    observed: Observed | None

    def __call__(self, targets: Points) -> Points:
        kept = np.zeros(len(targets), bool) if self.observed is None else ~np.isnan(self.observed(targets))
        rows = np.flatnonzero(~kept)
        for test in self.tests:
            rows = rows[test(targets.take(rows))] if len(rows) else rows
        kept[rows] = True
        return targets.take(kept)


def _inside(area: Area, reproject: Callable[[Floats], Floats], targets: Points) -> Mask:
    return area.contains(reproject(targets.coords))


def _in_zone_or(finder: Finder, reproject: Callable[[Floats], Floats], other: Test, targets: Points) -> Mask:
    passed = other(targets)
    passed[finder.members(reproject(targets.coords))[0]] = True
    return passed


def _near(
    data: Data, metric: Metric, reach: float, reproject: Callable[[Floats], Floats], targets: Points
) -> Mask:
    coords, near = reproject(targets.coords), np.zeros(len(targets), bool)
    rows = np.flatnonzero(np.isfinite(coords).all(axis=1))
    for batch in nearest(data, metric, np.column_stack([coords, targets.identity[:, 2:]])[rows], 1):
        near[rows[batch.rows]] = batch.lags[:, 0] <= reach * (1 + 1e-9)
    return near


def _reach(distance: float | str, data: Data, metric: Metric) -> float:
    """Convert `max_distance` to the metric's terms: on the sphere, the chord of a distance along the ground."""
    if distance == AUTO:
        return _usual_reach(data, metric)
    reach = in_unit(opt("max_distance"), distance, metric.unit, metric.radius)
    return reach if metric.flat else 2 * metric.radius * math.sin(min(reach / metric.radius, math.pi) / 2)


def _usual_reach(data: Data, metric: Metric) -> float:
    """The default `max_distance`, within which nine in ten observations have six others."""
    from snnpl_dask.data.sampling import draw_exactly

    some = draw_exactly(data, 2000, 0, "sample") if data.n > 2000 else None
    count, lags = max(min(6, data.n - 1), 1), []
    for points in map(data.read, data.tiles):
        coords = (some(points) if some else points).identity
        lags += [batch.lags[:, -1] for batch in nearest(data, metric, coords, count, leave_out=True)]
    return max(
        float(np.quantile(np.concatenate(lags), 0.9, method="lower")), 0.02 * metric.extent(data.frame)
    )
