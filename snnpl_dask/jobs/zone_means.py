"""Predict the mean of each zone in each time step, with its uncertainty."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.masks import grid_bounds
from snnpl_dask.io.loading.targets import Targets, reprojector
from snnpl_dask.io.loading.zones import Finder, PolygonFinder, Zones, read_zones
from snnpl_dask.io.output.zones import check_zone_output, write_zones, zone_dataset
from snnpl_dask.io.raster.raster import TimeAxis
from snnpl_dask.io.storage import files
from snnpl_dask.jobs.field_tiles import ConditionalDraw
from snnpl_dask.jobs.labels import labels_for
from snnpl_dask.jobs.map_tiles import MapPlan, map_warnings
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.runtime import run
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.simulation.fields import places_and_times
from snnpl_dask.simulation.zone_means import Questions, ZoneTotals, zone_sums
from snnpl_dask.targets.cell_areas import cell_areas
from snnpl_dask.targets.small_zones import Overlaps
from snnpl_dask.wording import opt

_MOST_SUMS = 2**23  # zones times realisations that a tile works on at once


def predict_zones(
    fit: FittedModel, data: Data, options: PredictOptions, prepare: Callable[[PredictOptions], MapPlan]
) -> Any:
    """A dataset along `zone` and any times, or with an output what was written."""
    zones = read_zones(options.zones)
    if options.output is not None:
        check_zone_output(zones, options.output)
    if not options.ways:
        if zones.shapes is not None:
            raise InputError(
                "A zone's mean is over the targets inside it. "
                f"Choose them with {opt('resolution')}, {opt('like')}, {opt('at')} or {opt('fill', True)}."
            )
        options = replace(options, like=options.zones)
    plan = prepare(options)
    targets, count = plan.targets, len(zones.attributes)
    members = _Members(targets, _time_axis(targets), zones.finder, reprojector(targets.crs, zones.finder.crs))
    by_tile, steps = (
        run.map_each(members.zones_in, range(targets.layout.tile_count), "Finding zones"),
        members.steps,
    )
    empty = np.setdiff1d(np.arange(count), np.concatenate(by_tile) // steps)
    if len(empty) and targets.grid is not None and isinstance(zones.finder, PolygonFinder):
        overlaps = Overlaps.of(zones.finder, empty, targets, targets.grid)
        if len(overlaps.ids):
            members = replace(members, overlaps=overlaps)
            by_tile = run.map_each(members.zones_in, range(targets.layout.tile_count), "Finding zones")
    if not any(map(len, by_tile)):
        raise _all_missed(zones, targets)
    tiles = np.bincount(np.concatenate(by_tile), minlength=count * steps)
    crs = data.crs or fit.data.crs
    draw = ConditionalDraw.of(targets, plan.mapper, data, crs, options.realizations, options.seed)
    gaussian = fit.model.field.family.gaussian
    questions = Questions(options.realizations, gaussian, options.quantile, options.exceed)
    work = _TileTotals(members, cell_areas(targets), draw, questions, tiles)
    totals = run.map_reduce(work, np.flatnonzero(list(map(len, by_tile))).tolist(), stage="Simulating zones")
    names = [*options.names, "cells", *(f"{name}_mc_error" for name in options.names[1:])]
    columns = dict(zip(names, totals.table(count * steps).T, strict=True))
    columns["cells"] = cells = np.nan_to_num(columns["cells"]).astype(np.int64)
    warnings = [
        *plan.warnings,
        *map_warnings(totals.counts),
        *_zone_warnings(zones, members, cells.reshape(count, steps)),
    ]
    labels = _labels(fit, data, options)
    if options.output is None:
        dataset = zone_dataset(zones, members.axis, columns, labels)
        return dataset.assign_attrs(warnings="\n".join(warnings)) if warnings else dataset
    write_zones(zones, members.axis, columns, labels, options.output, zones.finder.crs or targets.crs)
    return {
        "output": files.public_address(options.output),
        "n": targets.n,
        "predicted": totals.counts["targets"],
        "regularised": totals.counts["regularised"],
        "zones": count,
        "realizations": options.realizations,
        "warnings": warnings,
    }


def _time_axis(targets: Targets) -> TimeAxis | None:
    """The steps of the targets: those of their cube, or the distinct times of their rows."""
    if targets.time_axis is not None or targets.clock is None:
        return targets.time_axis
    return TimeAxis.of(targets.clock, places_and_times(targets.layout)[1])


@dataclass(frozen=True, eq=False)
class _Members:
    """Finds the targets of each zone. Each step of a zone counts as a zone, numbered zone · steps + step."""

    targets: Targets
    axis: TimeAxis | None
    finder: Finder
    reproject: Callable[[Floats], Floats]  # into the zones' CRS
    overlaps: Overlaps | None = None

    @property
    def steps(self) -> int:
        return 1 if self.axis is None else len(self.axis.times)

    def __call__(self, tile: int) -> tuple[Points, Ints, Ints, Floats]:
        """A tile's targets, and for each target in each zone its row, the zone, and the share that counts."""
        points = self.targets.read(tile)
        if not len(points):
            return points, points.ids, points.ids, np.empty(0)
        rows, zones = self.finder.members(self.reproject(points.coords))
        found = [(rows, zones, np.ones(len(rows)))]
        if self.overlaps is not None:
            found.append(self.overlaps.among(points.ids))
        rows, zones, shares = map(np.concatenate, zip(*found, strict=True))
        if self.axis is not None:
            order = np.argsort(self.axis.times)
            zones = zones * self.steps + order[np.searchsorted(self.axis.times[order], points.keys[rows])]
        return points, rows, zones, shares

    def zones_in(self, tile: int) -> Ints:
        return np.unique(self(tile)[2])


