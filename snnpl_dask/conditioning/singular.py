"""The one remedy for a system that is nearly singular: noise on its diagonal, as little as will do.

Every size here is a share of the decorrelation across the neighbourhood, which the table gives to about 1e-13.
Callers differ only in who decides. A prediction decides alone, from its neighbours' values. A likelihood must
stay smooth, so all of its systems decide together. A simulation has no values, so it always adds the least.
"""

from typing import NamedTuple

import numpy as np

SIMULATION_JITTER = 1e-11

LIKELIHOOD_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4)
SINGULAR, ILL_CONDITIONED = 1e-12, 1e-6  # pivots


class Rules(NamedTuple):
    """The thresholds at which a prediction rejects a system as nearly singular, and the jitter that it adds."""

    group: int  # most targets that share a factor
    jitter: float
    least: float  # of a pivot: an observation's variance given the earlier ones
    small: float  # below this, a pivot is also refused if its observation is ...
    surprise: float  # ... this many standard deviations from what the earlier ones predict


LARGEST_GROUP = 64  # one bit of a word for each target

# A pivot of 1e-11 has two digits. A pivot below 1e-7 magnifies an error in the values thousands of times, and a
# surprise of 100 standard deviations suggests that there is one. A group gives up much sooner than a target
# alone, so the decision does not depend on which other targets were in the tile.
TOGETHER = Rules(LARGEST_GROUP, jitter=0.0, least=1e-9, small=1e-5, surprise=10.0)
ALONE = Rules(1, jitter=0.0, least=1e-11, small=1e-7, surprise=100.0)
WHATEVER_THE_VALUES = ALONE._replace(least=2 * ALONE.small)
WITH_JITTER = [
    ALONE._replace(small=0.0),
    *(Rules(1, jitter, jitter / 2, 0.0, 0.0) for jitter in np.logspace(-11, -0.5, 8).tolist()),
]
CLEARLY_BETTER = 10.0  # a difference in deviance
