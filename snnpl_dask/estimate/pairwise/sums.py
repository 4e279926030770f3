"""The bivariate Gaussian density and its derivatives, summed over pairs.

Pairs go through in short runs, one simple loop for each step, so that the arithmetic vectorises.
"""

import math

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel, vector_kernel
from snnpl_dask.numerics.lookup import TERMS, locate, log_slope_at, value_at

_RUN = 256


@kernel
def sum_pairs(
    values: Floats,
    pairing: tuple[Ints, Ints, Floats, Floats],
    table: tuple[Floats, int],
    stretch: Floats,
    conditional: bool,
) -> tuple[float, Floats, tuple[float, float], Floats]:
    """The standard Gaussian part of the log-likelihood, and its derivatives.

    Those are by each further row of the table, by across² and across · along of the stretched lags, and by
    each value.
    """
    (all_targets, all_others, all_squares, positions), (coefficients, first) = pairing, table
    decorrelation, by_value = coefficients[0], np.zeros(len(values))
    by_coefficient, segments = np.zeros(decorrelation.shape), np.empty(_RUN, np.uint32)
    places, firsts, seconds, g, inverses = np.empty((5, _RUN))
    across, along, stretched = np.empty((3, _RUN))
    total = by_across = by_mixed = 0.0
    for start in range(0, len(all_squares), _RUN):
        targets, others = all_targets[start : start + _RUN], all_others[start : start + _RUN]
        count, squares = len(targets), all_squares[start : start + _RUN]
        if len(stretch):
            squares = stretched
            for at in range(count):
                i, j = np.uint32(targets[at]), np.uint32(others[at])
                east, north = positions[i, 0] - positions[j, 0], positions[i, 1] - positions[j, 1]
                across[at] = stretch[0, 0] * east + stretch[0, 1] * north
                along[at] = stretch[1, 0] * east + stretch[1, 1] * north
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
        for at in range(count if len(coefficients) > 1 else 0):
            segment, term, place = segments[at], g[at], places[at]
            for power in range(TERMS):
                by_coefficient[segment, power] += term
                term *= place
        for at in range(count if len(stretch) else 0):
            weight = g[at] * log_slope_at(decorrelation, segments[at], places[at]) / squares[at]
            by_across += weight * across[at] * across[at]
            by_mixed += weight * across[at] * along[at]
    by_shape = np.zeros(len(coefficients) - 1)
    for row in range(len(by_shape)):
        for segment in range(len(decorrelation)):
            for power in range(TERMS):
                by_shape[row] += coefficients[row + 1, segment, power] * by_coefficient[segment, power]
    return total, by_shape, (by_across, by_mixed), by_value


@vector_kernel
def _differentiate(firsts: Floats, seconds: Floats, g: Floats, inverses: Floats, conditional: float) -> float:
    """Replace the two values and the decorrelation by the log density's derivatives by them.

    Gives the sum of the quadratic terms, and leaves 1 / (1 − ρ²) in `inverses`.
    """
    total = 0.0
    for at in range(len(firsts)):
        first, second, gap = firsts[at], seconds[at], max(g[at], 1e-150)
        inverse = 1 / (gap * (2 - gap))
        s, d = first + second, first - second
        pull_s, pull_d = s * gap * inverse / 2, d * (2 - gap) * inverse / 2
        total += (conditional * second * second - s * pull_s - d * pull_d) / 2
        firsts[at], seconds[at] = -pull_s - pull_d, pull_d - pull_s + conditional * second
        g[at], inverses[at] = pull_d * pull_d - pull_s * pull_s - (1 - gap) * inverse, inverse
    return total