@dataclass(frozen=True, eq=False)
class _TileTotals:
    members: _Members
    areas: Callable[[Points], Floats]
    draw: ConditionalDraw
    questions: Questions
    tiles: Ints  # how many each zone is in

    def __call__(self, tile: int) -> ZoneTotals:
        points, rows, zones, shares = self.members(tile)
        present, total = np.unique(zones), ZoneTotals.empty(self.questions)
        for some in np.array_split(present, -(-len(present) * self.questions.count // _MOST_SUMS)):
            pairs = (zones >= some[0]) & (zones <= some[-1])
            total += self._totals(
                points, rows[pairs], np.searchsorted(some, zones[pairs]), shares[pairs], some
            )
        return total

    def _totals(self, points: Points, rows: Ints, columns: Ints, shares: Floats, zones: Ints) -> ZoneTotals:
        used, rows = np.unique(rows, return_inverse=True)
        cells, counts = points.take(used), Counter[str]()
        # A cell of no area, as at a pole, still gives a value to a zone that has no other.
        areas, known = np.maximum(self.areas(cells), 1e-100), self.draw.known(cells)
        weights = sparse.csr_array((shares * areas[rows], (rows, columns)), (len(cells), len(zones)))
        sums = zone_sums(weights, known, self.draw.blocks(cells, known, counts), self.questions.count)
        return ZoneTotals(self.questions, zones, self.tiles[zones], sums, counts=counts)


def _labels(fit: FittedModel, data: Data, options: PredictOptions) -> Any:
    labels = labels_for(fit, data, options.names, "float64")
    errors = {
        f"{name}_mc_error": labels.of(name) | {"long_name": f"Monte Carlo standard error of {name}"}
        for name in options.names[1:]
    }
    tags = {"snnpl_realizations": str(options.realizations), "snnpl_seed": str(options.seed)}
    return replace(labels, variables={**labels.variables, **errors}, tags={**labels.tags, **tags})


def _all_missed(zones: Zones, targets: Targets) -> InputError:
    def told(crs: str | None) -> str:
        return f"are in {crs[:40]}" if crs else "have no CRS"

    bounds = ", ".join(f"{edge:.7g}" for edge in zones.bounds)
    return InputError(
        f"The zones all miss the targets: none holds one. The zones {told(zones.finder.crs)} and span {bounds}; "
        f"the targets {told(targets.crs)}. Check the CRS of both, or use finer targets."
    )


def _zone_warnings(zones: Zones, members: _Members, by_step: Ints) -> list[str]:
    """`by_step` counts the targets of each zone in each step."""
    targets, warnings, cells = members.targets, list(zones.warnings), by_step.max(axis=1)
    if members.overlaps is not None and (small := int((cells[np.unique(members.overlaps.zones)] > 0).sum())):
        warnings.append(
            f"{small:,} of the {len(cells):,} zones hold no cell's centre, so their means are of the cells "
            f"that they overlap. A finer {opt('resolution')} would follow their outlines."
        )
    if empty := int((cells == 0).sum()):
        warnings.append(f"{empty:,} of the {len(cells):,} zones hold no target with a value, and are nodata.")
    if gaps := int((by_step[cells > 0] == 0).sum()):
        warnings.append(
            f"In {gaps:,} of the {by_step.size:,} rows, the zone holds no target with a value at that time, "
            "and is nodata."
        )
    if cut := int((_beyond(zones.finder, targets) & (cells > 0)).sum()):
        warnings.append(
            f"{cut:,} of the {len(cells):,} zones reach beyond the targets' grid, so their means are of the "
            f"part inside it. Use a larger grid, as with {opt('resolution')} and {opt('bounds')}."
        )
    return warnings


def _beyond(finder: Finder, targets: Targets) -> Any:
    """Which polygons have a vertex more than a cell outside a grid of targets."""
    grid = targets.grid
    if grid is None or not isinstance(finder, PolygonFinder):
        return False
    coords, zones = finder.vertices()
    west, south, east, north = grid_bounds(grid)
    offsets = reprojector(finder.crs, targets.crs)(coords) - [(west + east) / 2, (south + north) / 2]
    offsets = np.nan_to_num(offsets)
    if targets.geographic:
        offsets[:, 0] = (offsets[:, 0] + 180) % 360 - 180
    a, b, _, d, e, _ = np.abs(grid.transform)
    outside = (np.abs(offsets) > [(east - west) / 2 + a + b, (north - south) / 2 + d + e]).any(axis=1)
    return np.bincount(zones[outside], minlength=len(finder.shapes)) > 0
