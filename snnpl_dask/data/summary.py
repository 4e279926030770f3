"""The summary that one pass over the tiles gives, from the one record a tile that the driver keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from snnpl_dask.data.grid import as_image
from snnpl_dask.data.hashing import Frame, mix, salt
from snnpl_dask.data.points import SCATTER, SIDE, Points
from snnpl_dask.data.slices import Slices
from snnpl_dask.data.window import Window
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.runtime import pages

EXTREMES = 100  # so many of the least and of the greatest values can be found without a pass


class Overview(NamedTuple):
    """The small part of a summary that every worker receives."""

    total: int  # observations
    most: int  # in one tile
    boxes: Floats  # around each page of tiles; NaN when it is empty
    page_tiles: int


@dataclass(frozen=True, eq=False)
class TileRecord:
    count: int
    box: Floats
    longitudes: Floats  # least and greatest on the branch from -180, then on the branch from 0
    moments: Floats  # rows: mean, sum of squared deviations, least, greatest; columns: value, covariates
    checksum: int

    @classmethod
    def of(cls, points: Points, geographic: bool) -> Self:
        if not len(points):
            return cls.empty()
        box = Window.around(points.coords).box
        columns = [points.values, *np.ascontiguousarray(points.covariates.T)]
        # Single precision, so that rounding in a transform or in resampling is no change.
        more = [points.covariates] if points.covariates.size else []
        more += [
            points.attributes[name][:, None] for name in sorted(points.attributes.keys() - {*SCATTER, SIDE})
        ]
        others = np.hstack([points.coords, *more]) if more else points.coords
        rounded = others.astype(np.float32).view(np.uint32)
        return cls(
            len(points),
            box,
            _longitude_ranges(points.coords) if geographic else box[[0, 2, 0, 2]],
            np.column_stack([_moments(column) for column in columns]),
            int(_checksum(rounded, points.values.view(np.uint64))),
        )

    @classmethod
    def of_cells(cls, block: Floats, x: Floats, y: Floats, geographic: bool) -> Self:
        """The record of an image, given the x of its columns and the y of its rows. No row is at a pole."""
        by_column, by_row = np.empty((5, len(x))), np.empty(len(y), np.int64)
        x_bits, y_bits = (axis.astype(np.float32).view(np.uint32).astype(np.uint64) for axis in (x, y))
        mean, checksum = _summarise(as_image(block), x_bits, y_bits, by_column, by_row)
        counts, _, squares, least, greatest = by_column
        x, y = x[counts > 0], y[by_row > 0]
        if not len(x):
            return cls.empty()
        box = np.array([x.min(), y.min(), x.max(), y.max()])
        return cls(
            int(by_row.sum()),
            box,
            _longitude_ranges(np.column_stack([x, np.zeros(len(x))])) if geographic else box[[0, 2, 0, 2]],
            np.array([[mean], [squares.sum()], [least.min()], [greatest.max()]]),
            int(checksum),
        )

    @classmethod
    def of_steps(cls, records: Sequence["TileRecord"], times: Floats) -> Self:
        """One record from those of a block of cells at some times."""
        factors = (2 * int(salt(0, repr(time))) + 1 for time in times.tolist())
        checksum = sum(factor * each.checksum for factor, each in zip(factors, records, strict=True)) % 2**64
        if not (filled := [each for each in records if each.count]):
            return cls.empty()
        whole = Summary.of(filled, False)
        ranges, count = np.array([each.longitudes for each in filled]), int(whole.counts.sum())
        return cls(
            count,
            Window.around(whole.boxes).box,
            np.where([True, False, True, False], ranges.min(axis=0), ranges.max(axis=0)),
            np.array([whole.mean, count * whole.sd**2, whole.least, whole.greatest]),
            checksum,
        )

    @classmethod
    def empty(cls) -> Self:
        return cls(0, np.full(4, np.nan), np.full(4, np.nan), np.empty((4, 0)), 0)

    def packed(self) -> bytes:
        """The record as bytes: the driver receives a million of those faster than ten thousand objects."""
        numbers = np.concatenate([[self.count], self.box, self.longitudes, self.moments.ravel()])
        return np.uint64(self.checksum).tobytes() + numbers.tobytes() if self.count else b""


@dataclass(frozen=True, eq=False)
class Summary:
    """The counts and bounds of the tiles, and statistics of all the data.

    Statistics hold one entry for the value, then one for each covariate.
    A worker fetches `counts` and `boxes` a page at a time, so a task should index them or use `touching`.
    """

    counts: Ints  # by tile
    boxes: Floats  # by tile: west, south, east, north; NaN when empty
    frame: Frame
    mean: Floats
    sd: Floats
    least: Floats
    greatest: Floats
    checksum: str  # of locations, values and covariates, in any order
    extreme_tiles: Ints  # (2, few): the tiles with the least values and with the greatest, in that order
    slices: Slices | None = None

    @classmethod
    def of(cls, records: Sequence[TileRecord], geographic: bool) -> Self:
        """Summarise the records of the tiles, of which at least one must hold an observation."""
        return cls.of_packed([record.packed() for record in records], geographic)

    @classmethod
    def of_packed(cls, records: Sequence[bytes], geographic: bool) -> Self:
        filled = np.fromiter(map(bool, records), np.bool_, len(records))
        table = np.frombuffer(b"".join(records)).reshape(np.count_nonzero(filled), -1)
        counts, boxes = np.zeros(len(records), np.int64), np.full((len(records), 4), np.nan)
        counts[filled], boxes[filled], weights = table[:, 1], table[:, 2:6], table[:, 1].copy()
        means, squares, least, greatest = np.split(table[:, 10:], 4, axis=1)
        mean = means[0] + weights @ (means - means[0]) / weights.sum()
        variance = (squares.sum(axis=0) + weights @ (means - mean) ** 2) / weights.sum()
        return cls(
            counts,
            boxes,
            _frame(boxes[filled], table[:, 6:10], geographic),
            mean,
            np.sqrt(variance),
            least.min(axis=0),
            greatest.max(axis=0),
            f"{int(table.view(np.uint64)[:, 0].sum()):016x}",
            np.flatnonzero(filled)[np.argsort([least[:, 0], -greatest[:, 0]], kind="stable")[:, :EXTREMES]],
        )

    @cached_property
    def overview(self) -> Overview:
        starts = np.arange(0, len(self.counts), pages.PAGE_ROWS)
        corners = np.fmin.reduceat(self.boxes[:, :2], starts), np.fmax.reduceat(self.boxes[:, 2:], starts)
        return Overview(int(self.counts.sum()), int(self.counts.max()), np.hstack(corners), pages.PAGE_ROWS)

    def tiles_of(self, page: int) -> Ints:
        """The tiles of one of the overview's boxes that hold an observation."""
        first = page * self.overview.page_tiles
        return first + np.flatnonzero(self.counts[first : first + self.overview.page_tiles])

    def touching(self, window: Window) -> Ints:
        """The tiles that hold an observation and whose boxes share a point with the window, in order."""
        near = np.flatnonzero(window.touches(self.overview.boxes))
        tiles = np.concatenate([near[:0], *map(self.tiles_of, near.tolist())])
        return tiles[window.touches(self.boxes[tiles])]

    def __getstate__(self) -> dict[str, Any]:
        return {"overview": self.overview} | pages.state(self, "counts", "boxes")


