"""Every target gets an answer: the exact one, unless its system is nearly singular and noise fits it better."""

import numpy as np

from snnpl_dask.conditioning.shared import Answers, Systems, Work, solve
from snnpl_dask.conditioning.singular import ALONE, CLEARLY_BETTER, TOGETHER, WITH_JITTER
from snnpl_dask.errors import RunError
from snnpl_dask.numerics.arrays import Ints


def solve_rest(systems: Systems, work: Work, answers: Answers) -> int:
    """Answer each target that has no answer yet. Returns how many needed jitter."""
    left = answers.unanswered()
    for rules in (TOGETHER, ALONE):
        if len(left):
            solve(systems, left, rules, work, answers)
            left = left[np.isnan(answers.variances[left])]
    regularised = _with_best_jitter(systems, left, work, answers) if len(left) else 0
    if not (np.isfinite(answers.variances).all() and np.isfinite(answers.means).all()):
        raise RunError(
            "A kriging system has no solution. Check the model's parameters and the data's values."
        )
    return regularised


def _with_best_jitter(systems: Systems, rows: Ints, work: Work, answers: Answers) -> int:
    """Try ever more until the likelihood of the neighbours' first column clearly falls, and keep the best."""
    best, regularised = np.full(len(answers.means), np.inf), np.zeros(len(answers.means), np.bool_)
    for rules in WITH_JITTER:
        trial = Answers.empty(systems, answers.products.size > 0, True, answers.weights.size > 0)
        solve(systems, rows, rules, work, trial)
        better = rows[trial.deviances[rows] < best[rows] - CLEARLY_BETTER]
        for kept, tried in zip(answers[:4], trial[:4], strict=True):
            kept[better] = tried[better]
        best[better], regularised[better] = trial.deviances[better], rules.jitter > 0
        rows = rows[~(trial.deviances[rows] >= best[rows] + CLEARLY_BETTER)]
        if not len(rows):
            break
    return int(regularised.sum())
