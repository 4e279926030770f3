"""Whether the coordinates along an axis are evenly spaced, but for their rounding."""

from fractions import Fraction

import numpy as np

from snnpl_dask.numerics.arrays import Floats


def even_spacing(values: Floats, longitudes: bool = False) -> tuple[float, float] | None:
    """The first centre and the step, as the simplest numbers that the rounding allows."""
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    single = bool(np.abs(values).max() < 1e38 and (values == values.astype(np.float32)).all())
    if longitudes and np.abs(np.diff(values)).max() > 180 and len(values) > 2:
        values = np.unwrap(values, period=360)
    index = np.arange(len(values))
    centred = index - index.mean()
    step = float(centred @ (values - values[0]) / (centred @ centred))
    if step == 0:
        return None
    tolerance, exact = _rounding(values, abs(step), single)
    simple = float(Fraction(step).limit_denominator(3600))
    ends = float(values[-1] - values[0]) / (len(values) - 1)
    for candidate in (simple, ends if exact else step, step):
        if candidate == 0:
            continue
        residuals = values - candidate * index
        first = float(residuals[0] if exact else residuals.mean())
        for start in (round(2 * first / candidate) * candidate / 2, first):
            if np.abs(residuals - start).max() <= tolerance:
                return start, candidate
    # Double precision that was summed step by step, or printed with a dozen digits.
    return (
        (float(values[0]), ends)
        if np.abs(values - values[0] - ends * index).max() <= 1e-6 * abs(step)
        else None
    )


def _rounding(values: Floats, step: float, single: bool) -> tuple[float, bool]:
    """The error that storage may have left, and whether that is only double precision's."""
    largest = np.abs(values).max()
    double, coarse = 4 * float(np.spacing(largest)), 0.0
    if np.abs(np.diff(values, 2)).max(initial=0) <= double:
        return double, True
    if single:
        coarse = min(2 * float(np.spacing(np.float32(largest))), 0.1 * step)
    for digits in range(2, 9):
        if np.abs(values - values.round(digits)).max() <= max(double, coarse / 2):
            coarse = max(coarse, min(10.0**-digits, 0.01 * step))
            break
    return max(double, coarse), coarse <= double
