"""What one pass over the tiles learns: the one record a tile that the driver keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.data.hashing import Frame, mix
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints
from snnpl_dask.numerics.jit import kernel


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
            return cls(0, np.full(4, np.nan), np.full(4, np.nan), np.empty((4, 0)), 0)
        box = Window.around(points.coords).box
        columns = [points.values, *np.ascontiguousarray(points.covariates.T)]
        # Single precision, so that rounding in a transform or in resampling is no change.
        more = [points.covariates] if points.covariates.size else []
        more += [points.attributes[name][:, None] for name in sorted(points.attributes)]
        others = np.hstack([points.coords, *more]) if more else points.coords
        rounded = others.astype(np.float32).view(np.uint32)
        return cls(
            len(points),
            box,
            _longitude_ranges(points.coords) if geographic else box[[0, 2, 0, 2]],
            np.column_stack([_moments(column) for column in columns]),
            int(_checksum(rounded, points.values.view(np.uint64))),
        )


@dataclass(frozen=True, eq=False)
class Summary:
    """Statistics hold one entry for the value, then one for each covariate."""

    counts: Ints  # by tile
    boxes: Floats  # by tile: west, south, east, north; NaN when empty
    frame: Frame
    mean: Floats
    sd: Floats
    least: Floats
    greatest: Floats
    checksum: str  # of locations, values and covariates, in any order

    @classmethod
    def of(cls, records: Sequence[TileRecord], geographic: bool) -> Self:
        """At least one record must hold an observation."""
        filled = [record for record in records if record.count]
        counts = np.array([record.count for record in filled])
        means, squares, least, greatest = np.stack([record.moments for record in filled], axis=1)
        mean = means[0] + counts @ (means - means[0]) / counts.sum()
        variance = (squares.sum(axis=0) + counts @ (means - mean) ** 2) / counts.sum()
        return cls(
            np.array([record.count for record in records]),
            np.array([record.box for record in records]),
            _frame(filled, geographic),
            mean,
            np.sqrt(variance),
            least.min(axis=0),
            greatest.max(axis=0),
            f"{sum(record.checksum for record in filled) % 2**64:016x}",
        )


def _frame(records: Sequence[TileRecord], geographic: bool) -> Frame:
    bounds = Window.around(np.array([record.box for record in records]))
    ranges = np.array([record.longitudes for record in records])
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
