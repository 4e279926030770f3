"""Solve every target's system: exactly, or with jitter if it is nearly singular and jitter fits it better."""

from collections.abc import Callable

import numpy as np

from snnpl_dask.conditioning.common import solve_common
from snnpl_dask.conditioning.shared import Answers, Systems, Work, solve
from snnpl_dask.conditioning.singular import ALONE, CLEARLY_BETTER, TOGETHER, WITH_JITTER, Rules
from snnpl_dask.errors import RunError
from snnpl_dask.numerics.arrays import Ints

Solver = Callable[[Systems, Ints, Rules, Answers], None]


def solve_rest(systems: Systems, work: Work, answers: Answers) -> int:
    """Solve for each target that has no answer yet, and return how many needed jitter."""

    def solver(systems: Systems, rows: Ints, rules: Rules, answers: Answers) -> None:
        solve(systems, rows, rules, work, answers)

    return _solve(solver, (TOGETHER, ALONE), systems, answers)


def solve_all_alike(systems: Systems, answers: Answers) -> int:
    """Solve for targets that all have the same neighbours, and return how many needed jitter."""
    return _solve(solve_common, (ALONE,), systems, answers)


def _solve(solver: Solver, exact: tuple[Rules, ...], systems: Systems, answers: Answers) -> int:
    left = answers.unanswered()
    for rules in exact:
        if len(left):
            solver(systems, left, rules, answers)
            left = left[np.isnan(answers.variances[left])]
    regularised = _with_best_jitter(solver, systems, left, answers) if len(left) else 0
    if not (np.isfinite(answers.variances).all() and np.isfinite(answers.means).all()):
        raise RunError(
            "A kriging system has no solution. Check the model's parameters and the data's values."
        )
    return regularised


def _with_best_jitter(solver: Solver, systems: Systems, rows: Ints, answers: Answers) -> int:
    """Raise the jitter until the likelihood of the neighbours' first column clearly falls, and keep the best."""
    best, regularised = np.full(len(answers.means), np.inf), np.zeros(len(answers.means), np.bool_)
    for rules in WITH_JITTER:
        trial = Answers.empty(systems, answers.products.size > 0, True, answers.weights.size > 0)
        solver(systems, rows, rules, trial)
        better = rows[trial.deviances[rows] < best[rows] - CLEARLY_BETTER]
        for kept, tried in zip(answers[:4], trial[:4], strict=True):
            kept[better] = tried[better]
        best[better], regularised[better] = trial.deviances[better], rules.jitter > 0
        rows = rows[~(trial.deviances[rows] >= best[rows] + CLEARLY_BETTER)]
        if not len(rows):
            break
    return int(regularised.sum())
