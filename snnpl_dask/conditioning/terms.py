"""Look up a covariance that is a sum of terms, and its derivatives, for vectors of pairs."""

from typing import NamedTuple

import numpy as np

from snnpl_dask.conditioning.batched import Neighbourhoods
from snnpl_dask.model.structures.derivatives import ITSELF, ONE, OWN_ROWS, TermTable
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import bare_kernel
from snnpl_dask.numerics.lookup import look_up
from snnpl_dask.numerics.simd import VECTOR_SIZE, load, splat, store


class TermWork(NamedTuple):
    """A table of covariance terms, with the work arrays of one thread."""

    table: TermTable
    squares: Floats  # of the lags in space
    keys: Floats  # the squared key lags
    across: Floats  # (rows, vectors, lanes)
    space: Floats

    @classmethod
    def of(cls, table: TermTable, vectors: int) -> "TermWork":
        across, space = (
            np.zeros((OWN_ROWS + len(each.coefficients), vectors, VECTOR_SIZE))
            for each in (table.across, table.space)
        )
        across[ONE] = space[ONE] = 1
        return cls(table, np.zeros(vectors * VECTOR_SIZE), np.zeros(vectors * VECTOR_SIZE), across, space)

    @classmethod
    def for_batches(cls, table: TermTable, size: int) -> "TermWork":
        work, members = cls.of(table, size * (size + 1) // 2), np.arange(size)
        work.space[ITSELF, members * (members + 3) // 2] = 1
        return work


@bare_kernel
def look_up_terms(work: TermWork, count: int, out: Floats) -> None:
    """The decorrelation of the first `count` vectors of `squares` and `keys`."""
    table, across, space, stride = work.table, work.across, work.space, work.across.shape[1]
    look_up(table.across, len(across) - OWN_ROWS, work.keys, count, across[OWN_ROWS:], stride)
    for at in range(count if table.shrinkage != ONE else 0):
        store(work.squares, at, load(work.squares, at) * load(across, table.shrinkage * stride + at))
    look_up(table.space, len(space) - OWN_ROWS, work.squares, count, space[OWN_ROWS:], stride)
    for at in range(count):
        store(out, at, splat(table.constant))
    for term in range(len(table.weights)):
        first, second, weight = (
            table.terms[term, 0] * stride,
            table.terms[term, 1] * stride,
            splat(table.weights[term]),
        )
        for at in range(count):
            a, s = load(across, first + at), load(space, second + at)
            store(out, at, load(out, at) + weight * (a + s - a * s))


@bare_kernel
def assemble_terms(work: TermWork, positions: Floats, index: Ints, start: int, batch: Neighbourhoods) -> None:
    """Fill a batch's triangles from the terms, after `assemble`. A position's fourth entry is its key."""
    table, size, entries, at = work.table, index.shape[1], batch.triangles.shape[1], 0
    keys = batch.inverses  # until the factor needs the room
    for lane in range(VECTOR_SIZE):
        row = min(start + lane, len(index) - 1)
        for i in range(size):
            keys[i, lane] = positions[index[row, size - 1 if index[row, i] < 0 else i], 3]
    for i in range(size):
        for j in range(i + 1):
            lag = load(keys, i) + splat(table.sign) * load(keys, j)
            store(work.keys, at, lag * lag)
            store(work.squares, at, load(batch.squares, at))
            at += 1
    look_up_terms(work, entries, batch.triangles)
    for rows, end in ((work.across, table.used[0]), (work.space, table.used[1])):
        for at in range(OWN_ROWS * entries, end * entries):
            store(rows, at, splat(1.0) - load(rows, at))
    for at in range(entries, (1 + table.derivative_count) * entries):
        store(batch.triangles, at, splat(0.0))
    for product in range(len(table.factors)):
        factor, out = splat(table.factors[product]), (1 + table.products[product, 0]) * entries
        first, second = table.products[product, 1] * entries, table.products[product, 2] * entries
        for at in range(entries):
            term = factor * load(work.across, first + at) * load(work.space, second + at)
            store(batch.triangles, out + at, load(batch.triangles, out + at) + term)
