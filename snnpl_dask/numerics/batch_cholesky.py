"""Dense algebra on four small matrices at once. An array of shape (rows, size, 4) holds one in each lane."""

from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.jit import bare_kernel, inline
from snnpl_dask.numerics.simd import Vector, larger, load, smaller, splat, sqrt, store

SPARE_ROWS = 3  # rows are taken four at a time, so this many rows of zeros must follow the last

_LEAST_PIVOT = 1e-14  # as a share of `unit`: anything less is rounding error


@inline
def _reduced(rows: Floats, at: int, factor: Floats, j: int, first: int, size: int) -> tuple[Vector, ...]:
    """Entry j of four rows, less their products with row j of the factor over columns `first` to j."""
    a, b = load(rows, at + j), load(rows, at + size + j)
    c, d = load(rows, at + 2 * size + j), load(rows, at + 3 * size + j)
    for k in range(first, j):
        entry = load(factor, j * size + k)
        a = a - entry * load(rows, at + k)
        b = b - entry * load(rows, at + size + k)
        c = c - entry * load(rows, at + 2 * size + k)
        d = d - entry * load(rows, at + 3 * size + k)
    return a, b, c, d


@inline
def _store_column(rows: Floats, at: int, size: int, entries: tuple[Vector, ...], scale: Vector) -> None:
    store(rows, at, entries[0] * scale)
    store(rows, at + size, entries[1] * scale)
    store(rows, at + 2 * size, entries[2] * scale)
    store(rows, at + 3 * size, entries[3] * scale)


@bare_kernel
def factorise(matrix: Floats, inverses: Floats, unit: Vector) -> Vector:
    """Finish a Cholesky factor L whose first column is done, and return the least pivot.

    Rows below the square become L⁻¹ times themselves. `inverses` gets the reciprocals of the diagonal.
    """
    rows, size = matrix.shape[0] - SPARE_ROWS, matrix.shape[1]
    one = splat(1.0)
    least, floor = one, unit * splat(_LEAST_PIVOT)
    store(inverses, 0, one)
    for j in range(1, size):
        entries = _reduced(matrix, j * size, matrix, j, 1, size)
        pivot = larger(entries[0], floor)
        least, inverse = smaller(pivot, least), one / sqrt(pivot)
        store(inverses, j, inverse)
        _store_column(matrix, j * size + j, size, entries, inverse)
        for i in range(j + 4, rows, 4):
            _store_column(matrix, i * size + j, size, _reduced(matrix, i * size, matrix, j, 1, size), inverse)
    return least


@bare_kernel
def solve_forward(factor: Floats, inverses: Floats, last: int, vectors: Floats) -> None:
    """Replace each row of `vectors` with L⁻¹ times it, as far as entry `last`."""
    size = factor.shape[1]
    for i in range(0, len(vectors) - SPARE_ROWS, 4):
        for j in range(last + 1):
            entries = _reduced(vectors, i * size, factor, j, 0, size)
            _store_column(vectors, i * size + j, size, entries, load(inverses, j))


@bare_kernel
def inverse_row(factor: Floats, inverses: Floats, last: int, result: Floats) -> None:
    """Row `last` of L⁻¹."""
    size = factor.shape[1]
    for k in range(last):
        store(result, k, splat(0.0))
    store(result, last, splat(1.0))
    for i in range(last, -1, -1):
        entry = load(result, i) * load(inverses, i)
        store(result, i, entry)
        for k in range(i):
            store(result, k, load(result, k) - entry * load(factor, i * size + k))


@bare_kernel
def multiply(triangles: Floats, which: int, last: int, vector: Floats, products: Floats, row: int) -> None:
    """A row of `products` becomes a symmetric matrix times `vector`. Its lower triangle is packed by rows."""
    at, start = which * triangles.shape[1], row * products.shape[1]
    for i in range(last + 1):
        own = load(vector, i)
        total = load(triangles, at + i) * own
        for j in range(i):
            entry = load(triangles, at + j)
            total = total + entry * load(vector, j)
            store(products, start + j, load(products, start + j) + entry * own)
        store(products, start + i, total)
        at += i + 1


@bare_kernel
def half_product(left: Floats, i: int, right: Floats, j: int, last: int) -> Vector:
    """The inner product of two rows as far as entry `last`, which counts half."""
    i, j = i * left.shape[1], j * right.shape[1]
    total = splat(0.5) * load(left, i + last) * load(right, j + last)
    for k in range(last):
        total = total + load(left, i + k) * load(right, j + k)
    return total
