"""Standard normal draws from the hash of a location."""

from functools import cache

import numpy as np

from snnpl_dask.model.lookup import LagTable, locate, value_at
from snnpl_dask.tiles.hashing import uniform
from snnpl_dask.tiles.jit import Floats, Hashes, kernel


def normals(hashes: Hashes, first: int, out: Floats) -> Floats:
    """Fill each row of `out` with its hash's draws from number `first` on."""
    table = _quantiles()
    _fill(hashes, first, table.coefficients[0], table.first, out)
    return out


@cache
def _quantiles() -> LagTable:
    """The normal quantile of a tail's probability, which takes the place of the table's squared lag."""
    from scipy.special import ndtri

    return LagTable.of(lambda roots: ndtri(np.minimum(roots**2, 0.99))[None], 2.0**-27, 0.7)


@kernel
def _fill(hashes: Hashes, first: int, quantiles: Floats, first_segment: int, out: Floats) -> None:
    for i in range(len(hashes)):
        for draw in range(out.shape[1]):
            u = uniform(hashes[i], first + draw)
            segment, place = locate(first_segment, len(quantiles), min(u, 1 - u))
            out[i, draw] = np.copysign(value_at(quantiles, segment, place), u - 0.5)
