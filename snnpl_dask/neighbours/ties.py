"""The order of neighbours: by distance, and by direction among distances that are equal to rounding."""

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import bare_kernel, fused_kernel, inline
from snnpl_dask.numerics.simd import count_below

TIE = 1e-7  # squared distances within this share of a group's least are equal
_FEW = 64
_SLANT = 0.3819660112501051  # irrational, so that no two cells of a grid have the same key


@fused_kernel
def _by_counting(
    squares: Floats,
    found: Ints,
    count: int,
    reach: float,
    sorted_squares: Floats,
    sorted_found: Ints,
    keys: Ints,
) -> None:
    """Nearly sort a short list by counting each entry's smaller keys: a few vector comparisons, and no branch."""
    width = 2.0**24 / reach
    for i in range(_FEW):
        keys[i] = 2**31 - 1
    for i in range(count):
        keys[i] = (np.int32(min(squares[i] * width, 2.0**24)) << 6) + i
    for i in range(count):
        keys[_FEW + i] = count_below(keys, 32, keys[i]) if count <= 32 else count_below(keys, _FEW, keys[i])
    # In a loop of their own, as some processors hold every load until earlier stores have their addresses.
    for i in range(count):
        place = np.uint32(keys[_FEW + i])
        sorted_squares[place], sorted_found[place] = squares[i], found[i]


@bare_kernel
def _by_buckets(
    squares: Floats, found: Ints, count: int, sorted_squares: Floats, sorted_found: Ints, scratch: Ints
) -> None:
    """Nearly sort a long list into buckets. On a surface squared distances are nearly uniform, so few share one."""
    least, greatest = np.inf, 0.0
    for i in range(count):
        least, greatest = min(least, squares[i]), max(greatest, squares[i])
    width = 2 * count / (greatest - least) if greatest - least > 1e-290 else 0.0
    starts, places = scratch[count:], scratch[:count]
    for i in range(2 * count + 2):
        starts[i] = 0
    for i in range(count):
        places[i] = np.int32((squares[i] - least) * width)
    for i in range(count):
        starts[np.uint32(places[i] + 1)] += 1
    total = 0
    for i in range(2 * count + 1):
        total += starts[i]
        starts[i] = total
    for i in range(count):
        bucket = np.uint32(places[i])
        places[i] = starts[bucket]
        starts[bucket] += 1
    for i in range(count):
        sorted_squares[np.uint32(places[i])], sorted_found[np.uint32(places[i])] = squares[i], found[i]


@inline
def scratch_size(count: int) -> int:
    """The int32 words that `sort_found` needs for lists of up to `count`."""
    return 3 * count + 2 * _FEW


@fused_kernel
def sort_found(
    squares: Floats,
    found: Ints,
    count: int,
    reach: float,
    sorted_squares: Floats,
    sorted_found: Ints,
    scratch: Ints,
) -> None:
    """Sort squared distances of at most `reach`: nearly, by the method that suits the count, then by insertion."""
    if count <= _FEW and reach > 1e-290:
        _by_counting(squares, found, count, reach, sorted_squares, sorted_found, scratch)
    else:
        _by_buckets(squares, found, count, sorted_squares, sorted_found, scratch)
    for i in range(1, count):
        square = sorted_squares[i]
        if square < sorted_squares[np.uint64(i - 1)]:
            row, j = sorted_found[i], i
            while j and sorted_squares[np.uint64(j - 1)] > square:
                sorted_squares[np.uint64(j)] = sorted_squares[np.uint64(j - 1)]
                sorted_found[np.uint64(j)] = sorted_found[np.uint64(j - 1)]
                j -= 1
            sorted_squares[np.uint64(j)], sorted_found[np.uint64(j)] = square, row


@bare_kernel
def _key(coords: Floats, row: int, x: float, y: float, period: float) -> float:
    dx = coords[row, 0] - x
    if period:
        at_pole = max(abs(y), abs(coords[row, 1])) > 90 - 1e-9
        if at_pole and abs(y) <= 90 - 1e-9:
            dx = 0.0
        elif at_pole:
            dx = coords[row, 0]
        dx -= period * np.floor(dx / period + 0.5 + 1e-9)
    return coords[row, 1] - y + _SLANT * dx


@bare_kernel
def settle_ties(
    squares: Floats, found: Ints, count: int, k: int, coords: Floats, x: float, y: float, period: float
) -> None:
    """Reorder each group of equal distances that reaches into the first k, as seen from (x, y)."""
    start = 0
    while start < min(k, count):
        end = start + 1
        while end < count and squares[end] <= squares[start] * (1 + TIE):
            end += 1
        for i in range(start + 1, end):
            square, row, j = squares[i], found[i], min(i, k)
            key = _key(coords, row, x, y, period)
            while j > start and _key(coords, found[j - 1], x, y, period) > key:
                squares[j], found[j] = squares[j - 1], found[j - 1]
                j -= 1
            squares[j], found[j] = square, row
        start = end
