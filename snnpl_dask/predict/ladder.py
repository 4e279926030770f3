"""Every system gets an answer: exact where double precision allows, else with the least nugget that is safe.

Only a target alone, with its neighbours in their own order, decides that its system needs a nugget. A group
gives up much sooner, so the decision never depends on which other targets were in the tile.
"""

import numpy as np

from snnpl_dask.errors import RunError
from snnpl_dask.predict.systems import LARGEST_GROUP, Rules, Systems, Work, solve
from snnpl_dask.tiles.jit import Floats

# The table of γ has 13 digits, which leaves a pivot of 1e-11 two. A pivot below 1e-7 magnifies an error in
# the values thousands of times, and a surprise of 100 standard deviations shows that there is one.
TOGETHER = Rules(LARGEST_GROUP, jitter=0.0, least=1e-9, small=1e-5, surprise=10.0)
_ALONE = Rules(1, jitter=0.0, least=1e-11, small=1e-7, surprise=100.0)
_NUGGETS = [Rules(1, 10.0**power, 10.0**power / 2, 10.0**-1.5, 10.0) for power in range(-11, 0)]


def solve_rest(systems: Systems, work: Work, answers: Floats) -> int:
    """Give each row of `answers` that is NaN a mean and a variance. Returns how many needed a nugget."""
    regularised = 0
    for rules in (TOGETHER, _ALONE, *_NUGGETS):
        left = np.flatnonzero(np.isnan(answers[:, 0]))
        if not len(left):
            break
        if rules.jitter:
            regularised = max(regularised, len(left))
        solve(systems, left, rules, work, answers)
    if not np.isfinite(answers).all():
        raise RunError(
            "A kriging system has no solution. Check the model's parameters and the data's values."
        )
    return regularised
