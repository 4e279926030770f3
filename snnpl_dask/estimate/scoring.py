"""Fisher scoring with a line search, which maximises every likelihood.

Real data never quite follow the model, so the true curvature is not the information. What the last few steps
showed of the difference is added as in BFGS; steps on a sample teach it to those on all the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from snnpl_dask.estimate.objective import State
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.runtime import progress

Function = Callable[[Params], State]

CONVERGED = 0.01  # a Newton decrement at which the estimate is a seventh of a standard error from the maximum

_MOST_STEPS = 100
_MOST_TRIALS = 6
_LONGEST_STEP = 2.0  # in any coordinate of the search space


@dataclass(frozen=True, eq=False)
class Maximum:
    state: State
    decrement: float  # the rise in log-likelihood that one more step should bring


@dataclass(frozen=True, eq=False)
class _Place:
    """A state in the coordinates of the search, for minus the log-likelihood."""

    state: State
    point: Floats
    gradient: Floats
    information: Floats
    # Of the profile likelihood, by the searched coordinates. It has no curved ridge of scale and sill to mislead BFGS.
    profile_gradient: Floats
    profile_information: Floats


@dataclass(eq=False)
class FisherScoring:
    space: SearchSpace
    closed: list[str]  # the parameters that every state has at their best
    # Recent steps, each with the change of gradient that the information did not predict.
    surprises: list[tuple[Floats, Floats]] = field(default_factory=list)

    def maximise(self, objective: Function, start: State, tolerance: float) -> Maximum:
        """Step until the Newton decrement is below the tolerance, or no step raises the likelihood."""
        here, reach = self._place(start), _LONGEST_STEP
        for step in range(_MOST_STEPS):
            progress.report("Optimising", step)
            curvature = self._curvature(here)
            decrement = self._step(here, curvature)[1]
            if decrement < max(tolerance, CONVERGED) or step == _MOST_STEPS - 1:
                decrement = max(decrement, self._step(here, here.information)[1])
            if decrement < tolerance:
                # Beside a narrow ridge the gradient can press on a bound from which the ridge itself leads away.
                if (freed := self._step(here, here.information, pressing=False)[1]) < max(
                    tolerance, CONVERGED
                ):
                    break
                there, _ = self._advance(objective, here, here.information, _LONGEST_STEP, pressing=False)
                if there is None or there.state.loglik - here.state.loglik < 1e-3 * freed:
                    break
                here = there
                continue
            there, reach = self._advance(objective, here, curvature, reach)
            if there is None and self.surprises:
                self.surprises.clear()
                there, reach = self._advance(objective, here, here.information, _LONGEST_STEP)
            if there is None:
                break
            self._learn(here, there)
            here = there
        return Maximum(here.state, decrement)

    def one_step(self, state: State) -> dict[str, float]:
        """The parameters to which the next step would lead."""
        here = self._place(state)
        return self.space.decode(self._within(here.point, self._step(here, self._curvature(here))[0]))

    def _place(self, state: State) -> _Place:
        point = self.space.encode(state.params)
        jacobian = self.space.jacobian(point)
        gradient, information = -state.score @ jacobian, jacobian.T @ state.information @ jacobian
        lift = self._lift(information)
        return _Place(state, point, gradient, information, lift.T @ gradient, lift.T @ information @ lift)

    def _curvature(self, here: _Place) -> Floats:
        kept = np.ix_(self._searched, self._searched)
        information = corrected = here.profile_information
        for moved, surprise in self.surprises:
            change, bent = information @ moved + surprise, corrected @ moved
            if moved @ change > 0.02 * (moved @ bent) > 0:
                corrected = corrected + np.outer(change, change) / (moved @ change)
                corrected -= np.outer(bent, bent) / (moved @ bent)
        curvature = here.information.copy()
        curvature[kept] += corrected - information
        return curvature

    def _learn(self, here: _Place, there: _Place) -> None:
        moved, change = (
            (there.point - here.point)[self._searched],
            there.profile_gradient - here.profile_gradient,
        )
        expected = (here.profile_information + there.profile_information) @ moved / 2
        self.surprises = [*self.surprises, (moved, change - expected)][-len(moved) - 1 :]

    @cached_property
    def _searched(self) -> Mask:
        return np.array([name not in self.closed for name in self.space.names])

    def _lift(self, information: Floats) -> Floats:
        """The derivatives of all the coordinates by the searched ones, with the others kept at their best."""
        searched, lift = self._searched, np.eye(len(information))[:, self._searched]
        rows = information[~searched]
        lift[~searched] = -np.linalg.lstsq(rows[:, ~searched], rows[:, searched])[0]
        return lift

    def _step(
        self, here: _Place, curvature: Floats, reach: float = _LONGEST_STEP, pressing: bool = True
    ) -> tuple[Floats, float]:
        """A damped step and its Newton decrement. Damping shortens it most where the likelihood is flattest.

        A coordinate on a bound stays if the step would cross it, and with `pressing` if the gradient points across.
        """
        damping, solve = 0.0, _newton_step if pressing else _step_from_bounds
        while True:
            damped = curvature + damping * np.eye(len(curvature))
            step = solve(here.point, here.gradient, damped, self.space.low, self.space.high)
            if not np.abs(step).max(initial=0) > reach:
                return step, float(-step @ (here.gradient + curvature @ step / 2))
            damping = 2 * damping or float(abs(here.gradient @ step) / (step @ step)) / 2

    def _within(self, point: Floats, step: Floats) -> Floats:
        """The end of the step, or the first bound on the way. Sliding along that would leave a ridge."""
        low, high = self.space.low, self.space.high
        room = np.where(step > 0, high - point, point - low)[step != 0] / np.abs(step[step != 0])
        return np.clip(point + step * min(1.0, room.min(initial=1.0) * (1 + 1e-9) + 1e-12), low, high)

    def _advance(
        self, objective: Function, here: _Place, curvature: Floats, reach: float, pressing: bool = True
    ) -> tuple[_Place | None, float]:
        """A backtracking line search along one step. It also returns how long the next step may be."""
        step = self._within(here.point, self._step(here, curvature, reach, pressing)[0]) - here.point
        for _ in range(_MOST_TRIALS):
            state = objective(self.space.decode(np.clip(here.point + step, self.space.low, self.space.high)))
            rise, slope = state.loglik - here.state.loglik, -here.gradient @ step
            if state.finite and rise > -1e-14 * abs(state.loglik):
                as_expected = rise > (slope - step @ curvature @ step / 2) / 2
                return self._place(state), min(_LONGEST_STEP, 2 * reach) if as_expected else reach
            # The top of the parabola through both ends.
            step = step * (np.clip(slope / (slope - rise) / 2, 0.1, 0.5) if state.finite else 0.1)
            reach = max(np.abs(step).max(), reach / 4)
        return None, reach


def _step_from_bounds(point: Floats, gradient: Floats, hessian: Floats, low: Floats, high: Floats) -> Floats:
    """Newton's step, holding the coordinates on a bound that it would take across that bound."""
    free, step = np.ones(len(point), np.bool_), np.zeros(len(point))
    while True:
        endless = np.full(free.sum(), np.inf)
        step[free] = _newton_step(point[free], gradient[free], hessian[np.ix_(free, free)], -endless, endless)
        blocked = ((point <= low) & (step < 0)) | ((point >= high) & (step > 0))
        if not blocked.any():
            return step
        free, step = free & ~blocked, np.zeros(len(point))


def _newton_step(point: Floats, gradient: Floats, hessian: Floats, low: Floats, high: Floats) -> Floats:
    """A step downhill that leaves alone the coordinates that press on a bound."""
    free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
    while True:
        step = np.zeros_like(point)
        sizes, axes = np.linalg.eigh(hessian[free][:, free])
        step[free] = -axes @ (gradient[free] @ axes / np.maximum(np.abs(sizes), 1e-7))
        blocked = ((point <= low) & (step < 0)) | ((point >= high) & (step > 0))
        if not blocked.any():
            return step
        free &= ~blocked
