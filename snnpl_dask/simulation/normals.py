"""Standard normal draws from hashes."""

from functools import cache

import numpy as np

from snnpl_dask.data.hashing import mix, uniform
from snnpl_dask.numerics.arrays import Floats, Hashes
from snnpl_dask.numerics.jit import inline, kernel
from snnpl_dask.numerics.lookup import LagTable, look_up
from snnpl_dask.numerics.simd import VECTOR_SIZE

_RUN = 256  # draws that are worked on together
_ODD = np.uint64(0x9E3779B97F4A7C15)
_ROOT_HALF = np.float64(0.5**0.5).view(np.int64)
_COSINE = tuple(
    np.polynomial.Chebyshev.interpolate(lambda square: np.cos(2 * np.pi * np.sqrt(square)), 7, [0, 0.25])
    .convert(kind=np.polynomial.Polynomial, domain=[0, 1], window=[0, 1])
    .coef.tolist()
)


def normals(hashes: Hashes, first: int, out: Floats) -> Floats:
    """Fill each row of `out` with its hash's draws from number `first` on."""
    _fill(hashes, first, _quantiles(), out)
    return out


@cache
def _quantiles() -> LagTable:
    """The normal quantile of a tail's probability, which takes the place of the table's squared lag."""
    from scipy.special import ndtri

    return LagTable.of(lambda roots: ndtri(np.minimum(roots**2, 0.99))[None], 2.0**-27, 0.7)


@kernel
def _fill(hashes: Hashes, first: int, quantiles: LagTable, out: Floats) -> None:
    """Each step has a loop of its own, which then vectorises."""
    width = out.shape[1]
    rows = max(_RUN // max(width, 1), 1)
    uniforms, tails = np.full(rows * width + VECTOR_SIZE, 0.5), np.full(rows * width + VECTOR_SIZE, 0.5)
    for start in range(0, len(hashes), rows):
        count = min(rows, len(hashes) - start)
        for i in range(count):
            state, some = hashes[start + i], uniforms[i * width :]
            for draw in range(width):
                some[draw] = uniform(state, first + draw)
        for at in range(len(tails)):
            tails[at] = min(uniforms[at], 1 - uniforms[at])
        vectors = (count * width + VECTOR_SIZE - 1) // VECTOR_SIZE
        look_up(quantiles, 1, tails, vectors, tails, vectors)
        for i in range(count):
            row, some, sizes = out[start + i], uniforms[i * width :], tails[i * width :]
            for draw in range(width):
                row[draw] = np.copysign(sizes[draw], some[draw] - 0.5)


@inline
def cosine(turns: float) -> float:
    """cos 2πt to 1e-9, as a polynomial: a loop that calls the C library does not vectorise."""
    s, c = (turns - np.rint(turns)) ** 2, _COSINE
    low, high = c[0] + s * c[1] + s * s * (c[2] + s * c[3]), c[4] + s * c[5] + s * s * (c[6] + s * c[7])
    return low + (s * s) ** 2 * high


@inline
def _log(x: float) -> float:
    """To 1e-9, from x = 2^e m with m near 1, and log m = 2 artanh((m - 1) / (m + 1))."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    m = np.int64(bits - (exponent << 52)).view(np.float64)
    t = (m - 1) / (m + 1)
    s = t * t
    return exponent * 0.6931471805599453 + t * (2 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7 + s * (2 / 9)))))


@kernel
def scaled_pairs(stream: np.uint64, first: int, deviations: Floats, out: Floats) -> None:
    """Two independent normals of each SD, from the stream's draws `first` on (Box and Muller 1958)."""
    for i in range(len(deviations)):
        bits = mix(stream + np.uint64(first + i) * _ODD)
        u, turns = (
            (np.int64(bits >> np.uint64(24)) + 0.5) * 2.0**-40,
            np.int64(bits & np.uint64(2**24 - 1)) * 2.0**-24,
        )
        radius = deviations[i] * np.sqrt(-2 * _log(u))
        out[2 * i], out[2 * i + 1] = radius * cosine(turns), radius * cosine(turns - 0.25)
