"""Reuse kriging weights between the targets of a grid that see the same pattern of neighbours."""

from typing import NamedTuple

import numpy as np

from snnpl_dask.conditioning.shared import Answers, Systems, Work, last_weights, solve
from snnpl_dask.conditioning.singular import WHATEVER_THE_VALUES
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import bare_kernel

_FEWEST = 6  # targets for which weights are cheaper than a shared factor


class Chart(NamedTuple):
    """Two coordinates in which a shift keeps every distance: along both on a plane, else along the first."""

    observations: Floats
    targets: Floats
    flat: bool
    rounding: float  # of those coordinates


def solve_repeats(systems: Systems, chart: Chart, work: Work, answers: Answers) -> None:
    """Solve once for each common pattern of neighbours. Each target has all its neighbours, with no noise."""
    rows = answers.unanswered()
    keys = np.empty(len(rows))
    _fingerprint(systems.neighbours, chart, rows, keys)
    order = np.argsort(keys)
    ends = np.append(np.flatnonzero(np.diff(keys[order]) > chart.rounding) + 1, len(rows))
    starts = np.append(0, ends[:-1])
    common = ends - starts >= _FEWEST
    if not common.any():  # as among scattered points, which then never compile the rest
        return
    buffers = np.empty(systems.neighbours.shape[1]), np.empty((systems.neighbours.shape[1], 2))
    _solve_patterns(systems, chart, rows[order], starts[common], ends[common], work, *buffers, answers)


@bare_kernel
def _fingerprint(neighbours: Ints, chart: Chart, rows: Ints, keys: Floats) -> None:
    """Hash each target's offsets to its neighbours. Equal keys are only candidates: `_apply` checks them."""
    k = neighbours.shape[1]
    for i, row in enumerate(rows):
        x, y = chart.targets[row, 0], chart.targets[row, 1]
        across, along = 0.0, 0.0 if chart.flat else y * k
        for rank in range(k):
            observation = np.uint64(neighbours[row, rank])
            weight = (((rank + 1) * (rank + 7) * 40503) & 65535) / 65536
            across += weight * (chart.observations[observation, 0] - x)
            along += weight * (chart.observations[observation, 1] - y)
        keys[i] = (0.618 * across + 0.3819 * along) / k


@bare_kernel
def _solve_patterns(
    systems: Systems,
    chart: Chart,
    rows: Ints,
    starts: Ints,
    ends: Ints,
    work: Work,
    weights: Floats,
    offsets: Floats,
    answers: Answers,
) -> None:
    for pattern in range(len(starts)):
        members = rows[starts[pattern] : ends[pattern]]
        solve(systems, members[:1], WHATEVER_THE_VALUES, work, answers)
        if not np.isnan(answers.variances[members[0]]):
            last_weights(work, weights)
            _apply(systems, chart, members, weights, offsets, answers)


@bare_kernel
def _apply(
    systems: Systems, chart: Chart, members: Ints, weights: Floats, offsets: Floats, answers: Answers
) -> None:
    """Give the first member's weights and variance to each other member whose offsets are the same."""
    first, places, targets, columns = members[0], chart.observations, chart.targets, systems.columns
    for rank in range(len(weights)):
        for axis in range(2):
            offsets[rank, axis] = places[systems.neighbours[first, rank], axis] - targets[first, axis]
    for row in members[1:]:
        x, y, mean = targets[row, 0], targets[row, 1], 0.0
        same = chart.flat or abs(y - targets[first, 1]) <= chart.rounding
        for rank in range(len(weights)):
            observation = np.uint64(systems.neighbours[row, rank])
            same &= abs(places[observation, 0] - x - offsets[rank, 0]) <= chart.rounding
            same &= abs(places[observation, 1] - y - offsets[rank, 1]) <= chart.rounding
            mean += weights[rank] * columns[observation, 0]
        if same:
            answers.means[row, 0], answers.variances[row] = mean, answers.variances[first]
            for side in range(1, columns.shape[1]):
                mean = 0.0
                for rank in range(len(weights)):
                    mean += weights[rank] * columns[np.uint64(systems.neighbours[row, rank]), side]
                answers.means[row, side] = mean
