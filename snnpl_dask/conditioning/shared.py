"""Kriging systems of a standard Gaussian field, solved exactly and together.

Nearby targets have most of their neighbours in common. A group factors those once; each half of the group
then extends that factor by what its own targets have in common, and so on down to single targets.
"""

import math
from typing import NamedTuple

import numpy as np

from snnpl_dask.conditioning.covariance import Table, decorrelation, fill_row
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import bare_kernel
from snnpl_dask.numerics.shared_cholesky import extend
from snnpl_dask.numerics.simd import VECTOR_SIZE

LARGEST_GROUP = 64  # one bit of a word for each target
VALUES = LARGEST_GROUP  # the slots before this one are targets; those after it are observations
ANCHOR = VALUES + 1


class Systems(NamedTuple):
    positions: Floats  # (observations, 3)
    values: Floats
    targets: Floats  # (targets, 3)
    neighbours: Ints  # (targets, k) observations, or -1
    table: Table


class Rules(NamedTuple):
    """When to give a system up. Variances are shares of the greatest γ from the anchor to a neighbour."""

    group: int  # most targets that share a factor
    nugget: float  # one more
    least: float  # of a pivot: an observation's variance given the earlier ones
    small: float  # below this, a pivot is also refused if its observation is ...
    surprise: float  # ... this many standard deviations from what the earlier ones predict


class Work(NamedTuple):
    """A slot is a row of the factor: a target, the observed values, or an observation."""

    factor: Floats
    stride: int
    points: Floats  # by slot: position, γ to the anchor, and value less what the anchor predicts
    users: Ints  # by slot: a bit for each target that needs it
    sources: Ints  # by slot: its row in `Systems`
    slot_of: Ints  # by observation; 0 for none
    slots: Ints  # those of the factor's columns come first
    rows: Ints
    members: Ints
    ranges: Ints  # a stack of groups
    branches: Ints  # a stack of parts of one group
    columns: Floats
    scratch: Floats
    scratch_bits: Ints


