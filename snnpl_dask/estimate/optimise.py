"""Minimise a smooth function in a box: SciPy's L-BFGS-B to get close, then Newton steps for the last digits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from snnpl_dask.numerics.arrays import Floats

Function = Callable[[Floats], tuple[float, Floats]]  # value and gradient, both of order one

_FINISHED, _CONVERGED = 1e-15, 1e-10  # the fall in value that one more Newton step promises
_NEWTON_STEPS, _SCORING_STEPS = 40, 8
_FLAT = 1e-6  # a gradient at which Newton steps take over


@dataclass(frozen=True, eq=False)
class Minimum:
    point: Floats
    value: float
    converged: bool


def minimise(
    function: Function, start: Floats, low: Floats, high: Floats, guide: Function | None = None
) -> Minimum:
    """`guide` is a cheap likeness of the function. It takes the early steps and lends its curvature."""
    if not len(start):
        return Minimum(start, function(start)[0], True)
    if guide is None:
        # After Fisher scoring, Newton steps alone usually finish, and SciPy takes longer to import than a small fit.
        best = _polish(function, start, curvature(function, start, high), low, high)
        if (
            best.converged
            and _is_flat(function, best.point, low, high)
            and np.abs(best.point - start).max() < 1
        ):
            return best
    best = Minimum(start, np.inf, False)
    for leader in (guide or function, function):
        point = _descend(leader, best.point, low, high)
        best = _polish(function, point, curvature(leader, point, high), low, high)
        if best.converged:
            break
    return best


def approach(
    function: Function, information: Callable[[Floats], Floats], start: Floats, low: Floats, high: Floats
) -> Floats:
    """A few steps of Fisher scoring, each of which goes as far as several of L-BFGS-B."""
    point = start
    for _ in range(_SCORING_STEPS if len(start) else 0):
        (value, gradient), expected = function(point), information(point)
        if not (np.isfinite(expected).all() and np.abs(gradient).max() > _FLAT):
            break
        step = newton_step(point, gradient, expected, low, high)
        step /= max(1.0, np.abs(step).max())
        trials = (np.clip(point + shrink * step, low, high) for shrink in (1, 0.25))
        better = next((trial for trial in trials if function(trial)[0] < value), None)
        if better is None:
            break
        point = better
    return point


def _is_flat(function: Function, point: Floats, low: Floats, high: Floats) -> bool:
    """Whether L-BFGS-B would stop here."""
    return bool(np.abs(np.clip(point - function(point)[1], low, high) - point).max() <= _FLAT)


def _descend(function: Function, start: Floats, low: Floats, high: Floats) -> Floats:
    if _is_flat(function, start, low, high):
        return start
    from scipy.optimize import minimize

    ceiling = function(start)[0] + 1e3

    def tamed(point: Floats) -> tuple[float, Floats]:
        # One wild trial step would otherwise end the line search.
        value, gradient = function(point)
        if value < ceiling and np.isfinite(gradient).all():
            return value, gradient
        return ceiling, np.zeros_like(point)

    options = {"maxiter": 400, "ftol": 1e-13, "gtol": _FLAT, "maxcor": 20, "maxls": 40}
    bounds = np.column_stack([low, high])
    return np.asarray(minimize(tamed, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)


def curvature(function: Function, point: Floats, high: Floats) -> Floats:
    """The Hessian, from differences of the gradient."""
    gradient, steps = function(point)[1], np.where(point + 1e-5 > high, -1e-5, 1e-5)
    rows = np.array([function(point + shift)[1] - gradient for shift in np.diag(steps)]) / steps[:, None]
    return np.nan_to_num(rows + rows.T) / 2


def _polish(function: Function, point: Floats, hessian: Floats, low: Floats, high: Floats) -> Minimum:
    """Projected Newton steps with BFGS updates. They go on after differences in value drown in rounding."""
    value, gradient = function(point)
    promise = np.inf
    for _ in range(_NEWTON_STEPS):
        if not np.isfinite([value, *gradient]).all():
            return Minimum(point, value, False)
        step = newton_step(point, gradient, hessian, low, high)
        promise = float(-gradient @ step) / 2
        if promise < _FINISHED:
            break
        step /= max(1.0, np.abs(step).max())
        for shrink in 0.25 ** np.arange(8 if promise > _CONVERGED else 1):
            trial = np.clip(point + shrink * step, low, high)
            new_value, new_gradient = function(trial)
            if new_value <= value + 1e-13:
                break
        else:
            break
        moved, change = trial - point, new_gradient - gradient
        bent = hessian @ moved
        if moved @ change > 1e-18 and moved @ bent > 0:
            hessian = (
                hessian + np.outer(change, change) / (moved @ change) - np.outer(bent, bent) / (moved @ bent)
            )
        point, value, gradient = trial, new_value, new_gradient
    return Minimum(point, value, bool(promise < _CONVERGED))


def newton_step(point: Floats, gradient: Floats, hessian: Floats, low: Floats, high: Floats) -> Floats:
    """A step downhill that leaves alone the coordinates that press on a bound."""
    free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
    while True:
        step = np.zeros_like(point)
        sizes, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
        step[free] = -axes @ (gradient[free] @ axes / np.maximum(np.abs(sizes), 1e-7))
        blocked = ((point <= low) & (step < 0)) | ((point >= high) & (step > 0))
        if not blocked.any():
            return step
        free &= ~blocked
