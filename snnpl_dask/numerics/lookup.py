"""Functions of lag as piecewise polynomials that a kernel reads in a few nanoseconds.

The leading bits of the squared lag choose a segment (32 to an octave) and the rest are the place within
it, so a look-up takes no logarithm and no root. The relative error is about 1e-13.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import fused_kernel, inline, kernel
from snnpl_dask.numerics.simd import (
    interleave,
    larger,
    load,
    read_pairs,
    smaller,
    splat,
    store,
    with_bits,
)

_SEGMENTS = 32
TERMS = 6
PLACE_BITS = 52 - 5
_OCTAVE_NODES = 12
_PLACE, _ONE = (1 << PLACE_BITS) - 1, 1023 << 52  # the bits of a place within a segment, and those of 1.0


class LagTable(NamedTuple):
    """Kernels take it whole."""

    coefficients: Floats  # (functions, segments, terms), lowest power first
    first: int  # the leading bits of the first segment

    @classmethod
    def of(cls, functions: Callable[[Floats], Floats], shortest: float, longest: float) -> "LagTable":
        """`functions` maps n lags to (functions, n) values. Beyond the two lags the table is constant."""
        octaves = np.arange(math.floor(2 * math.log2(shortest)) - 1, math.floor(2 * math.log2(longest)) + 2)
        coarse, to_series, fine, to_fine, to_powers = _design()

        def at(chosen: Ints, places: Floats) -> Floats:
            values = functions(np.exp2((chosen[:, None] + places) / 2).ravel())
            return values.reshape(-1, len(chosen), len(places))

        # Few calls an octave are enough, except where the function has a kink or falls steeply.
        series = at(octaves, coarse) @ to_series
        values = series @ to_fine
        rough = np.abs(series[0, :, -2:]).sum(axis=1) > 1e-12 * np.abs(series[0, :, 0])
        if rough.any():
            values[:, rough] = at(octaves[rough], fine)
        values = values.reshape(len(values), -1, TERMS)
        coefficients = (values - values[..., :1]) @ to_powers
        coefficients[..., 0] += values[..., 0]
        return cls(coefficients, (int(octaves[0]) + 1023) * _SEGMENTS)

    def with_log_slope(self) -> "LagTable":
        """With one more function: the derivative of the first by the logarithm of the squared lag."""
        first = self.coefficients[0]
        by_place, slope = first[:, 1:] * np.arange(1, TERMS), np.zeros_like(first)
        slope[:, :-1] = by_place * (_SEGMENTS + np.arange(len(first)) % _SEGMENTS)[:, None]
        slope[:, 1:] += by_place
        return LagTable(np.concatenate([self.coefficients, slope[None]]), self.first)

    def __call__(self, squared_lags: Floats, function: int = 0) -> Floats:
        flat = np.ascontiguousarray(squared_lags, dtype=np.float64).ravel()
        return _look_up_all(self.coefficients[function], self.first, flat).reshape(np.shape(squared_lags))


@cache
def _design() -> tuple[Any, ...]:
    """Nodes as base-2 logarithms within an octave, and the matrices that carry values between them."""
    coarse, places = chebyshev.chebpts1(_OCTAVE_NODES), (chebyshev.chebpts1(TERMS) + 1) / 2
    fine = np.log2(1 + (np.arange(_SEGMENTS)[:, None] + places).ravel() / _SEGMENTS)
    return (
        (coarse + 1) / 2,
        np.linalg.inv(chebyshev.chebvander(coarse, _OCTAVE_NODES - 1)).T,
        fine,
        chebyshev.chebvander(2 * fine - 1, _OCTAVE_NODES - 1).T,
        np.linalg.inv(polynomial.polyvander(places, TERMS - 1)).T,
    )


@inline
def locate(first: int, segments: int, squared_lag: float) -> tuple[Any, float]:
    """The segment of a squared lag, and its place in [0, 1) there."""
    bits: Any = np.int64(np.float64(squared_lag).view(np.int64)) - (first << PLACE_BITS)
    bits = min(max(bits, 0), (segments << PLACE_BITS) - 1)
    return np.uint64(bits >> PLACE_BITS), (bits & ((1 << PLACE_BITS) - 1)) * 2.0**-PLACE_BITS


@inline
def value_at(c: Floats, segment: int, t: float) -> float:
    """`c` is one function's coefficients."""
    low = c[segment, 0] + t * (c[segment, 1] + t * c[segment, 2])
    return low + t * t * t * (c[segment, 3] + t * (c[segment, 4] + t * c[segment, 5]))


@fused_kernel
def look_up(table: LagTable, functions: int, squares: Floats, count: int, out: Floats, stride: int) -> None:
    """The first `functions` at `count` vectors of squared lags, which are clamped in place.

    `squares` is flat. Function f's vectors go to `out` from f · stride on; one function's may replace the lags.
    """
    c, first, segments = table.coefficients, table.first, table.coefficients.shape[1]
    least = splat(np.int64(first << PLACE_BITS).view(np.float64))
    greatest = splat(np.int64(((first + segments) << PLACE_BITS) - 1).view(np.float64))
    for at in range(count):
        store(squares, at, smaller(larger(load(squares, at), least), greatest))
    for at in range(count):
        s0, s1 = _start(squares, 4 * at, first), _start(squares, 4 * at + 1, first)
        s2, s3 = _start(squares, 4 * at + 2, first), _start(squares, 4 * at + 3, first)
        t = (with_bits(load(squares, at), _PLACE, _ONE) - splat(1.0)) * splat(2.0 ** (52 - PLACE_BITS))
        even_lanes, odd_lanes = interleave(t * t, t * t)
        for function in range(functions):
            k = function * segments * TERMS
            even, odd = interleave(
                _halves(c, k + s0, k + s2, even_lanes), _halves(c, k + s1, k + s3, odd_lanes)
            )
            store(out, function * stride + at, even + t * odd)


@fused_kernel
def _halves(c: Floats, first: int, second: int, squares: Any) -> Any:
    """The even and the odd part of two polynomials. Taking them in pairs saves turning the coefficients round."""
    high = read_pairs(c, first + 2, second + 2) + squares * read_pairs(c, first + 4, second + 4)
    return read_pairs(c, first, second) + squares * high


@fused_kernel
def _start(squares: Floats, at: int, first: int) -> Any:
    """Where the coefficients of a lag's segment begin."""
    return TERMS * ((np.float64(squares[np.uint64(at)]).view(np.int64) >> PLACE_BITS) - first)


@kernel
def _look_up_all(coefficients: Floats, first: int, squared_lags: Floats) -> Floats:
    result = np.empty(len(squared_lags))
    for i in range(len(squared_lags)):
        segment, place = locate(first, len(coefficients), squared_lags[i])
        result[i] = value_at(coefficients, segment, place)
    return result