def workspace(systems: Systems) -> Work:
    n, k = systems.neighbours.shape
    size, stride = ANCHOR + 5 * k, (k // VECTOR_SIZE + 2) * VECTOR_SIZE
    users, sources, slots, rows, members = np.zeros((5, size), np.int64)
    scratch = _aligned_zeros(VECTOR_SIZE * (stride + VECTOR_SIZE))
    return Work(
        factor=_aligned_zeros(size * stride),
        stride=stride,
        points=np.zeros((size, 5)),
        users=users,
        sources=sources,
        slot_of=np.zeros(len(systems.values), np.int32),
        slots=slots,
        rows=rows,
        members=members,
        ranges=np.empty((n + 1, 2), np.int64),
        branches=np.empty((LARGEST_GROUP + 1, 4), np.int64),
        columns=_aligned_zeros(4 * stride).reshape(4, stride),
        scratch=scratch,
        scratch_bits=scratch.view(np.int64),
    )


def _aligned_zeros(count: int) -> Floats:
    """A vector that straddles two cache lines takes two loads."""
    spare = np.zeros(count + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:count]


@bare_kernel
def solve(systems: Systems, chosen: Ints, rules: Rules, work: Work, answers: Floats) -> None:
    """Write the mean and variance of each chosen target in its row of `answers`, unless it is given up.

    A third column gets the deviance of its neighbours given the anchor, at their best sill. `chosen` is shuffled.
    """
    stack, waiting = work.ranges, 1
    stack[0, 0], stack[0, 1] = 0, len(chosen)
    while waiting:
        waiting -= 1
        low, high = stack[waiting, 0], stack[waiting, 1]
        end = _gather(systems, chosen[low:high], work) if high - low <= rules.group else 0
        if end:
            _solve_group(systems, high - low, end, rules, work, answers)
        else:
            middle = low + _split(systems.targets, chosen[low:high])
            stack[waiting, 0], stack[waiting + 1, 0], stack[waiting + 1, 1] = middle, low, middle
            waiting += 2


@bare_kernel
def _split(positions: Floats, members: Ints) -> int:
    """Put first the members below the middle of their longest side, and count them."""
    axis, cut, longest = 0, 0.0, -1.0
    for candidate in range(3):
        least, greatest = np.inf, -np.inf
        for member in members:
            along = positions[member, candidate]
            least, greatest = min(least, along), max(greatest, along)
        if greatest - least > longest:
            axis, cut, longest = candidate, (least + greatest) / 2, greatest - least
    count = 0
    for i in range(len(members)):
        if positions[members[i], axis] < cut:
            members[i], members[count] = members[count], members[i]
            count += 1
    return count if 0 < count < len(members) else len(members) // 2


@bare_kernel
def _gather(systems: Systems, group: Ints, work: Work) -> int:
    """Give slots to a group and its neighbours, and return their end; or 0 if it has too little in common."""
    users, sources, slot_of, neighbours = work.users, work.sources, work.slot_of, systems.neighbours
    end, everyone, k = ANCHOR, 0, neighbours.shape[1]
    for member, target in enumerate(group):
        everyone |= 1 << member
        users[member], sources[member] = 1 << member, target
        if end + k > len(users):
            break
        for rank in range(k):
            if neighbours[target, rank] >= 0:
                observation = np.uint64(neighbours[target, rank])
                if not slot_of[observation]:
                    slot_of[observation], sources[end], users[end] = end, neighbours[target, rank], 0
                    end += 1
                users[np.uint64(slot_of[observation])] |= 1 << member
    users[VALUES], common, anchor = everyone, 0, ANCHOR
    for slot in range(end - 1, ANCHOR - 1, -1):
        slot_of[sources[slot]] = 0
        if users[slot] == everyone:
            common, anchor = common + 1, slot
    if len(group) > 1 and common <= k // 8:
        return 0
    users[anchor], sources[anchor], sources[ANCHOR] = users[ANCHOR], sources[ANCHOR], sources[anchor]
    return end


@bare_kernel
def _solve_group(systems: Systems, size: int, end: int, rules: Rules, work: Work, answers: Floats) -> None:
    unit, count = _condition_on_anchor(systems, size, end, rules.nugget, work)
    members, stack, waiting = work.members, work.branches, 1
    for member in range(size):
        members[member] = member
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, size, 0, count
    while waiting:
        waiting -= 1
        # slots[done:count] are those that the parent left; each slot before them has its column.
        low, high, done, count = stack[waiting, 0], stack[waiting, 1], stack[waiting, 2], stack[waiting, 3]
        common, needed = _select(work.slots[done:count], work.users, members[low:high])
        if common and not _add_columns(systems.table, done, common, needed, rules, unit, work):
            continue
        if needed - common == high - low + 1:  # only the targets and the values are left
            for member in members[low:high]:
                _answer(work, member, done + common, answers)
            continue
        middle = low + _split(work.points, members[low:high])
        for start, stop in ((middle, high), (low, middle)):
            stack[waiting, 0], stack[waiting, 1] = start, stop
            stack[waiting, 2], stack[waiting, 3] = done + common, done + needed
            waiting += 1


@bare_kernel
def _condition_on_anchor(
    systems: Systems, size: int, end: int, nugget: float, work: Work
) -> tuple[float, int]:
    """Fill in `points` and `slots`. Returns the unit of `Rules` and the number of slots."""
    points, anchor, unit = work.points, work.sources[ANCHOR], 0.0
    observed = end - ANCHOR - 1
    for i in range(observed + size):
        slot = work.slots[i] = ANCHOR + 1 + i if i < observed else i - observed
        positions, source, square = (
            systems.positions if i < observed else systems.targets,
            work.sources[slot],
            0.0,
        )
        for axis in range(3):
            points[slot, axis] = positions[source, axis]
            square += (positions[source, axis] - systems.positions[anchor, axis]) ** 2
        points[slot, 3] = decorrelation(systems.table, square)
        points[slot, 4] = systems.values[source] - systems.values[anchor] if i < observed else 0.0
        unit = max(unit, points[slot, 3] if i < observed else 0.0)
    points[ANCHOR, 4], work.slots[observed + size] = systems.values[anchor], VALUES
    for slot in work.slots[: observed + size]:
        points[slot, 3] += nugget * unit * (1 - points[slot, 3])
        points[slot, 4] += points[slot, 3] * systems.values[anchor]
    return unit, observed + size + 1


@bare_kernel
def _select(slots: Ints, users: Ints, members: Ints) -> tuple[int, int]:
    """Put first the observations that every member needs, then all else that any needs. Count both."""
    everyone, common, needed = 0, np.uint64(0), np.uint64(0)
    for member in members:
        everyone |= 1 << member
    for i in range(len(slots)):
        slot = slots[i]
        slots[i], slots[needed] = slots[needed], slot
        needed += np.uint64(users[np.uint64(slot)] & everyone != 0)
    for i in range(needed):
        slot = slots[i]
        slots[i], slots[common] = slots[common], slot
        common += np.uint64((slot > ANCHOR) & (users[np.uint64(slot)] & everyone == everyone))
    return np.int64(common), np.int64(needed)  # type: ignore[return-value]


@bare_kernel
def _add_columns(
    table: Table, done: int, common: int, needed: int, rules: Rules, unit: float, work: Work
) -> bool:
    factor, points, columns, rows, slots = (
        work.factor,
        work.points,
        work.columns,
        work.rows,
        work.slots[done:],
    )
    for j in range(common):
        for part in range(4):
            columns[part, j] = points[slots[j], part]
    for i in range(needed):
        rows[i] = slots[i] * work.stride
        row, point = factor[rows[i] + done :], points[slots[i]]
        if slots[i] == VALUES:
            for j in range(common):
                row[j] = points[slots[j], 4]
        else:
            width = min(i + 1, common)
            fill_row(row, width, point, columns, table, rules.nugget * unit, work.scratch, work.scratch_bits)
        if i < common:
            row[i] = point[3] * (2 - point[3])
    if not extend(factor, rows[:needed], done, common, work.scratch):
        return False
    for j in range(common):
        pivot, surprise = factor[rows[j] + done + j] ** 2, abs(factor[VALUES * work.stride + done + j])
        if pivot < rules.least * unit or (pivot < rules.small * unit and surprise > rules.surprise):
            return False
    return True


@bare_kernel
def _answer(work: Work, member: int, columns: int, answers: Floats) -> None:
    row, values, own = (
        work.factor[member * work.stride :],
        work.factor[VALUES * work.stride :],
        work.points[member, 3],
    )
    mean = explained = 0.0
    for j in range(columns):
        mean += row[j] * values[j]
        explained += row[j] ** 2
    answers[work.sources[member], 0] = work.points[ANCHOR, 4] - work.points[member, 4] + mean
    answers[work.sources[member], 1] = own * (2 - own) - explained
    if answers.shape[1] > 2:
        squares, logs = 1e-300, 0.0
        for j in range(columns):
            squares += values[j] ** 2
            logs += math.log(work.factor[work.slots[j] * work.stride + j])
        answers[work.sources[member], 2] = columns * math.log(squares) + 2 * logs


@bare_kernel
def last_weights(work: Work, weights: Floats) -> None:
    """The weight of each neighbour, in their own order, of the one target that was solved last."""
    count, later = len(weights) - 1, weights[1:]
    for j in range(count):
        later[j] = work.factor[j]
    weights[0] = 1 - work.points[0, 3]
    for j in range(count - 1, -1, -1):
        row = work.factor[(ANCHOR + 1 + j) * work.stride :]
        weight = later[j] = later[j] / row[j]
        for i in range(j):
            later[i] -= weight * row[i]
        weights[0] -= weight * (1 - work.points[ANCHOR + 1 + j, 3])
