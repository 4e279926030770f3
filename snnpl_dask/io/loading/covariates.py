"""Covariates that come from rasters, on whatever grid and in whatever CRS."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import Cells, Grid, GridLayout
from snnpl_dask.data.layout import Layout, Source
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError, UnclearChoice, unknown_name
from snnpl_dask.io.loading.inputs import is_address, open_input
from snnpl_dask.io.raster.averaging import averaged
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.raster.resample import blocks_of, cell_values, resample
from snnpl_dask.io.raster.steps import at_times
from snnpl_dask.io.source.categories import Categories, columns_behind, expanded, in_order
from snnpl_dask.io.source.crs import reprojector
from snnpl_dask.io.source.facts import FirstBandWarning
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions, names_file
from snnpl_dask.io.storage import files
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.wording import opt

_MOST_CLASSES = 100

_AVERAGED: ContextVar[Collection[str] | None] = ContextVar("averaged", default=None)


@contextmanager
def averaging_only(names: Collection[str]) -> Iterator[None]:
    """Make data that is opened in the block average just these covariates, as the data of some model did."""
    token = _AVERAGED.set(names)
    try:
        yield
    finally:
        _AVERAGED.reset(token)


def raster_name(address: str) -> str:
    if isinstance(address, ArrayLayer):
        return str(address)
    path, layer = files.split_layer(address)
    stem = os.path.splitext(files.base_name(path))[0]
    return stem if layer is None else f"{stem}_{layer}" if layer.isdigit() else layer


def open_raster(entry: Any, time: str | None = None) -> Raster:
    """Open a covariate's raster. Given the name of the data's `time`, it may be a cube."""
    if isinstance(entry, ArrayLayer):
        input, layer, label = (
            entry.array,
            str(entry) if hasattr(entry.array, "data_vars") else None,
            repr(entry),
        )
    else:
        (input, layer), label = files.split_layer(files.locate(entry)), files.public_address(entry)
    band = int(layer) if layer and layer.isdigit() else None
    options = ReadOptions(band=band, variable=None if band else layer)
    try:
        raster = open_input(input, options)
    except UnclearChoice:
        if time is None:
            raise
        raster = open_input(input, replace(options, time=time))
    if not isinstance(raster, Raster):
        raise InputError(
            f"The covariate {label} is not a regular raster. A covariate is a raster, or a column of the input."
        )
    return raster


class RasterCovariate:
    """Gives a raster's values, or NaN, at coordinates in `crs` and any times."""

    def __init__(
        self, entry: Any, crs: str | None, grid: Grid | None = None, time: str | None = None
    ) -> None:
        """`entry` is an address or an `ArrayLayer`. The coordinates may be the centres of a `grid`, whose cells
        then get the mean of a finer raster."""
        self._own, self._crs = open_raster(entry, time), crs
        self._grid = None if self._own.time else grid
        self.took_first_band = any(isinstance(warning, FirstBandWarning) for warning in self._own.warnings)
        self._read_from(self._own, resample)

    def _read_from(self, raster: Raster, sample: Callable[[Raster, Floats], Floats]) -> None:
        means = None if self._grid is None else averaged(raster, self._grid, self._crs)
        self.averaged = means is not None
        self._sample = (
            partial(at_times, sample, raster) if means is None else partial(at_times, cell_values, means)
        )
        self._reproject = reprojector(self._crs, (means or raster).reference.crs)

    def __call__(self, identity: Floats) -> Floats:
        if not len(identity):
            return np.empty(0)
        coords = self._reproject(np.ascontiguousarray(identity[:, :2]))
        return self._sample(np.column_stack([coords, identity[:, 2:]]))

    def share_of(self, classes: Sequence[float], invert: bool = False) -> Self:
        """An indicator covariate: 1 in these classes and 0 in the others; over a coarser cell, their share of it."""
        if self._own.time is not None:
            raise InputError("A raster of classes cannot change with time. Give one layer of it.")
        share = copy(self)
        share._read_from(replace(self._own, cells=_Among(self._own.cells, classes, invert)), cell_values)
        return share

    def classes_near(self, coords: Floats) -> set[float]:
        """The distinct values at these locations or, where cells are averaged, in a window that holds them."""
        raster, reproject = self._own, reprojector(self._crs, self._own.reference.crs)
        blocks: Iterable[Floats]
        if self.averaged and self._grid is not None:
            a, b, _, d, e, _ = np.abs(self._grid.transform)
            signs = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
            corners = reproject((coords[:, None] + signs * [a + b, d + e] / 2).reshape(-1, 2))
            window = Window.around(
                corners[np.isfinite(corners).all(axis=1)], 360.0 * raster.reference.geographic
            )
            blocks = blocks_of(raster, window)
        else:
            blocks = [cell_values(raster, reproject(coords))]
        found: set[float] = set()
        for block in blocks:
            found.update(np.unique(block[np.isfinite(block)])[: _MOST_CLASSES + 1].tolist())
            if len(found) > _MOST_CLASSES:
                break
        return found


