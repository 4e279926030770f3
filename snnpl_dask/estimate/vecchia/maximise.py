"""The way to the maximum: on growing samples, then on every conditional, with as little jitter as will do."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from snnpl_dask.conditioning.singular import ILL_CONDITIONED, LIKELIHOOD_JITTERS, SINGULAR
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.gaussian import evaluate_gaussian, profiled
from snnpl_dask.estimate.vecchia.scoring import CONVERGED, FisherScoring, Maximum
from snnpl_dask.estimate.vecchia.state import State
from snnpl_dask.estimate.vecchia.transformed import evaluate_transformed
from snnpl_dask.model.parameter import Params

FIRST_SAMPLE = 1_000
_GROWTH = 16  # of each sample over the last
# Structure at several scales can be shared out in several ways, so several starts are followed until a
# sample is large enough to choose between their maxima.
_STARTS_FOLLOWED, _DECISIVE = 4, 4_000


@dataclass(eq=False)
class Likelihood:
    """The jitter only ever rises, and for all matrices at once, so the function is smooth between rises."""

    problem: Problem
    jitter: float = 0.0
    passes: int = 0  # over all of the conditionals

    def __call__(self, conditionals: Conditionals, params: Params) -> State:
        self.passes += conditionals.share == 1
        evaluate = evaluate_gaussian if self.problem.family.gaussian else evaluate_transformed
        return evaluate(self.problem, conditionals, params, self.jitter)

    def ranked(self, conditionals: Conditionals, starts: Sequence[Params]) -> list[State]:
        """The states at some starts, the most likely first, with as much jitter as that one needs."""
        while True:
            states = [state for params in starts if (state := self(conditionals, params)).finite]
            states.sort(key=lambda state: -state.loglik)
            if (states and states[0].least_pivot > SINGULAR) or not self.raise_jitter():
                break
        if not states:
            raise InputError("Vecchia's likelihood overflows. Check the values given to --fix and --start.")
        return states

    def raise_jitter(self) -> bool:
        higher = [jitter for jitter in LIKELIHOOD_JITTERS if jitter > self.jitter]
        self.jitter = min(higher, default=self.jitter)
        return bool(higher)


def maximise(
    likelihood: Likelihood,
    conditionals: Conditionals,
    space: SearchSpace,
    starts: Sequence[Params],
    tolerance: float,
    near: bool = False,
) -> Maximum:
    """`tolerance` is the promise at which the search on all the conditionals ends. A `near` start needs no samples."""
    problem, n = likelihood.problem, conditionals.separate
    closed = profiled(problem) if problem.family.gaussian else []
    scoring, followed = (
        FisherScoring(space, closed),
        _STARTS_FOLLOWED if problem.family.covariance.multiscale else 1,
    )
    for size in [n] if near else _sample_sizes(n):
        sample = conditionals.sample(size) if size < n else conditionals
        states = _far_apart(space, likelihood.ranked(sample, starts), followed)
        # A sample's optimum is about n / size below the true one, so there is no need to get much nearer.
        rough = 0.2 * n / size
        if len(states) > 1:
            states = [
                _maximise_with_jitter(likelihood, sample, FisherScoring(space, closed), each, rough).state
                for each in states
            ]
            states.sort(key=lambda state: -state.loglik)
        maximum = _maximise_with_jitter(
            likelihood, sample, scoring, states[0], rough if size < n else tolerance
        )
        starts = [
            scoring.one_step(maximum.state),
            *(state.params for state in states[1:] if size < _DECISIVE),
        ]
    return maximum


def _far_apart(space: SearchSpace, states: list[State], count: int) -> list[State]:
    """The first state, then each time the farthest from those chosen. The likeliest often share a maximum."""
    points = np.array([space.encode(state.params) for state in states])
    distances, chosen = np.linalg.norm(points - points[:, None], axis=-1), [0]
    while len(chosen) < count and (gaps := distances[chosen].min(axis=0)).max() > 0.5:
        chosen.append(int(gaps.argmax()))
    return [states[at] for at in chosen]


def _sample_sizes(n: int) -> list[int]:
    sizes = [n]
    while sizes[0] >= 4 * FIRST_SAMPLE:
        sizes.insert(0, max(FIRST_SAMPLE, sizes[0] // _GROWTH))
    return sizes


def _maximise_with_jitter(
    likelihood: Likelihood, conditionals: Conditionals, scoring: FisherScoring, start: State, tolerance: float
) -> Maximum:
    """Where rounding error spoils the matrices or stalls the search, go on with more jitter."""
    while True:
        if start.jitter != likelihood.jitter:
            start = likelihood.ranked(conditionals, [start.params])[0]
        maximum = scoring.maximise(partial(likelihood, conditionals), start, tolerance)
        start, stalled = maximum.state, maximum.promise >= max(tolerance, CONVERGED)
        if start.least_pivot > (ILL_CONDITIONED if stalled else SINGULAR) or not likelihood.raise_jitter():
            return maximum
