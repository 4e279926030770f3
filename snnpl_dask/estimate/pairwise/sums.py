"""The bivariate Gaussian density and its derivatives, summed over pairs.

Pairs go through in short runs, one simple loop for each step, so that the arithmetic vectorises.
"""

import math

import numpy as np

from snnpl_dask.model.anisotropy import Stretch, log_lag_derivatives, stretched_lag
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import inline, kernel, vector_kernel
from snnpl_dask.numerics.lookup import TERMS, LagTable, locate, value_at

_RUN = 256


@kernel
def sum_pairs(
    values: Floats,
    pairing: tuple[Ints, Ints, Floats, Floats],
    table: LagTable,
    stretch: Stretch,
    turning: bool,
    conditional: bool,
) -> tuple[float, Floats, Floats]:
    """The standard Gaussian part of the log-likelihood, and its derivatives by a `Correlation`'s names and by value."""
    (all_targets, all_others, all_squares, positions), (coefficients, first) = pairing, table
    shaping, by_log_square = len(coefficients) - 1 - turning, coefficients[-1]
    decorrelation, by_value = coefficients[0], np.zeros(len(values))
    by_coefficient, segments = np.zeros(decorrelation.shape), np.empty(_RUN, np.uint32)
    places, firsts, seconds, g, inverses = np.empty((5, _RUN))
    across, along, stretched = np.empty((3, _RUN))
    total = by_azimuth = by_ratio = 0.0
    for start in range(0, len(all_squares), _RUN):
        targets, others = all_targets[start : start + _RUN], all_others[start : start + _RUN]
        count, squares = len(targets), all_squares[start : start + _RUN]
        if len(stretch.matrix):
            squares = stretched
            for at in range(count):
                i, j = np.uint32(targets[at]), np.uint32(others[at])
                across[at], along[at] = stretched_lag(stretch, positions, i, j)
                squares[at] = across[at] ** 2 + along[at] ** 2
        for at in range(count):
            segments[at], places[at] = locate(first, len(decorrelation), squares[at])
        for at in range(count):
            g[at] = value_at(decorrelation, segments[at], places[at])
            firsts[at], seconds[at] = values[np.uint32(targets[at])], values[np.uint32(others[at])]
        part, product = _differentiate(firsts[:count], seconds, g, inverses, 1.0 * conditional), 1.0
        for at in range(count):
            by_value[np.uint32(targets[at])] += firsts[at]
            by_value[np.uint32(others[at])] += seconds[at]
            product *= inverses[at]  # one logarithm serves many pairs
            if product > 1e150:
                part, product = part + math.log(product) / 2, 1.0
        total += part + math.log(product) / 2
        for at in range(count if shaping else 0):
            segment, term, place = segments[at], g[at], places[at]
            for power in range(TERMS):
                by_coefficient[segment, power] += term
                term *= place
        for at in range(count if turning else 0):
            weight = g[at] * value_at(by_log_square, segments[at], places[at]) / squares[at]
            derivatives = log_lag_derivatives(
                across[at], along[at], weight, stretch.by_azimuth, stretch.by_ratio
            )
            by_azimuth, by_ratio = by_azimuth + derivatives[0], by_ratio + derivatives[1]
    by_shape = np.zeros(shaping + 2 * turning)
    if turning:
        by_shape[-2], by_shape[-1] = by_azimuth, by_ratio
    for row in range(shaping):
        for segment in range(len(decorrelation)):
            for power in range(TERMS):
                by_shape[row] += coefficients[row + 1, segment, power] * by_coefficient[segment, power]
    return total, by_shape, by_value


@inline
def pair_factors(g: float) -> tuple[float, float, float]:
    """The coefficients of a pair's Gaussian log density.

    With s and d a pair's sum and difference, -2 log density = a s² + b d² + log(g (2 - g)). Gives a, b and c.
    g is the decorrelation, and c is half the derivative of the last term.
    """
    g = max(g, 1e-150)
    half = 0.5 / (g * (2 - g))
    return g * half, (2 - g) * half, 2 * (1 - g) * half


@inline
def pair_score(
    first: float, second: float, a: float, b: float, c: float, conditional: float
) -> tuple[float, float, float]:
    """The log density's derivatives by the two values and by the decorrelation."""
    pull_s, pull_d = (first + second) * a, (first - second) * b
    return -pull_s - pull_d, pull_d - pull_s + conditional * second, pull_d * pull_d - pull_s * pull_s - c


@vector_kernel
def _differentiate(firsts: Floats, seconds: Floats, g: Floats, inverses: Floats, conditional: float) -> float:
    """Replace the two values and the decorrelation by the log density's derivatives by them.

    Gives the sum of the quadratic terms, and leaves 1 / (1 − ρ²) in `inverses`.
    """
    total = 0.0
    for at in range(len(firsts)):
        first, second, (a, b, c) = firsts[at], seconds[at], pair_factors(g[at])
        firsts[at], seconds[at], g[at] = pair_score(first, second, a, b, c, conditional)
        total += (first * firsts[at] + second * seconds[at]) / 2
        inverses[at] = a + b
    return total
