"""The maps of a run's analyses, joined in one cube."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.inputs import read_input
from snnpl_dask.io.loading.opening import as_data
from snnpl_dask.io.loading.stack import NoDateInName, stacked
from snnpl_dask.io.loading.targets import targets_on
from snnpl_dask.io.output.results import TileResult, write_results
from snnpl_dask.io.raster.raster import Raster, TimeAxis
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.jobs.labels import labels_for
from snnpl_dask.report.predicted import result_layers
from snnpl_dask.results.fitted_model import load
from snnpl_dask.workflow.analyses import Analysis
from snnpl_dask.workflow.ledger import Ledger
from snnpl_dask.workflow.paths import STORE
from snnpl_dask.workflow.pipeline_file import Plan
from snnpl_dask.workflow.stages import MODEL


def gather(
    plan: Plan, analyses: Sequence[Analysis], force: bool, check_lock: Callable[[], None]
) -> dict[str, Any]:
    """Join the analyses' maps in one cube, unless none has changed since the last time. Returns the stage's record."""
    assert plan.predict is not None and plan.gather is not None
    maps = [analysis.at(str(plan.predict.output)) for analysis in analyses]
    ledger = Ledger(Analysis(plan.gather, (), plan.read, plan.output), force, check_lock)
    depends = [[analysis.name, files.stamp(each)] for analysis, each in zip(analyses, maps, strict=True)]
    ledger.run("gather", depends, plan.gather, partial(_write, plan, analyses, maps))
    return ledger.stages["gather"]


def _write(plan: Plan, analyses: Sequence[Analysis], maps: list[str], output: str) -> None:
    assert plan.predict is not None
    names, dimension = plan.predict.names, plan.each[0] if plan.each else "time"
    stores = [each.at(STORE) if files.exists(each.at(STORE)) else each.inputs[0] for each in analyses]
    first = as_data(stores[0], ReadOptions())
    scalars = [_scalars(store) for store in stores]
    cubes = []
    for layer in result_layers(maps[0], names) or ():
        rasters = [_raster(each, layer, own) for each, own in zip(maps, scalars, strict=True)]
        cubes.append(_cube(rasters, [each.name for each in analyses], dimension))
    cube, fit = cubes[0], load(analyses[0].at(MODEL))
    assert cube.time is not None
    # A GeoTIFF is north up and has no names for its axes, so a filled grid takes the input's again.
    grid, axes = cube.grid, cube.axes
    if plan.predict.fill and first.grid is not None:
        grid, axes = first.grid, getattr(first.source, "axes", None)
    flipped = grid.transform[4] * cube.grid.transform[4] < 0
    targets = targets_on(grid, cube.reference.crs, axes=axes).at_times(cube.time, None)
    shared = {
        name: value for name, value in scalars[0].items() if all(own.get(name) == value for own in scalars)
    }
    labels = replace(labels_for(fit, first, names, plan.predict.dtype), scalars=shared)
    labels = replace(labels, tags={"snnpl_variable": fit.data.name})  # each step has a model of its own
    write_results(targets, names, partial(_copied, cubes, flipped), output, "Gathering", None, labels)


def _scalars(store: str) -> Mapping[str, Any]:
    """A store's scalar coordinates, read from its metadata alone."""
    layer = read_input(store, ReadOptions())
    return layer.scalars if isinstance(layer, Raster) else layer.source.scalars


def _raster(address: str, layer: ReadOptions, scalars: Any) -> Raster:
    raster = read_input(address, layer)
    if not isinstance(raster, Raster):
        raise InputError("`gather` joins maps on a regular grid. Give `predict` a `resolution` or `like`.")
    return replace(raster, scalars=scalars)


def _cube(rasters: list[Raster], names: list[str], dimension: str) -> Raster:
    """Stack the maps along the analyses' own coordinate, the dates in their names, or else their numbers."""
    try:
        return stacked(rasters, names, dimension, "analysis")
    except NoDateInName:
        axis = TimeAxis.of(Clock(dimension, None, "unit"), np.arange(1.0, len(rasters) + 1))
        return replace(rasters[0], time=axis, steps=tuple(raster.cells for raster in rasters))
    except InputError as error:
        raise InputError(
            f"The maps cannot be gathered. {error} For one grid, set `like` or `bounds`."
        ) from None


def _copied(cubes: list[Raster], flipped: bool, cells: Points) -> TileResult:
    """Copy the values of one tile, which is a whole block of the cube, from the maps."""
    steps, rows, columns = np.unravel_index(cells.ids, (len(cubes[0].steps), *cubes[0].grid.shape))
    rows = cubes[0].grid.shape[0] - 1 - rows if flipped else rows
    block = [slice(int(each.min()), int(each.max()) + 1) for each in (steps, rows, columns)]
    places = tuple(each - each.min() for each in (steps, rows, columns))
    values = [np.array([step.read(*block[1:]) for step in cube.steps[block[0]]])[places] for cube in cubes]
    return TileResult(cells.ids, np.column_stack(values))
