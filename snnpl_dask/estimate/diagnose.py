"""Warnings about an estimate that is the true optimum but should not be taken at face value."""

from collections.abc import Sequence

import numpy as np

from snnpl_dask.errors import EstimateWarning
from snnpl_dask.estimate.objective import State
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.units import with_unit
from snnpl_dask.wording import opt

# Ten neighbours on a grid spread enough for two parameters (0.26) but not for three (0.05 to 0.09).
_LEAST_SPREAD = 0.11
_LEAST_DEPENDENCE = 12  # what the correlation must add to twice the log-likelihood
_NO_SPREAD = 1e-7  # but for rounding


class OnBound(EstimateWarning):
    """A warning that an estimate has collapsed onto an end of its search."""


class NoCorrelation(EstimateWarning):
    """A warning that the likelihood found no spatial correlation. The fit's check may know better."""


NO_CORRELATION = NoCorrelation(
    "The values show almost no spatial correlation, so they cannot identify the scale."
)

# At these ends the model is only a simpler one: no nugget, no anisotropy, no second scale, a logarithm.
_HARMLESS = {"nugget": 0.0, "ratio": 1.0, "tail": 0.0, "lambda": 0.0}
# A model in time or of two variables is a simpler one at either end of these, and may lose a whole term.
_PARTS = (
    "long_",
    "persistent_",
    "level_",
    "time_scale",
    "interaction",
    "secondary_nugget",
    "nugget_correlation",
)


def _lack_spread(
    family: Family, free: Sequence[str], lags: Floats, counts: Floats, least: float
) -> list[str]:
    """The free shape parameters, if the lags are too alike to identify them together; otherwise none.

    k parameters of shape need log lags that no polynomial of lower degree than k - 1 accounts for.
    """
    names = [name for name in free if name in family.shaping]
    degree = len(names) - any(name in family.variances for name in names) - 1
    if degree < 1:
        return []
    weights = counts / counts.sum()
    powers = np.vander(np.log(lags) - weights @ np.log(lags), degree + 1, increasing=True)
    gram = powers.T @ (weights[:, None] * powers)
    explained = gram[-1, :-1] @ np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0]
    return [] if gram[-1, -1] - explained >= least**2 else names


def more_than_lags(family: Family, free: Sequence[str], lags: Floats, counts: Floats) -> list[str]:
    """The parameters that trade off exactly, because they outnumber the distinct lags."""
    if family.anisotropic:  # one distance is a different lag in each direction
        return []
    names = _lack_spread(family, free, lags, counts, _NO_SPREAD)
    variances = [name for name in names if name in family.variances]
    return [name for name in names if variances != [name]]  # a sole variance needs no lag


def lag_warnings(problem: Problem, lags: Floats, counts: Floats) -> list[str]:
    names = _lack_spread(problem.family, problem.free, lags, counts, _LEAST_SPREAD)
    if not names:
        return []
    return [
        EstimateWarning(
            f"The pairs span too few distinct lags to identify {', '.join(names)} together. "
            f"Raise {opt('neighbors')}, or hold one of them with {opt('fix')}."
        )
    ]


def bound_warnings(names: Sequence[str], params: Params) -> list[str]:
    return [
        OnBound(
            f"{name} ended on a bound of its search, at {params[name]:.4g}: the data do not place it inside."
        )
        for name in names
        if params[name] != _HARMLESS.get(name) and not name.startswith(_PARTS)
    ]


def beyond_the_data(practical_range: float, extent: float) -> bool:
    """Whether a range is too long for data of this extent to measure: few pairs lie over half of it apart."""
    return practical_range > extent / 2


def range_warnings(problem: Problem, params: Params, trend: str = "none") -> list[str]:
    # A multiscale covariance is meant to reach across the data, and beyond.
    if "scale" in problem.fixed or problem.family.covariance.multiscale:
        return []
    reach = Field(problem.family, params).practical_range
    extent = problem.metric.extent(problem.data.frame)
    if not beyond_the_data(reach, extent):
        return []
    span = with_unit(f"{float(f'{extent:.3g}'):,.12g}", problem.metric.unit)
    remedy = {
        "none": " If they matter to you, "
        f"take the trend out with {opt('trend', 'linear')} or {opt('trend', 'spline')}."
    }
    remedy["linear"] = f" If they matter to you, take more of the trend out with {opt('trend', 'spline')}."
    return [
        EstimateWarning(
            f"The scale is beyond the data: the practical range is over half of the data's span "
            f"of {span}. Predictions can still be good, but scale and sill mean little.{remedy.get(trend, '')}"
        )
    ]


def state_warnings(problem: Problem, state: State, space: SearchSpace) -> list[str]:
    """Warnings about estimates on a bound, a lack of correlation, and jitter."""
    bounded = space.on_bounds(space.encode(state.params)) if space.names else []
    warnings = bound_warnings(bounded, problem.reported(state.params))
    if "scale" not in problem.fixed and state.dependence < _LEAST_DEPENDENCE:
        warnings.append(NO_CORRELATION)
    if state.jitter:
        warnings.append(
            EstimateWarning(
                f"Some conditioning matrices were numerically singular, so {state.jitter:g} of the local "
                "semivariance was added to every diagonal. The field is very smooth at this spacing, or some "
                "locations nearly coincide."
            )
        )
    return warnings
