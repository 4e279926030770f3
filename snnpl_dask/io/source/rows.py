"""Scattered observations as a stream, before they are cut into tiles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from snnpl_dask.data.partition import MemoryPoints, canonical_longitudes
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.io.source.packing import is_fill
from snnpl_dask.numerics.arrays import Floats, Mask

NO_POINTS = MemoryPoints([])


@dataclass(frozen=True)
class Tally:
    rows: int = 0
    missing: int = 0  # dropped for want of a value or a covariate
    unplaced: int = 0  # dropped for want of a coordinate

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.rows + other.rows, self.missing + other.missing, self.unplaced + other.unplaced)

    @property
    def warnings(self) -> list[str]:
        return [
            f"{count:,} {'row' if count == 1 else 'rows'} with {cause} {'was' if count == 1 else 'were'} "
            "dropped."
            for count, cause in ((self.missing, "a missing value"), (self.unplaced, "a missing coordinate"))
            if count
        ]


class Rows(Protocol):
    """It pickles, and any worker may read any piece, any number of times."""

    @property
    def piece_count(self) -> int: ...

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        """Batches of bounded size. Ids count the rows of the piece, from 0."""


@dataclass(frozen=True, eq=False)
class Cloud:
    """Rows, and all that is known of them.

    The source's layout is empty, unless they are in a store's tiles.
    """

    rows: Rows
    source: InputSource
    in_files: bool = False  # the rows are small to pickle, because they only name where to read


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


@dataclass(frozen=True)
class Cleaner:
    """Makes observations of rows. For `targets`, no row may be dropped and no coordinate is respelt."""

    geographic: bool
    nodata: float | None = None
    window: Window | None = None
    targets: bool = False

    def __call__(
        self, points: Points, name_row: Callable[[int], str], unplaced: Mask | None = None
    ) -> tuple[Points, Tally]:
        present = self._present(points.values)
        for column in points.covariates.T:
            if self.targets and not (there := self._present(column)).all():
                raise InputError(
                    f"A covariate is missing at the target in {name_row(int(np.argmin(there)))}. "
                    "Fill it in, or remove the row."
                )
            present &= self._present(column)
        placed = present if unplaced is None or self.targets else present & ~unplaced
        self._check_coordinates(points.coords, placed, name_row)
        n, valued = len(points), int(np.count_nonzero(present))
        tally = Tally(n, n - valued, valued - int(np.count_nonzero(placed)))
        points = points.take(placed)
        if self.window is not None:
            points = points.take(self.window.contains(points.coords))
        if self.geographic and not self.targets:
            points = replace(points, coords=canonical_longitudes(points.coords))
        return points, tally

    def _present(self, values: Floats) -> Mask:
        finite = np.isfinite(values)
        if self.nodata is None:
            return finite
        with np.errstate(over="ignore"):  # the column may have been single precision
            return finite & ~is_fill(values, self.nodata) & (values != np.float32(self.nodata))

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
                "The columns may be swapped: name the longitude with --x and the latitude with --y."
                if abs(lon) <= 90 and abs(lat) <= 360
                else "Correct that row or, if the coordinates are not degrees, give their CRS with --crs."
            )
            raise InputError(
                f"Longitude {lon:g} and latitude {lat:g} in {name_row(row)} are not a place: "
                f"a latitude lies within ±90. {remedy}"
            )
