"""Every system gets an answer: the exact one, unless it is nearly singular and a nugget fits its values better.

Only a target alone, with its neighbours in their own order, decides that its system needs a nugget. A group
gives up much sooner, so the decision does not depend on which other targets were in the tile.
"""

import numpy as np

from snnpl_dask.conditioning.shared import LARGEST_GROUP, Rules, Systems, Work, solve
from snnpl_dask.errors import RunError
from snnpl_dask.numerics.arrays import Floats, Ints

# The table of γ has 13 digits, which leaves a pivot of 1e-11 two. A pivot below 1e-7 magnifies an error in
# the values thousands of times, and a surprise of 100 standard deviations suggests that there is one.
_TOGETHER = Rules(LARGEST_GROUP, nugget=0.0, least=1e-9, small=1e-5, surprise=10.0)
_ALONE = Rules(1, nugget=0.0, least=1e-11, small=1e-7, surprise=100.0)
WHATEVER_THE_VALUES = _ALONE._replace(least=2 * _ALONE.small)
_NUGGETS = [
    _ALONE._replace(small=0.0),
    *(Rules(1, nugget, nugget / 2, 0.0, 0.0) for nugget in np.logspace(-11, -0.5, 8).tolist()),
]
_CLEARLY = 10.0  # a difference in deviance


def solve_rest(systems: Systems, work: Work, answers: Floats) -> int:
    """Give each row of `answers` that is NaN a mean and a variance. Returns how many needed a nugget."""
    left = np.flatnonzero(np.isnan(answers[:, 0]))
    for rules in (_TOGETHER, _ALONE):
        if len(left):
            solve(systems, left, rules, work, answers)
            left = left[np.isnan(answers[left, 0])]
    regularised = _climb(systems, left, work, answers) if len(left) else 0
    if not np.isfinite(answers).all():
        raise RunError(
            "A kriging system has no solution. Check the model's parameters and the data's values."
        )
    return regularised


def _climb(systems: Systems, rows: Ints, work: Work, answers: Floats) -> int:
    """Try ever larger nuggets until the neighbours' likelihood clearly falls, and keep the best."""
    best, regularised = np.full(len(answers), np.inf), np.zeros(len(answers), np.bool_)
    for rules in _NUGGETS:
        trial = np.full((len(answers), 3), np.nan)
        solve(systems, rows, rules, work, trial)
        better = rows[trial[rows, 2] < best[rows] - _CLEARLY]
        answers[better], best[better], regularised[better] = (
            trial[better, :2],
            trial[better, 2],
            rules.nugget > 0,
        )
        rows = rows[~(trial[rows, 2] >= best[rows] + _CLEARLY)]
        if not len(rows):
            break
    return int(regularised.sum())
