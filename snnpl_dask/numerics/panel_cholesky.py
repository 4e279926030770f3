"""One large Cholesky factor with many right-hand sides, as matrix products.

SciPy's LAPACK holds the GIL, and its triangular solves run at half the speed of these products.
"""

import math

import numpy as np

from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.jit import vector_kernel

PANEL = 48  # columns


def factorise(rows: Floats) -> list[Floats] | None:
    """Turn a covariance with rows B below it into L with B L⁻ᵀ below it, in place.

    Only the lower triangle counts, but each row must be finite to the end of its panel. Gives the inverse of
    each panel's corner, or None when a pivot is not positive.
    """
    inverses = []
    for start in range(0, rows.shape[1], PANEL):
        own = slice(start, min(start + PANEL, rows.shape[1]))
        panel = rows[start:, own] - rows[start:, :start] @ rows[own, :start].T
        size = panel.shape[1]
        inverses.append(np.zeros((size, size)))
        if not _factor_corner(panel, inverses[-1]):
            return None
        rows[own, own] = panel[:size]
        np.matmul(panel[size:], inverses[-1].T, out=rows[own.stop :, own])
    return inverses


def unwhiten(factor: Floats, inverses: list[Floats], rows: Floats) -> None:
    """Turn rows B into B L⁻¹, in place."""
    for number, inverse in reversed(list(enumerate(inverses))):
        start, end = number * PANEL, number * PANEL + len(inverse)
        rows[:, start:end] = (rows[:, start:end] - rows[:, end:] @ factor[end:, start:end]) @ inverse


@vector_kernel
def _factor_corner(panel: Floats, inverse: Floats) -> bool:
    """Factor a panel's first rows in place, and write that factor's inverse over zeros."""
    for i in range(len(inverse)):
        row, out = panel[i], inverse[i]
        for j in range(i + 1):
            other, entry = panel[j], row[j]
            for k in range(j):
                entry -= row[k] * other[k]
            if j < i:
                row[j] = entry = entry * inverse[j, j]
                earlier = inverse[j]
                for k in range(j + 1):
                    out[k] -= entry * earlier[k]
            elif entry > 0:
                row[i], out[i] = math.sqrt(entry), 1.0
                for k in range(i + 1):
                    out[k] /= row[i]
            else:
                return False
    return True