def _frame(boxes: Floats, ranges: Floats, geographic: bool) -> Frame:
    bounds = Window.around(boxes)
    ranges = ranges[np.isfinite(ranges).all(axis=1)]
    west, east = bounds.west, bounds.east
    if len(ranges):
        (west, other_west), (east, other_east) = ranges[:, ::2].min(axis=0), ranges[:, 1::2].max(axis=0)
        if other_east - other_west < east - west - 1e-6:  # the data straddles the antimeridian
            west, east = other_west, other_east
    return Frame(float(west), bounds.south, float(east), bounds.north, geographic)


@kernel
def _longitude_ranges(coords: Floats) -> Floats:
    ranges = np.array([np.inf, -np.inf, np.inf, -np.inf])
    for i in range(len(coords)):
        if abs(coords[i, 1]) <= 90 - 1e-9:
            for branch in range(2):
                lon = coords[i, 0] - 360 * np.floor((coords[i, 0] + 180 * (1 - branch) + 1e-9) / 360)
                ranges[2 * branch] = min(ranges[2 * branch], lon)
                ranges[2 * branch + 1] = max(ranges[2 * branch + 1], lon)
    return ranges


@kernel
def _moments(values: Floats) -> tuple[float, float, float, float]:
    total, least, greatest = 0.0, values[0], values[0]
    for value in values:
        total += value - values[0]
        least, greatest = min(least, value), max(greatest, value)
    mean, squares = values[0] + total / len(values), 0.0
    for value in values:
        squares += (value - mean) ** 2
    return mean, squares, least, greatest


@kernel
def _checksum(rounded: Ints, values: Hashes) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(values)):
        word = mix(np.uint64(rounded[i, 0]) | np.uint64(rounded[i, 1]) << np.uint64(32))
        for column in range(2, rounded.shape[1]):
            word = mix(word + np.uint64(rounded[i, column]))
        total += mix(word + values[i])
    return total


@kernel
def _summarise(
    block: Floats, x_bits: Hashes, y_bits: Hashes, by_column: Floats, by_row: Ints
) -> tuple[float, np.uint64]:
    """The mean and `_checksum` of an image. Each column has sums of its own, so that the loops vectorise."""
    counts, totals, squares = by_column[0], by_column[1], by_column[2]
    least, greatest = by_column[3], by_column[4]
    for j in range(len(x_bits)):
        counts[j], totals[j], squares[j], least[j], greatest[j] = 0, 0, 0, np.inf, -np.inf
    checksum, first, count, total = np.uint64(0), np.nan, 0, 0.0
    for i in range(len(y_bits)):
        row, high, found = block[i], y_bits[i] << np.uint64(32), 0
        for j in range(len(row)):
            valid = abs(row[j]) < np.inf
            checksum += (
                mix(mix(x_bits[j] | high) + np.float64(row[j]).view(np.uint64)) if valid else np.uint64(0)
            )
            found += valid
        by_row[i], count = found, count + found
        for j in range(len(row) if found and found == count else 0):
            first = row[j] if abs(row[j]) < np.inf else first
        for j in range(len(row) if found else 0):
            value = row[j] if abs(row[j]) < np.inf else np.nan
            counts[j] += value == value
            totals[j] += value - first if value == value else 0.0
            least[j] = value if value < least[j] else least[j]
            greatest[j] = value if value > greatest[j] else greatest[j]
    for j in range(len(x_bits)):
        total += totals[j]
    mean = first + total / count
    for i in range(len(y_bits)):
        row = block[i]
        for j in range(len(row) if by_row[i] else 0):
            squares[j] += (row[j] - mean) ** 2 if abs(row[j]) < np.inf else 0.0
    return mean, checksum
