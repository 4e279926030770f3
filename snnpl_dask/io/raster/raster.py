"""One layer of a regular grid, from whichever reader."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.data.grid import Cells, Grid, square_tiles
from snnpl_dask.data.layout import DEFAULT_TILE_SIZE
from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.crs import Reference, could_be_degrees
from snnpl_dask.io.source.dates import STANDARD, text_of
from snnpl_dask.io.source.facts import NoCrsWarning, Repeats
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime.cache import CACHE_BYTES

_MILLISECONDS = {"millisecond": 1, "second": 1000, "minute": 60_000, "hour": 3_600_000, "day": 86_400_000}


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    values: NDArray[Any]
    attrs: Mapping[str, Any]
    bounds: "Axis | None" = None  # of each step: (n, 2) values, in the same encoding


@dataclass(frozen=True, eq=False)
class Axes:
    """A labelled array's own coordinates, so that results align with it."""

    y: Axis
    x: Axis
    x_first: bool = False


@dataclass(frozen=True, eq=False)
class TimeAxis:
    clock: Clock
    times: Floats
    axis: Axis  # the same as the input has them, in CF's encoding

    @classmethod
    def of(cls, clock: Clock, times: Floats) -> "TimeAxis":
        """Make an axis, with its CF encoding, for times that no file has encoded."""
        if clock.calendar is None:
            return cls(
                clock, times, Axis(clock.name, times, {} if clock.unit == "unit" else {"units": clock.unit})
            )
        calendar = "proleptic_gregorian" if clock.calendar == STANDARD else clock.calendar
        attrs = {"units": "milliseconds since 1970-01-01", "calendar": calendar}
        return cls(clock, times, Axis(clock.name, np.rint(times * 86_400_000).astype(np.int64), attrs))

    def with_bounds_of(self, parts: "Sequence[TimeAxis]", order: Ints) -> "TimeAxis":
        """Add the bounds of `parts`, if all have some. This axis is from `of`, with their times in this order."""
        ends = []
        for part in parts:
            axis = part.axis
            unit = _MILLISECONDS.get(axis.attrs.get("units", "").lower().partition(" ")[0].removesuffix("s"))
            if axis.bounds is None or unit is None or part.clock.calendar is None:
                return self
            name = axis.bounds.name
            ends.append(np.rint(unit * (axis.bounds.values.astype(float) - axis.values[:, None])))
        values = self.axis.values[:, None] + np.concatenate(ends)[order].astype(np.int64)
        return replace(self, axis=replace(self.axis, bounds=Axis(name, values, {})))

    def check(self, label: str) -> None:
        if not np.isfinite(self.times).all():
            raise InputError(f"A step of {label} has no time: {self.clock.name} is missing there.")
        distinct, counts = np.unique(self.times, return_counts=True)
        if counts.max() > 1:
            twice = text_of(float(distinct[counts.argmax()]), self.clock)
            raise InputError(f"Several steps of {label} have the time {twice}. Keep one of them.")


@dataclass(frozen=True, eq=False)
class Raster:
    """One layer of a regular grid, or a cube. In a cube, `cells` are those of the first of the `steps`."""

    grid: Grid
    cells: Cells
    reference: Reference
    float_type: np.dtype[Any]  # the narrowest that holds every value
    striped: bool = False  # reading any cell decodes its whole row
    name: str = "value"
    value_unit: str | None = None
    long_name: str | None = None
    meaning: Mapping[str, str] = field(default_factory=dict)  # CF's attributes, such as standard_name
    scalars: Mapping[str, Any] = field(default_factory=dict)
    axes: Axes | None = None
    scale_offset: tuple[float, float] = (1.0, 0.0)
    repeats: Repeats = field(default_factory=Repeats)
    warnings: tuple[str, ...] = ()
    # Of a store:
    tiled_as: tuple[int, int] | None = None
    covariate_rasters: Mapping[str, str] = field(default_factory=dict)
    class_rasters: tuple[str, ...] = ()
    error: str | None = None
    error_raster: Mapping[str, Any] | None = None
    secondary_origin: Mapping[str, Any] | None = None
    # Of a cube:
    time: TimeAxis | None = None
    steps: tuple[Cells, ...] = ()
    period: int | None = None  # the steps in a tile of a store

    def by_step(self, change: "Callable[[Raster], Raster | None]") -> "Raster | None":
        """Apply a change to the raster's one layer, or to each step of a cube."""
        parts = [
            change(replace(self, cells=cells, steps=(), repeats=Repeats(), warnings=()))
            for cells in self.steps or [self.cells]
        ]
        if not (kept := [part for part in parts if part is not None]):
            return None
        repeats = sum((part.repeats for part in kept), Repeats())
        return replace(
            max(kept, key=lambda part: part.float_type.itemsize),
            cells=kept[0].cells,
            steps=tuple(part.cells for part in kept) if self.steps else (),
            repeats=self.repeats + repeats,
            warnings=(*self.warnings, *repeats.warnings),
        )

    def tile_shape(self, tile_size: int | None) -> tuple[int, int]:
        if tile_size is None and self.tiled_as is not None:
            return min(self.tiled_as[0], self.grid.shape[0]), min(self.tiled_as[1], self.grid.shape[1])
        size = tile_size or DEFAULT_TILE_SIZE
        height, width = square_tiles(self.grid.shape, size)
        # A row of tiles, and the rows above and below it, must stay in the cache together.
        most = max(16, CACHE_BYTES // (4 * self.grid.shape[1] * self.float_type.itemsize))
        if self.striped and height > most:
            return most, min(self.grid.shape[1], size // most)
        return height, width


def no_crs_warnings(grid: Grid) -> list[str]:
    """A hint for a grid with no CRS whose coordinates could be degrees."""
    rows, columns = grid.shape
    x, y = grid.centres(np.array([0, 0, rows - 1, rows - 1]), np.array([0, columns - 1, 0, columns - 1])).T
    return [NoCrsWarning.of(could_be_degrees(x, y))]