@dataclass(frozen=True, eq=False)
class _Among:
    cells: Cells
    classes: Sequence[float]
    invert: bool

    def read(self, rows: slice, columns: slice) -> Floats:
        block = self.cells.read(rows, columns)
        return np.where(np.isfinite(block), np.isin(block, self.classes, invert=self.invert), np.nan)


def _level(value: float) -> str:
    return f"{value:.15g}"


def _numbers(column: str, levels: Sequence[str]) -> list[float]:
    try:
        return [float(level) for level in levels]
    except ValueError:
        raise InputError(
            f"The categories of {column!r} are names ({', '.join(levels[:5])}), but a raster holds numbers. "
            "Give the targets as a table with that column."
        ) from None


def _indicators(raster: RasterCovariate, column: str, levels: Sequence[str]) -> dict[str, RasterCovariate]:
    shares = (raster.share_of([number]) for number in _numbers(column, levels)[1:])
    return dict(zip(expanded([column], {column: levels}), shares, strict=True))


def _classes_in(layout: Layout, raster: RasterCovariate, tile: int) -> set[float]:
    coords = layout.read(tile).coords
    return raster.classes_near(coords) if len(coords) else set()


def _levels(source: Source, raster: RasterCovariate, name: str) -> tuple[str, ...]:
    tiles = range(source.layout.tile_count)
    classes = set().union(*run.map_each(partial(_classes_in, source.layout, raster), tiles))
    if not classes:
        raise InputError(f"The raster of classes {name!r} misses the data. Check the CRS of both.")
    if len(classes) > _MOST_CLASSES or any(value != round(value) for value in classes):
        raise InputError(
            f"The raster {name!r} does not hold classes, which are up to {_MOST_CLASSES} whole numbers. "
            f"Give it with {opt('covariate')}, not {opt('categorical')}."
        )
    return in_order(map(_level, classes))


@dataclass(frozen=True, eq=False)
class _KnownClass:
    """An indicator, which is missing in a class that the model has no coefficient for."""

    share: RasterCovariate
    strangers: RasterCovariate

    def __call__(self, coords: Floats) -> Floats:
        return np.where(self.strangers(coords) > 0, np.nan, self.share(coords))


Covariate = Callable[[Floats], Floats] | int  # a raster, or the position of a covariate that points have


@dataclass(frozen=True, eq=False)
class SetCovariates:
    """A step that gives points these covariates, and drops the points that lack one."""

    covariates: Sequence[Covariate]
    names: tuple[str, ...]
    rasters: Mapping[str, str]  # the addresses, by name; for a raster of classes, by the name of its column
    arrays: Mapping[str, ArrayLayer] = field(default_factory=dict)  # the rasters that have no address
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of the rasters of classes
    averaged: tuple[str, ...] = ()

    def __call__(self, points: Points) -> Points:
        table = np.empty((len(points), len(self.covariates)))
        for at, covariate in enumerate(self.covariates):
            table[:, at] = (
                points.covariates[:, covariate] if isinstance(covariate, int) else covariate(points.identity)
            )
        return replace(points, covariates=table).take(np.isfinite(table.sum(axis=1)))


