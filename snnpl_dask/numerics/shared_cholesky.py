"""Add columns to a Cholesky factor whose rows lie anywhere in one flat array.

A row is the offset of its first entry. Columns are added four at a time, from the left, so the columns that
are there already never change: whoever shares them may add different ones next.
"""

import math

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import bare_kernel
from snnpl_dask.numerics.simd import VECTOR_SIZE, lane, load, read, splat, store, transpose, write


@bare_kernel
def extend(factor: Floats, rows: Ints, done: int, count: int, scratch: Floats) -> bool:
    """Turn columns `done` to `done + count` of `rows` from covariances into the factor's.

    The first `count` rows are those columns' own. `scratch` holds 4 · (done + count + 4) numbers.
    False when a pivot is not positive.
    """
    for first in range(0, count, VECTOR_SIZE):
        width, column = min(VECTOR_SIZE, count - first), done + first
        _pack(factor, rows[first : first + width], column, scratch)
        _subtract(factor, rows[first:], column, scratch)
        if not _factor_corner(factor, rows[first : first + width], column, scratch):
            return False
        first_step, second_step, third_step = load(scratch, 0), load(scratch, 1), load(scratch, 2)
        inverses = load(scratch, 3)
        for at in range(np.uint64(first + width), np.uint64(len(rows))):
            entries = read(factor, rows[at] + column)
            entries = entries - lane(entries, 0) * first_step
            entries = entries - lane(entries, 1) * second_step
            entries = entries - lane(entries, 2) * third_step
            write(factor, rows[at] + column, entries * inverses)
    return True


@bare_kernel
def _pack(factor: Floats, own: Ints, column: int, panel: Floats) -> None:
    """Interleave the new columns' own rows. If they are fewer than four, the last repeats."""
    last = len(own) - 1
    a, b, c, d = own[0], own[min(1, last)], own[min(2, last)], own[last]
    for k in range(0, column, VECTOR_SIZE):
        turned = transpose(read(factor, a + k), read(factor, b + k), read(factor, c + k), read(factor, d + k))
        store(panel, k, turned[0])
        store(panel, k + 1, turned[1])
        store(panel, k + 2, turned[2])
        store(panel, k + 3, turned[3])


@bare_kernel
def _subtract(factor: Floats, rows: Ints, column: int, panel: Floats) -> None:
    """Take away what the earlier columns explain. Eight rows at a time keep the multipliers busy."""
    last = len(rows) - 1
    for at in range(0, len(rows), 8):
        r0, r1, r2 = rows[at], rows[min(at + 1, last)], rows[min(at + 2, last)]
        r3, r4, r5 = rows[min(at + 3, last)], rows[min(at + 4, last)], rows[min(at + 5, last)]
        r6, r7 = rows[min(at + 6, last)], rows[min(at + 7, last)]
        s0, s1, s2 = read(factor, r0 + column), read(factor, r1 + column), read(factor, r2 + column)
        s3, s4, s5 = read(factor, r3 + column), read(factor, r4 + column), read(factor, r5 + column)
        s6, s7 = read(factor, r6 + column), read(factor, r7 + column)
        for k in range(column):
            p = load(panel, k)
            s0, s1 = s0 - splat(factor[np.uint64(r0 + k)]) * p, s1 - splat(factor[np.uint64(r1 + k)]) * p
            s2, s3 = s2 - splat(factor[np.uint64(r2 + k)]) * p, s3 - splat(factor[np.uint64(r3 + k)]) * p
            s4, s5 = s4 - splat(factor[np.uint64(r4 + k)]) * p, s5 - splat(factor[np.uint64(r5 + k)]) * p
            s6, s7 = s6 - splat(factor[np.uint64(r6 + k)]) * p, s7 - splat(factor[np.uint64(r7 + k)]) * p
        write(factor, r0 + column, s0)
        write(factor, r1 + column, s1)
        write(factor, r2 + column, s2)
        write(factor, r3 + column, s3)
        write(factor, r4 + column, s4)
        write(factor, r5 + column, s5)
        write(factor, r6 + column, s6)
        write(factor, r7 + column, s7)


@bare_kernel
def _factor_corner(factor: Floats, own: Ints, column: int, steps: Floats) -> bool:
    """Factor the new columns' own block. `steps` gets three steps of forward substitution, then 1 / diagonal."""
    for i in range(16):
        steps[i] = 0.0
    for i in range(len(own)):
        row = factor[own[i] + column :]
        for j in range(i + 1):
            other, entry = factor[own[j] + column :], row[j]
            for k in range(j):
                entry -= row[k] * other[k]
            if j < i:
                row[j] = entry * steps[12 + j]
                steps[4 * j + i] = row[j] * steps[12 + j]
            elif entry > 0:
                row[i] = math.sqrt(entry)
                steps[12 + i] = 1 / row[i]
            else:
                return False
    return True
