"""Add columns to a Cholesky factor whose rows lie anywhere in one flat array.

A row is the offset of its first entry. Columns are added four at a time, from the left, so the columns that
are there already never change: whoever shares them may add different ones next.
"""

import math

import numpy as np

from snnpl_dask.predict.lanes import lane, load, spread, store, times, times_plus
from snnpl_dask.tiles.jit import Floats, Ints, inline, kernel

PANEL = 4


@kernel
def extend(factor: Floats, rows: Ints, done: int, count: int, scratch: Floats) -> bool:
    """Turn columns `done` to `done + count` of `rows` from covariances into the factor's.

    The first `count` rows are those columns' own. `scratch` holds 4 · (done + count + 4) numbers.
    False when a pivot is not positive.
    """
    for first in range(0, count, PANEL):
        width, column = min(PANEL, count - first), done + first
        _pack(factor, rows, first, width, column, scratch)
        for at in range(first, len(rows), 8):
            _subtract(factor, rows, at, column, scratch)
        if not _factor_corner(factor, rows, first, width, column, scratch):
            return False
        first_step, second_step, third_step = load(scratch, 0), load(scratch, 4), load(scratch, 8)
        inverses = load(scratch, 12)
        for at in range(first + width, len(rows)):
            entries = load(factor, rows[at] + column)
            entries = times_plus(lane(entries, 0), first_step, entries)
            entries = times_plus(lane(entries, 1), second_step, entries)
            entries = times_plus(lane(entries, 2), third_step, entries)
            store(factor, rows[at] + column, times(entries, inverses))
    return True


@inline
def _pack(factor: Floats, rows: Ints, first: int, width: int, column: int, panel: Floats) -> None:
    """The panel's own rows, negated and interleaved. A narrow panel repeats its last."""
    a, b = np.uint64(rows[first]), np.uint64(rows[first + min(1, width - 1)])
    c, d = np.uint64(rows[first + min(2, width - 1)]), np.uint64(rows[first + width - 1])
    for k in range(np.uint64(column)):
        at = np.uint64(4) * k
        panel[at], panel[at + np.uint64(1)] = -factor[a + k], -factor[b + k]
        panel[at + np.uint64(2)], panel[at + np.uint64(3)] = -factor[c + k], -factor[d + k]


@inline
def _subtract(factor: Floats, rows: Ints, at: int, column: int, panel: Floats) -> None:
    """Take what the earlier columns explain from eight rows. Eight sums keep the multipliers busy."""
    last = len(rows) - 1
    r0, r1, r2 = rows[at], rows[min(at + 1, last)], rows[min(at + 2, last)]
    r3, r4, r5 = rows[min(at + 3, last)], rows[min(at + 4, last)], rows[min(at + 5, last)]
    r6, r7 = rows[min(at + 6, last)], rows[min(at + 7, last)]
    s0, s1, s2 = load(factor, r0 + column), load(factor, r1 + column), load(factor, r2 + column)
    s3, s4, s5 = load(factor, r3 + column), load(factor, r4 + column), load(factor, r5 + column)
    s6, s7 = load(factor, r6 + column), load(factor, r7 + column)
    for k in range(column):
        p = load(panel, 4 * k)
        s0, s1 = times_plus(spread(factor, r0 + k), p, s0), times_plus(spread(factor, r1 + k), p, s1)
        s2, s3 = times_plus(spread(factor, r2 + k), p, s2), times_plus(spread(factor, r3 + k), p, s3)
        s4, s5 = times_plus(spread(factor, r4 + k), p, s4), times_plus(spread(factor, r5 + k), p, s5)
        s6, s7 = times_plus(spread(factor, r6 + k), p, s6), times_plus(spread(factor, r7 + k), p, s7)
    store(factor, r0 + column, s0)
    store(factor, r1 + column, s1)
    store(factor, r2 + column, s2)
    store(factor, r3 + column, s3)
    store(factor, r4 + column, s4)
    store(factor, r5 + column, s5)
    store(factor, r6 + column, s6)
    store(factor, r7 + column, s7)


@inline
def _factor_corner(factor: Floats, rows: Ints, first: int, width: int, column: int, steps: Floats) -> bool:
    """Factor the panel's own block. `steps` gets three steps of forward substitution, then 1 / diagonal."""
    for i in range(16):
        steps[i] = 0.0
    for i in range(width):
        row = rows[first + i] + column
        for j in range(i + 1):
            other, entry = rows[first + j] + column, factor[row + j]
            for k in range(j):
                entry -= factor[row + k] * factor[other + k]
            if j < i:
                factor[row + j] = entry * steps[12 + j]
                steps[4 * j + i] = -factor[row + j] * steps[12 + j]
            elif entry > 0:
                factor[row + i] = math.sqrt(entry)
                steps[12 + i] = 1 / factor[row + i]
            else:
                return False
    return True
