"""Maximise any objective, from several starts, on growing samples, and with the least jitter that works."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from snnpl_dask.conditioning.singular import ILL_CONDITIONED, SINGULAR
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.objective import Objective, State
from snnpl_dask.estimate.scoring import CONVERGED, FisherScoring, Maximum
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.model.parameter import Params
from snnpl_dask.wording import opt

# Structure at several scales can be shared out in several ways, so several starts are followed until a
# sample is large enough to choose between their maxima.
_STARTS_FOLLOWED, _DECISIVE = 4, 4_000


def ranked(objective: Objective, starts: Sequence[Params]) -> list[State]:
    """Evaluate some starts and sort them by likelihood, raising the jitter until the best is not singular."""
    while True:
        states = sorted(
            filter(lambda state: state.finite, map(objective, starts)), key=lambda state: -state.loglik
        )
        if (states and states[0].least_pivot > SINGULAR) or not objective.raise_jitter():
            break
    if not states:
        raise InputError(
            f"The likelihood overflows. Check the values given to {opt('fix')} and {opt('start')}."
        )
    return states


def maximise(
    objective: Objective, space: SearchSpace, starts: Sequence[Params], tolerance: float, near: bool = False
) -> Maximum:
    """Search until the Newton decrement is below `tolerance`. Starts that are `near` the maximum need no samples."""
    scoring, n = FisherScoring(space, objective.closed), objective.size
    followed = _STARTS_FOLLOWED if objective.problem.family.covariance.multiscale and not near else 1
    for stage in chain([] if near else objective.samples(), [objective]):
        states = _far_apart(space, ranked(stage, starts), followed)
        # A sample's optimum is about n / size below the true one, so there is no need to get much nearer.
        rough = objective.near_enough * n / stage.size
        if len(states) > 1:
            states = [
                _with_jitter(stage, FisherScoring(space, stage.closed), each, rough).state for each in states
            ]
            states.sort(key=lambda state: -state.loglik)
        maximum = _with_jitter(stage, scoring, states[0], tolerance if stage is objective else rough)
        if stage is not objective:
            others = states[1:] if stage.size < _DECISIVE else []
            starts = [scoring.one_step(maximum.state), *(state.params for state in others)]
    return maximum


def _far_apart(space: SearchSpace, states: list[State], count: int) -> list[State]:
    """Choose up to `count` well separated states to search from.

    The first state, then each time the farthest from those chosen. The likeliest often share a maximum.
    """
    if count == 1:
        return states[:1]
    points = np.array([space.encode(state.params) for state in states])
    distances, chosen = np.linalg.norm(points - points[:, None], axis=-1), [0]
    while len(chosen) < count and (gaps := distances[chosen].min(axis=0)).max() > 0.5:
        chosen.append(int(gaps.argmax()))
    return [states[at] for at in chosen]


def _with_jitter(objective: Objective, scoring: FisherScoring, start: State, tolerance: float) -> Maximum:
    """Maximise from one start, raising the jitter if rounding error spoils the matrices or stalls the search."""
    while True:
        if start.jitter != objective.jitter:
            start = ranked(objective, [start.params])[0]
        maximum = scoring.maximise(objective, start, tolerance)
        start, stalled = maximum.state, maximum.decrement >= max(tolerance, CONVERGED)
        if start.least_pivot > (ILL_CONDITIONED if stalled else SINGULAR) or not objective.raise_jitter():
            return maximum
