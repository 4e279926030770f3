"""Scattered observations as a stream, before they are cut into tiles."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from snnpl_dask.data.counts import as_rates
from snnpl_dask.data.partition import MemoryPoints, canonical_longitudes
from snnpl_dask.data.points import SIDE, Points
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.io.source.packing import is_fill
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.wording import opt

NO_POINTS = MemoryPoints([])


def greatest_limit(limits: Iterable[float | None]) -> float | None:
    return max((limit for limit in limits if limit is not None), default=None)


@dataclass(frozen=True)
class Tally:
    rows: int = 0
    missing: int = 0  # dropped for want of a value or an error
    unplaced: int = 0  # dropped for want of a coordinate
    censored: int = 0  # kept, and written as below a limit
    limit: float | None = None  # the greatest of those limits
    above: int = 0  # kept, and written as above a limit
    least: float | None = None  # of the values that are kept
    uncovered: int = 0  # dropped for want of a covariate

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.rows + other.rows,
            self.missing + other.missing,
            self.unplaced + other.unplaced,
            self.censored + other.censored,
            greatest_limit([self.limit, other.limit]),
            self.above + other.above,
            min((each for each in (self.least, other.least) if each is not None), default=None),
            self.uncovered + other.uncovered,
        )

    @property
    def own_limits(self) -> bool:
        """Whether one floor cannot stand for the limits, so that each value must keep its SIDE."""
        return bool(self.above) or (self.limit is not None and self.least != self.limit)

    @property
    def warnings(self) -> list[str]:
        lacking = {"value": self.missing, "covariate": self.uncovered, "coordinate": self.unplaced}
        dropped = [
            f"{count:,} {'row' if count == 1 else 'rows'} with a missing {what} "
            f"{'was' if count == 1 else 'were'} dropped."
            for what, count in lacking.items()
            if count
        ]
        if self.above:
            subject = "1 value is" if self.above == 1 else f"{self.above:,} values are"
            dropped.append(f"{subject} written as above a limit, and read as that limit.")
        if not self.censored:
            return dropped
        subject = "1 value is" if self.censored == 1 else f"{self.censored:,} values are"
        return [
            *dropped,
            f"{subject} below a detection limit, as in <{self.limit:g}, and read as that limit.",
        ]


class Rows(Protocol):
    """Rows in pieces, which any worker may read any number of times."""

    @property
    def piece_count(self) -> int: ...

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        """Read one piece in batches of bounded size. Ids count the rows of the piece, from 0."""


@dataclass(frozen=True, eq=False)
class Cloud:
    """Rows, and all that is known of them.

    The source's layout is empty, unless they are in a store's tiles.
    """

    rows: Rows
    source: InputSource
    in_files: bool = False  # the rows are small to pickle, because they only name where to read
    repeat_hints: Callable[[], list[str]] = list  # warnings that are worth finding only if places repeat


def with_sides_declared(cloud: Cloud, tally: Tally) -> Cloud:
    """Declare the attribute SIDE if the rows need it. Only those batches that hold a limit come with it."""
    names = tuple(sorted({*cloud.source.attribute_names, SIDE}))
    return replace(cloud, source=replace(cloud.source, attribute_names=names)) if tally.own_limits else cloud


@dataclass(frozen=True, eq=False)
class Chained:
    parts: Sequence[Rows]

    @property
    def piece_count(self) -> int:
        return sum(part.piece_count for part in self.parts)

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        for part in self.parts:
            if piece < part.piece_count:
                return part.read(piece)
            piece -= part.piece_count
        raise IndexError(piece)


def is_outlandish(fill: float) -> bool:
    """Whether one coordinate with this value is enough to say that a row has no place."""
    return not -999 < fill < 1e9


def check_errors(errors: Floats, name_row: Callable[[int], str]) -> None:
    if (negative := errors < 0).any():
        row = int(np.argmax(negative))
        raise InputError(
            f"The measurement error in {name_row(row)} is negative ({errors[row]:g}), but {opt('error')} is "
            f"a standard deviation. Correct it or, if it means no data, declare it with {opt('nodata')}."
        )


@dataclass(frozen=True)
class Cleaner:
    """Makes observations of rows.

    For `targets`, no row is dropped, no coordinate is respelt, and a missing covariate is NaN.
    """

    geographic: bool
    nodata: float | None = None
    window: Window | None = None
    targets: bool = False
    counts: bool = False  # the values are not yet divided by their exposures or trials

    def __call__(
        self,
        points: Points,
        name_row: Callable[[int], str],
        unplaced: Mask | None = None,
        indicators: Sequence[int] = (),
    ) -> tuple[Points, Tally]:
        """Clean one batch of rows, and count those that are dropped.

        `indicators` are the covariates of categories, whose 0 and 1 are never the fill.
        """
        present = self._present(points.values)
        measured = int(np.count_nonzero(present))
        for at, column in enumerate([] if self.targets else points.covariates.T):
            present &= np.isfinite(column) if at in indicators else self._present(column)
        uncovered = measured - int(np.count_nonzero(present))
        for name, column in points.attributes.items():
            if not self.targets:
                present &= np.isfinite(column) if name in ("time", SIDE) else self._present(column)
            elif not np.isfinite(column).all():
                raise InputError(f"The {name} in {name_row(int(np.argmin(np.isfinite(column))))} is missing.")
        if self.targets and np.isinf(points.covariates).any():
            points = replace(
                points, covariates=np.where(np.isinf(points.covariates), np.nan, points.covariates)
            )
        placed = present if self.targets else present & self._placed(points.coords, unplaced)
        self._check_coordinates(points.coords, placed, name_row)
        if "error" in points.attributes:
            check_errors(np.where(placed, points.attributes["error"], 0), name_row)
        if self.counts and points.size_name is not None:
            points = as_rates(points, placed, points.size_name, name_row)
        n, valued = len(points), int(np.count_nonzero(present))
        tally = Tally(n, n - valued - uncovered, valued - int(np.count_nonzero(placed)), uncovered=uncovered)
        points = self._inside(points.take(placed))
        if len(points):
            tally = replace(tally, least=float(points.values.min()))
        if SIDE in points.attributes:
            limits, above = points.values[points.sides < 0], int(np.count_nonzero(points.sides > 0))
            limit = float(limits.max()) if len(limits) else None
            tally = replace(tally, censored=len(limits), limit=limit, above=above)
        if self.geographic and not self.targets:
            points = replace(points, coords=canonical_longitudes(points.coords))
        return points, tally

    def _inside(self, points: Points) -> Points:
        return points if self.window is None else points.take(self.window.contains(points.coords))

    def _present(self, values: Floats) -> Mask:
        return np.isfinite(values) if self.nodata is None else np.isfinite(values) & ~self._is_fill(values)

    def _is_fill(self, values: Floats) -> Mask:
        with np.errstate(over="ignore"):  # the column may have been single precision
            return is_fill(values, self.nodata or 0) | (values == np.float32(self.nodata))

    def _placed(self, coords: Floats, unplaced: Mask | None) -> Mask | np.bool_:
        """Which rows have a place: coordinates that are present, and are not the fill.

        A fill of 0 or -99 is also a real coordinate, so only an outlandish one counts by itself.
        """
        placed = np.True_ if unplaced is None else ~unplaced
        if self.nodata is None:
            return placed
        fills = self._is_fill(coords)
        if self.geographic:
            return placed & ~(fills & (np.abs(coords) > (360, 90))).any(axis=1)
        if is_outlandish(self.nodata):
            return placed & ~fills.any(axis=1)
        return placed if -99 < self.nodata < 9999 else placed & ~fills.all(axis=1)

    def _check_coordinates(self, coords: Floats, used: Mask, name_row: Callable[[int], str]) -> None:
        if not np.isfinite(coords).all() and (bad := used & ~np.isfinite(coords).all(axis=1)).any():
            row = int(np.argmax(bad))
            raise InputError(
                f"The coordinates in {name_row(row)} are missing or not finite "
                f"({coords[row, 0]:g}, {coords[row, 1]:g}). Correct or remove that row."
            )
        if not self.geographic:
            return
        bad = used & ((np.abs(coords[:, 1]) > 90) | (np.abs(coords[:, 0]) > 720))
        if bad.any():
            row = int(np.argmax(bad))
            lon, lat = coords[row]
            remedy = (
                "The columns may be swapped: "
                f"name the longitude with {opt('x')} and the latitude with {opt('y')}."
                if abs(lon) <= 90 and abs(lat) <= 360
                else "Correct that row or, if the coordinates are not degrees, "
                f"give their CRS with {opt('crs')}."
            )
            raise InputError(
                f"Longitude {lon:g} and latitude {lat:g} in {name_row(row)} are not a place: "
                f"a latitude lies within ±90. {remedy}"
            )
