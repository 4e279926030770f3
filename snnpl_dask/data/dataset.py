"""A scanned data set: the object that `open` returns and that every stage reads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.grid import Grid, GridLayout
from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.layout import Layout, Source
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.slices import KeyCounts, Slices
from snnpl_dask.data.summary import Summary, TileRecord
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError
from snnpl_dask.numerics.arrays import Ints
from snnpl_dask.runtime import run, scratch

# Applied to whatever is read. It may drop points or change their values and covariates, each on its own.
Step = Callable[[Points], Points]


class EmptyData(InputError):
    """A scan found no observation."""


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Observations in tiles: the result of `open`. Only `n`, `crs`, `bounds` and `warnings` are public."""

    source: Source
    summary: Summary
    steps: tuple[Step, ...] = ()
    # The arguments of `open` that give this data again, as JSON; empty for data that was in memory.
    origin: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def scan(
        cls, source: Source, steps: tuple[Step, ...] = (), origin: Mapping[str, Any] | None = None
    ) -> "Data":
        tiles, slices = range(source.layout.tile_count), None
        if source.clock is None:
            records = run.map_each(partial(_record, source, steps), tiles, "Reading")
        else:
            records, slices = _scan_in_time(source, steps)
        if not any(records):
            raise EmptyData(
                "The input has no valid observation: every value is missing, nodata or outside the window."
            )
        summary = replace(Summary.of_packed(records, source.geographic), slices=slices)
        return cls(source, summary, steps, origin or {})

    def then(self, step: Step, **changes: Any) -> "Data":
        """The data after one more step, scanned again. `changes` are to fields of the source."""
        return Data.scan(replace(self.source, **changes), (*self.steps, step), self.origin)

    def thinned(self, step: Step, share: float) -> "Data":
        """A view to search in, through a step that keeps about `share` of the points.

        It is not scanned: the frame and boxes stay, and the counts are estimates.
        """
        counts = np.ceil(self.summary.counts * share).astype(np.int64)
        return replace(self, steps=(*self.steps, step), summary=replace(self.summary, counts=counts))

    @property
    def n(self) -> int:
        """The number of observations."""
        return self.summary.overview.total

    @property
    def crs(self) -> str | None:
        """The CRS of the coordinates, as a code such as EPSG:4326 where it has one, and otherwise as WKT."""
        return self.source.crs

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north of the observations. Across the antimeridian, east exceeds 180."""
        return self.frame.west, self.frame.south, self.frame.east, self.frame.north

    @property
    def warnings(self) -> list[str]:
        """Anything that the analyst should know about how the input was read."""
        return list(self.source.warnings)

    @property
    def frame(self) -> Frame:
        return self.summary.frame

    @property
    def grid(self) -> Grid | None:
        layout = self.source.layout
        return layout.grid if isinstance(layout, GridLayout) else None

    @property
    def cube(self) -> CubeLayout | None:
        return self.source.layout if isinstance(self.source.layout, CubeLayout) else None

    @property
    def slices(self) -> Slices:
        """The slices of data in time, or of two variables."""
        assert self.summary.slices is not None
        return self.summary.slices

    def of_slices(self, numbers: Ints) -> "Data":
        """A view of some slices, given by rising numbers. A tile's count is that of one of its slices."""
        slices, summary = self.slices, self.summary
        first, last = slices.numbers(np.asarray(slices.spans)).T
        holds = np.searchsorted(numbers, first) < np.searchsorted(numbers, last, side="right")
        tiles = np.flatnonzero(holds & (np.asarray(summary.counts) > 0))
        counts = -(-summary.counts[tiles] // (last - first + 1)[tiles])
        some, whole = replace(summary, counts=counts, boxes=summary.boxes[tiles], slices=None), self
        if (cube := self.cube) is not None:  # it need not read the other steps at all
            cube = replace(cube, wanted=np.isin(slices.numbers(cube.times), numbers))
            whole = replace(self, source=replace(self.source, layout=cube))
        steps = () if cube or (first == last)[tiles].all() else (partial(_in_slices, slices, numbers),)
        return Data(replace(self.source, layout=_SomeTiles(whole, tiles)), some, steps)

    @property
    def tiles(self) -> list[int]:
        """The tiles that hold an observation."""
        return np.flatnonzero(self.summary.counts).tolist()

    def read(self, tile: int, window: Window | None = None) -> Points:
        return through(self.source.layout.read(tile, window), window, self.steps)

    def gather(self, window: Window, known: Mapping[int, Points] | None = None) -> Points:
        """Exactly the observations in a window. Tiles in `known` lie inside it, are read already and come first."""
        known = known or {}
        touched = self.summary.touching(window).tolist()
        return concatenate(
            [*known.values(), *(self.read(tile, window) for tile in touched if tile not in known)]
        )

    def __repr__(self) -> str:
        kind = "points" if self.grid is self.cube is None else "cells"
        return f"<Data {self.source.name!r}: {self.n:,} {kind} in {len(self.tiles):,} tiles>"


@dataclass(frozen=True, eq=False)
class _SomeTiles(Layout):
    data: Data
    tiles: Ints

    @property
    def tile_count(self) -> int:
        return len(self.tiles)

    def read(self, tile: int, window: Window | None = None) -> Points:
        return self.data.read(int(self.tiles[tile]), window)


def _in_slices(slices: Slices, numbers: Ints, points: Points) -> Points:
    wanted = np.zeros(len(slices), np.bool_)
    wanted[numbers] = True
    return points.take(wanted[slices.numbers(points.keys)])


def through(points: Points, window: Window | None, steps: tuple[Step, ...]) -> Points:
    """What is left of some points inside the window and after the steps."""
    if window is not None:
        points = points.take(window.contains(points.coords))
    for step in steps:
        if len(points):
            points = step(points)
    return points


@scratch.first_of_several_passes()
def _record(source: Source, steps: tuple[Step, ...], tile: int) -> bytes:
    return _record_of(source.layout, source.geographic, steps, tile).packed()


def _record_of(layout: Layout, geographic: bool, steps: tuple[Step, ...], tile: int) -> TileRecord:
    if type(layout) is GridLayout and not (steps or layout.grid.rotated):
        rows, columns = layout.block(tile)
        x, y = layout.grid.axes(rows, columns)
        if not (geographic and np.abs(y).max() > 90 - 1e-9):
            return TileRecord.of_cells(layout.cells.read(rows, columns), x, y, geographic)
    return TileRecord.of(through(layout.read(tile), None, steps), geographic)


def _scan_in_time(source: Source, steps: tuple[Step, ...]) -> tuple[list[bytes], Slices]:
    count = source.layout.tile_count
    records, spans, found = [b""] * count, np.full((count, 2), np.nan), [KeyCounts.of(np.empty(0))]

    def receive(tile: int, result: tuple[bytes, KeyCounts]) -> None:
        records[tile], times = result
        if records[tile]:
            spans[tile] = times.keys[0], times.keys[-1] + times.step
            found[0] += times

    run.map_stream(partial(_record_in_time, source, steps), range(count), receive, "Reading")
    count_places = None if isinstance(source.layout, CubeLayout) else partial(_count_places, source, steps)
    return records, Slices.of(found[0], spans, count_places if any(records) else None)


def _count_places(source: Source, steps: tuple[Step, ...]) -> Ints:
    tiles = range(source.layout.tile_count)
    return run.map_reduce(partial(_places, source.layout, steps), tiles, stage="Counting places").counts


def _places(layout: Layout, steps: tuple[Step, ...], tile: int) -> KeyCounts:
    """Count a tile's observations by place. A place's key is a hash in [0, 1), so very many are lumped at random."""
    coords = through(layout.read(tile), None, steps).coords
    x, y = (coords + 0.0).view(np.uint64).T
    odd = np.uint64(0x9E3779B97F4A7C15)
    mixed = (x ^ x >> np.uint64(32)) * odd + y
    return KeyCounts.of((mixed ^ mixed >> np.uint64(32)) * odd / 2.0**64)


def _record_in_time(source: Source, steps: tuple[Step, ...], tile: int) -> tuple[bytes, KeyCounts]:
    layout = source.layout
    if steps or not isinstance(layout, CubeLayout):
        points = through(layout.read(tile), None, steps)
        times = points.keys if len(points) else np.empty(0)
        return TileRecord.of(points, source.geographic).packed(), KeyCounts.of(times)
    numbers, block = layout.parts(tile)
    records = [_record_of(layout.step(number), source.geographic, (), block) for number in numbers]
    times, counts = layout.times[numbers], np.array([each.count for each in records])
    return TileRecord.of_steps(records, times).packed(), KeyCounts.of(times[counts > 0], counts[counts > 0])
