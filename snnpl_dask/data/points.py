"""Observations in memory: what reading a tile gives, whatever the layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Points:
    coords: Floats  # (n, 2): x and y, or longitude and latitude, as the input has them
    values: Floats  # (n,)
    covariates: Floats  # (n, p)
    ids: Ints  # (n,): row * width + column on a grid; otherwise the row in the input, or unused

    @classmethod
    def of(
        cls,
        coords: Floats,
        values: Floats | None = None,
        covariates: Floats | None = None,
        ids: Ints | None = None,
    ) -> Self:
        n = len(coords)
        return cls(
            np.ascontiguousarray(coords, dtype=np.float64),
            np.zeros(n) if values is None else np.ascontiguousarray(values, dtype=np.float64),
            np.empty((n, 0)) if covariates is None else np.ascontiguousarray(covariates, dtype=np.float64),
            np.arange(n) if ids is None else np.ascontiguousarray(ids, dtype=np.int64),
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values())

    def take(self, rows: Ints | Mask | slice) -> "Points":
        arrays: tuple[Any, ...] = (self.coords, self.values, self.covariates, self.ids)
        if isinstance(rows, slice):
            return Points(self.coords[rows], self.values[rows], self.covariates[rows], self.ids[rows])
        if rows.dtype == np.bool_:
            if rows.all():
                return self
            rows = np.flatnonzero(rows)
        return Points(*(array.take(rows, axis=0) for array in arrays))


def concatenate(parts: Sequence[Points]) -> Points:
    filled = [part for part in parts if len(part)] or list(parts[:1])
    if len(filled) == 1:
        return filled[0]
    if not filled:
        return Points.of(np.empty((0, 2)))
    return Points(
        np.concatenate([part.coords for part in filled]),
        np.concatenate([part.values for part in filled]),
        np.concatenate([part.covariates for part in filled]),
        np.concatenate([part.ids for part in filled]),
    )
