"""Observations in memory: what reading a tile gives, whatever the layout."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Ints, Mask

# Observations at one location that differ in one of these attributes are different observations.
IDENTIFYING = ("time", "variable")
# Of a mean of distinct values: how many there were beyond the first, their SD, and that of their logarithms if they
# have any. All are 0 for a single value. They are no part of a checksum.
SCATTER = ("repeats", "scatter", "log_scatter")
# What a count is out of. A point with one of these attributes has as its value the count divided by it.
SIZES = ("exposure", "trials")
# Of values with limits of their own: -1 if the truth is below the value, 1 if above, else 0. No part of a checksum.
SIDE = "side"


@dataclass(frozen=True)
class Points:
    coords: Floats  # (n, 2): x and y, or longitude and latitude, as the input has them
    values: Floats  # (n,)
    covariates: Floats  # (n, p)
    ids: Ints  # (n,): row * width + column on a grid; otherwise the row in the input, or unused
    attributes: Mapping[str, Floats] = field(default_factory=dict)  # each (n,): "time", "variable", "error"

    @classmethod
    def of(
        cls,
        coords: Floats,
        values: Floats | None = None,
        covariates: Floats | None = None,
        ids: Ints | None = None,
        **attributes: Floats,
    ) -> Self:
        n = len(coords)
        return cls(
            np.ascontiguousarray(coords, dtype=np.float64),
            np.zeros(n) if values is None else np.ascontiguousarray(values, dtype=np.float64),
            np.empty((n, 0)) if covariates is None else np.ascontiguousarray(covariates, dtype=np.float64),
            np.arange(n) if ids is None else np.ascontiguousarray(ids, dtype=np.int64),
            {name: np.ascontiguousarray(column, dtype=np.float64) for name, column in attributes.items()},
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def identity(self) -> Floats:
        """The columns that identify an observation: its coordinates, then any time or variable."""
        more = [self.attributes[name] for name in IDENTIFYING if name in self.attributes]
        return np.column_stack([self.coords, *more]) if more else self.coords

    @property
    def keys(self) -> Floats:
        """The keys that sort the points into slices: their times, or else their variables."""
        return self.attributes["time" if "time" in self.attributes else "variable"]

    @property
    def size_name(self) -> str | None:
        return next((name for name in SIZES if name in self.attributes), None)

    @property
    def sizes(self) -> Floats:
        """Each count's exposure or number of trials, which is 1 unless it was given."""
        return np.ones(len(self)) if self.size_name is None else self.attributes[self.size_name]

    @property
    def sides(self) -> Floats:
        return self.attributes.get(SIDE, np.zeros(len(self)))

    def with_sides(self, wanted: bool) -> "Points":
        """The points with the attribute SIDE, or without it."""
        if wanted == (SIDE in self.attributes):
            return self
        others = {name: column for name, column in self.attributes.items() if name != SIDE}
        return replace(self, attributes=others | ({SIDE: self.sides} if wanted else {}))

    @property
    def noise(self) -> Floats | None:
        """Each value's variance beside the nugget: that of its own error, less what a mean has "averaged" out."""
        if not self.attributes.keys() & {"error", "averaged"}:
            return None
        return self.attributes.get("error", np.zeros(len(self))) ** 2 - self.attributes.get("averaged", 0.0)

    @property
    def columns(self) -> list[Floats]:
        """x, y, the value, each covariate, and the attributes in order of name."""
        attributes = [self.attributes[name] for name in sorted(self.attributes)]
        return [*self.coords.T, self.values, *self.covariates.T, *attributes]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays)

    @property
    def _arrays(self) -> list[Any]:
        return [
            self.coords,
            self.values,
            self.covariates,
            self.ids,
            *map(self.attributes.get, sorted(self.attributes)),
        ]

    def _like(self, arrays: Sequence[Any]) -> "Points":
        coords, values, covariates, ids, *more = arrays
        return Points(coords, values, covariates, ids, dict(zip(sorted(self.attributes), more, strict=True)))

    def take(self, rows: Ints | Mask | slice) -> "Points":
        if isinstance(rows, slice):
            return self._like([array[rows] for array in self._arrays])
        if rows.dtype == np.bool_:
            if rows.all():
                return self
            rows = np.flatnonzero(rows)
        return self._like([array.take(rows, axis=0) for array in self._arrays])


def concatenate(parts: Sequence[Points]) -> Points:
    filled = [part for part in parts if len(part)] or list(parts[:1])
    if len(filled) == 1:
        return filled[0]
    if not filled:
        return Points.of(np.empty((0, 2)))
    columns = zip(*(part._arrays for part in filled), strict=True)
    return filled[0]._like([np.concatenate(column) for column in columns])


@dataclass(frozen=True)
class Moved:
    """A step into another CRS. It drops the points that have no place there."""

    reproject: Callable[[Floats], Floats]

    def __call__(self, points: Points) -> Points:
        coords = np.ascontiguousarray(self.reproject(points.coords))
        return replace(points, coords=coords).take(np.isfinite(coords.sum(axis=1)))
