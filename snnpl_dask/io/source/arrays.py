"""Observations given as bare arrays."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.crs import reference_of
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.rows import NO_POINTS, Cleaner, Cloud, Tally
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.wording import opt


@dataclass(frozen=True, eq=False)
class ArrayRows:
    points: Points
    cleaner: Cleaner
    piece_count: int = 1

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        yield self.cleaner(self.points, "row {} (counting from 0)".format)


def as_floats(name: str, array: Any) -> Floats:
    try:
        if np.iscomplexobj(array):
            raise TypeError("they are complex")
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.filled(array.astype(np.float64), np.nan)
        return np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be real numbers: {error}.") from None


def as_coordinates(coords: Any) -> Floats:
    array = as_floats("coordinates", coords)
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"The coordinates must have shape (n, 2), one row a location, not {array.shape}.")
    return array


def _column(name: str, array: Any, n: int) -> Floats:
    column = as_floats(name, array)
    if column.shape not in ((n,), (n, 1)):
        raise InputError(f"The {name} must have shape ({n},), one for each location, not {column.shape}.")
    return column.reshape(n)


def read_arrays(
    coords: Any, values: Any, covariates: Mapping[str, Any], errors: Any, options: ReadOptions
) -> Cloud:
    options.refuse(("x", "y", "value", "band", "variable", "select", "index"), "arrays")
    if options.time is not None:
        raise InputError(
            f"For arrays, {opt('time')} is an array of dates or numbers, with one for each location."
        )
    if not isinstance(covariates, Mapping):
        raise InputError("covariates must map each name to an array.")
    locations = as_coordinates(coords)
    n = len(locations)
    columns = [_column(f"values of the covariate {name!r}", array, n) for name, array in covariates.items()]
    points = Points.of(locations, _column("values", values, n), np.column_stack(columns) if columns else None)
    if errors is not None:
        each = np.full(n, errors) if np.isscalar(errors) else errors
        points = replace(points, attributes={"error": np.ascontiguousarray(_column("errors", each, n))})
    reference = reference_of(options.crs)
    cleaner = Cleaner(reference.geographic, options.nodata, options.window(reference.geographic))
    source = InputSource(NO_POINTS, **asdict(reference), covariate_names=tuple(map(str, covariates)))
    if errors is not None:
        source = replace(source, attribute_names=("error",), error="error")
    return Cloud(ArrayRows(points, cleaner), source)
