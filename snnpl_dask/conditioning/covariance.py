"""The covariances of a kriging system, given one of its observations a, the anchor.

With the decorrelation γ = 1 - ρ,

    cov(i, j | a) = γ_ia + γ_ja - γ_ia γ_ja - γ_ij

keeps its digits when every correlation is close to 1, as under a scale far beyond the data.
"""

from typing import NamedTuple

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import bare_kernel
from snnpl_dask.numerics.lookup import PLACE_BITS, locate, value_at
from snnpl_dask.numerics.simd import (
    VECTOR_SIZE,
    larger,
    load,
    read,
    smaller,
    splat,
    store,
    transpose,
    with_bits,
    write,
)

_PLACE, _ONE = (1 << PLACE_BITS) - 1, 1023 << 52  # the bits of a place within a segment, and those of 1.0


class Table(NamedTuple):
    """One function of a LagTable: γ by squared lag."""

    coefficients: Floats
    first: int


@bare_kernel
def decorrelation(table: Table, squared_lag: float) -> float:
    segment, place = locate(table.first, len(table.coefficients), squared_lag)
    return value_at(table.coefficients, segment, place)


@bare_kernel
def fill_row(
    row: Floats,
    width: int,
    point: Floats,
    columns: Floats,
    table: Table,
    nugget: float,
    squares: Floats,
    bits: Ints,
) -> None:
    """The covariances of a point with the first `width` of `columns`, in whole groups of four.

    A point is x, y, z and its γ to the anchor; `columns` has a row for each of those. `nugget` is one more, as a
    share of the variance. `squares` is scratch, and `bits` is the same memory as integers.
    """
    c, first, stride = table.coefficients, table.first, columns.shape[1]
    least = splat(np.int64(first << PLACE_BITS).view(np.float64))
    greatest = splat(np.int64(((first + len(c)) << PLACE_BITS) - 1).view(np.float64))
    x, y, z, groups = (
        splat(point[0]),
        splat(point[1]),
        splat(point[2]),
        (width + VECTOR_SIZE - 1) // VECTOR_SIZE,
    )
    for group in range(groups):
        at = group * VECTOR_SIZE
        dx, dy, dz = read(columns, at) - x, read(columns, stride + at) - y, read(columns, 2 * stride + at) - z
        store(squares, group, smaller(larger(dx * dx + dy * dy + dz * dz, least), greatest))
    base, rest, kept = splat(point[3] - nugget), splat(1 - point[3]), splat(1 - nugget)
    for group in range(groups):
        at = group * VECTOR_SIZE
        s0 = 6 * ((bits[np.uint64(at)] >> PLACE_BITS) - first)
        s1 = 6 * ((bits[np.uint64(at + 1)] >> PLACE_BITS) - first)
        s2 = 6 * ((bits[np.uint64(at + 2)] >> PLACE_BITS) - first)
        s3 = 6 * ((bits[np.uint64(at + 3)] >> PLACE_BITS) - first)
        t = (with_bits(load(squares, group), _PLACE, _ONE) - splat(1.0)) * splat(2.0 ** (52 - PLACE_BITS))
        low = transpose(read(c, s0), read(c, s1), read(c, s2), read(c, s3))
        high = transpose(read(c, s0 + 2), read(c, s1 + 2), read(c, s2 + 2), read(c, s3 + 2))
        between = low[0] + t * (low[1] + t * (low[2] + t * (low[3] + t * (high[2] + t * high[3]))))
        write(row, at, base + read(columns, 3 * stride + at) * rest - kept * between)
