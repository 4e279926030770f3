"""The search for the maximum, on the table or on the pairs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from snnpl_dask.estimate.optimise import Function, approach, minimise
from snnpl_dask.estimate.pairwise.condensed import CondensedLikelihood, Profile
from snnpl_dask.estimate.pairwise.raw import RawLikelihood
from snnpl_dask.estimate.pairwise.starts import candidates
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.space import SearchSpace, Units
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import progress

Likelihood = CondensedLikelihood | RawLikelihood

_STARTS_FOLLOWED = 3  # for a covariance with several scales, whose parts can swap roles


@dataclass(frozen=True, eq=False)
class Optimum:
    params: dict[str, float]
    loglik: float
    converged: bool
    on_bounds: list[str]


class _ProfileSearch:
    """The search from one start. The mean, the coefficients and the overall variance have closed forms."""

    def __init__(
        self, problem: Problem, likelihood: CondensedLikelihood, units: Units, start: Params
    ) -> None:
        self._likelihood, self._free, self._rescale = likelihood, problem.free, problem.scalable
        closed = (*problem.centring.linear, *["sill"] * problem.scalable)
        self._space = SearchSpace(
            problem, [name for name in problem.free if name not in closed], units, start
        )
        self._known: dict[tuple[float, ...], Profile] = {}
        self._function = _in_space(self._evaluate, self._space, likelihood, units)
        bounds = (self._space.low, self._space.high)
        self._point = approach(self._function, self._information, self._space.encode(start), *bounds)
        self.value = np.nan_to_num(self._function(self._point)[0], nan=np.inf)

    def _profile(self, params: Params) -> Profile:
        key = tuple(params.values())
        if key not in self._known:
            self._known[key] = self._likelihood.profile(params, self._space.names, self._free, self._rescale)
        return self._known[key]

    def _evaluate(self, params: Params, _: Sequence[str]) -> tuple[float, Floats]:
        profile = self._profile(params)
        return profile.loglik, profile.score

    def _information(self, point: Floats) -> Floats:
        jacobian = self._space.jacobian(point)
        return (
            jacobian.T
            @ self._profile(self._space.decode(point)).information
            @ jacobian
            / self._likelihood.pairs
        )

    def finish(self) -> Optimum:
        found = minimise(self._function, self._point, self._space.low, self._space.high)
        best = self._profile(self._space.decode(found.point))
        return Optimum(best.params, best.loglik, found.converged, self._space.on_bounds(found.point))


def maximise_condensed(
    problem: Problem, likelihood: CondensedLikelihood, units: Units, linear: Params
) -> Optimum:
    shaping = [name for name in problem.free if name not in linear]
    starts = list(candidates(problem, units, shaping, {**linear, **problem.fixed}))
    if len(starts) > 1:
        logliks = [likelihood.profile(start, (), problem.free, problem.scalable).loglik for start in starts]
        followed = _STARTS_FOLLOWED if problem.family.covariance.multiscale else 1
        starts = [starts[at] for at in np.argsort(np.negative(logliks))[:followed]]
    searches = [_ProfileSearch(problem, likelihood, units, start) for start in starts]
    return min(searches, key=lambda search: search.value).finish()


def maximise_raw(
    problem: Problem, likelihood: RawLikelihood, guide: Likelihood | None, units: Units, base: Params
) -> Optimum:
    """Search every free parameter. Those that `base` lacks begin at their best starting values."""
    extra = [name for name in problem.free if name not in base]
    starts = list(candidates(problem, units, extra, base))
    start = (
        starts[0]
        if len(starts) == 1
        else max(starts, key=lambda params: (guide or likelihood).evaluate(params)[0])
    )
    space = SearchSpace(problem, problem.free, units, start)
    function = _in_space(likelihood.evaluate, space, likelihood, units)
    leader = None if guide is None else _in_space(guide.evaluate, space, guide, units)
    found = minimise(function, space.encode(start), space.low, space.high, leader)
    params = space.decode(found.point)
    if "azimuth" in problem.family.parameters:
        # Twice, because a tiny negative angle rounds to 180 the first time.
        params["azimuth"] = params["azimuth"] % 180 % 180
    loglik = -found.value * likelihood.pairs - _offset(likelihood, units)
    return Optimum(params, loglik, found.converged, space.on_bounds(found.point))


def _offset(likelihood: Likelihood, units: Units) -> float:
    """The part of the log-likelihood that only reflects the unit of the values."""
    return likelihood.pairs * float(np.log(units.variance)) * (0.5 if likelihood.conditional else 1.0)


def _in_space(
    evaluate: Callable[[Params, Sequence[str]], tuple[float, Floats]],
    space: SearchSpace,
    likelihood: Likelihood,
    units: Units,
) -> Function:
    """Minus the log-likelihood per pair. Optimisers often ask twice about one point, so answers are kept."""
    known: dict[bytes, tuple[float, Floats]] = {}

    def function(point: Floats) -> tuple[float, Floats]:
        if point.tobytes() not in known:
            progress.report("Optimising", len(known))
            loglik, score = evaluate(space.decode(point), space.names)
            value = -(loglik + _offset(likelihood, units)) / likelihood.pairs
            known[point.tobytes()] = value, -score @ space.jacobian(point) / likelihood.pairs
        return known[point.tobytes()]

    return function