def choose_covariates(
    source: Source, entries: Sequence[str], input: Any = None, categorical: Collection[str] = ()
) -> SetCovariates:
    """Resolve the covariates that the user named.

    An entry is a covariate that the source has, a raster's address, an array, or another layer of `input`.
    With no entries, the source keeps those it has. A raster holds classes if its entry or its name is
    `categorical`.
    """
    own, recorded = source.covariate_names, dict(getattr(source, "covariate_rasters", {}))
    held = columns_behind(own, source.categories)
    chosen: dict[str, Covariate] = {}
    arrays: dict[str, Any] = {}
    rasters, categories, means, taken = {}, {}, [], set()
    for entry in entries or dict.fromkeys([*own, *(name for name in recorded if name not in held)]):
        is_array = isinstance(entry, ArrayLayer)
        if entry in own and not is_array:
            (column,) = columns_behind([entry], source.categories)
            chosen[entry] = own.index(entry)
            rasters.update({column: recorded[column]} if column in recorded else {})
            continue
        is_file = not is_array and entry not in recorded and names_file(entry)
        name = raster_name(entry) if is_file or is_array else entry
        while name in chosen or name in taken:
            name += "_2"
        taken.add(name)
        grid = source.layout.grid if isinstance(source.layout, GridLayout | CubeLayout) else None
        grid = grid if (only := _AVERAGED.get()) is None or name in only else None
        if is_file or is_array or entry in recorded:
            layer = entry if is_array else files.locate(entry) if is_file else recorded[entry]
            raster = RasterCovariate(layer, source.crs, grid, source.time_name)
        else:
            layer, raster = _other_layer(input, entry, source, grid)
        (arrays if isinstance(layer, ArrayLayer) else rasters)[name] = layer
        means += [name] * raster.averaged
        if entry in categorical or name in categorical:
            categories[name] = _levels(source, raster, name)
            chosen |= _indicators(raster, name, categories[name])
        else:
            chosen[name] = raster
    return SetCovariates(list(chosen.values()), tuple(chosen), rasters, arrays, categories, tuple(means))


def _other_layer(input: Any, name: str, source: Source, grid: Grid | None) -> tuple[Any, RasterCovariate]:
    if source.covariate_names:
        raise unknown_name("covariate", name, source.covariate_names)
    problem = f"The covariate {name!r} is not a column or a layer of the input, nor a raster file."
    if name in (source.name, "value") or not (is_address(input) or hasattr(input, "data_vars")):
        raise InputError(problem)
    layer = f"{files.locate(input)}#{name}" if is_address(input) else ArrayLayer.of(name, input)
    try:
        return layer, RasterCovariate(layer, source.crs, grid, source.time_name)
    except UnclearChoice as error:
        raise InputError(f"{problem} {error}") from None
    except InputError:
        raise InputError(problem) from None


def own_covariates(names: Sequence[str], categories: Categories, rasters: Collection[str]) -> list[str]:
    """Of a model's covariates, those with no raster, which the targets must hold themselves."""
    return [name for name in names if columns_behind([name], categories)[0] not in rasters]


def target_covariates(
    names: Sequence[str],
    categories: Categories,
    rasters: Mapping[str, str],
    crs: str | None,
    grid: Grid | None = None,
    averaged: Collection[str] = (),
    time: str | None = None,
) -> dict[str, Covariate]:
    """Where targets in `crs` find each of a model's covariates. They hold `own_covariates`, in order.

    The rasters that were `averaged` over the data's cells are averaged over those of a `grid` of targets too.
    """
    found: dict[str, Covariate] = {
        name: at for at, name in enumerate(own_covariates(names, categories, rasters))
    }
    for column in set(columns_behind(names, categories)).intersection(rasters):
        raster = RasterCovariate(rasters[column], crs, grid if column in averaged else None, time)
        if column not in categories:
            found[column] = raster
            continue
        levels = categories[column]
        shares = _indicators(raster, column, levels)
        first = next(iter(shares))
        strangers = raster.share_of(_numbers(column, levels), invert=True)
        found |= {**shares, first: _KnownClass(shares[first], strangers)}
    return {name: found[name] for name in names}


def covariate_rasters(data: Data) -> dict[str, str]:
    """The address, without credentials, of each covariate that is a raster in a file."""
    rasters: Mapping[str, str] = getattr(data.source, "covariate_rasters", {})
    return {name: files.scrub(address) for name, address in rasters.items()}


def covariate_arrays(data: Data) -> dict[str, str]:
    """The `ArrayLayer` of each covariate that is a raster in memory."""
    return {name: array for step in _settings(data) for name, array in step.arrays.items()}


def averaged_covariates(data: Data) -> list[str]:
    """The rasters that are finer than the data's grid, and were averaged over its cells."""
    return [name for step in _settings(data) for name in step.averaged]


def _settings(data: Data) -> list[SetCovariates]:
    return [step for step in data.steps if isinstance(step, SetCovariates)]
