"""Kriging systems of a standard Gaussian field, solved exactly and together.

Nearby targets have most of their neighbours in common. A group factors those once; each half of the group
then extends that factor by what its own targets have in common, and so on down to single targets.

All is conditioned first on one common neighbour a, the anchor, by a formula in the decorrelation γ = 1 - ρ:

    cov(i, j | a) = γ_ia + γ_ja - γ_ia γ_ja - γ_ij

It keeps its digits when every correlation is close to 1, as under a scale far beyond the data.
"""

from typing import NamedTuple

import numpy as np

from snnpl_dask.model.lookup import locate, value_at
from snnpl_dask.predict.cholesky import PANEL, extend
from snnpl_dask.tiles.jit import Floats, Ints, inline, kernel, vector_kernel

LARGEST_GROUP = 64  # one bit of a word for each target
_VALUES = LARGEST_GROUP  # the slots before this one are targets; those after it are observations
_ANCHOR = _VALUES + 1


class Systems(NamedTuple):
    positions: Floats  # (observations, 3)
    values: Floats
    targets: Floats  # (targets, 3)
    neighbours: Ints  # (targets, k) observations, or -1; the first of a row is never -1
    table: Floats  # the coefficients of a LagTable of γ
    first: int


class Rules(NamedTuple):
    """When to give a system up. Variances are shares of the greatest γ from the anchor to a neighbour."""

    group: int  # most targets that share a factor
    jitter: float  # one more nugget
    least: float  # of a pivot: an observation's variance given the earlier ones
    small: float  # below this, a pivot is also refused if its observation is ...
    surprise: float  # ... this many standard deviations from what the earlier ones predict


class Work(NamedTuple):
    """A slot is a row of the factor: a target, the observed values, or an observation."""

    factor: Floats
    stride: int
    points: Floats  # by slot: position, γ to the anchor, value given the anchor; the anchor's γ is the jitter
    users: Ints  # by slot: a bit for each target that needs it
    sources: Ints  # by slot: its row in `Systems`
    slot_of: Ints  # by observation; 0 for none
    slots: Ints
    rows: Ints
    pivots: Floats
    scratch: Floats


def workspace(systems: Systems) -> Work:
    k = systems.neighbours.shape[1]
    size, stride = _ANCHOR + 5 * k, (k + 2 * PANEL) // PANEL * PANEL
    users, sources, slots, rows = np.zeros((4, size), np.int64)
    slot_of = np.zeros(len(systems.values), np.int32)
    buffers = np.zeros((4, stride)), np.zeros(4 * stride + 16)
    return Work(
        np.zeros(size * stride), stride, np.zeros((size, 5)), users, sources, slot_of, slots, rows, *buffers
    )


@kernel
def solve(systems: Systems, chosen: Ints, rules: Rules, work: Work, answers: Floats) -> None:
    """Write the mean and variance of each chosen target in its row of `answers`, unless it is given up."""
    order, pending = chosen.copy(), [(0, len(chosen))]
    while pending:
        low, high = pending.pop()
        end = gather(systems, order[low:high], work) if high - low <= rules.group else 0
        if end:
            solve_group(systems, high - low, end, rules, work, answers)
        else:
            middle = low + _split(systems.targets, order[low:high])
            pending.append((middle, high))
            pending.append((low, middle))


@kernel
def _split(positions: Floats, members: Ints) -> int:
    """Put first the members below the middle of their longest side, and count them."""
    axis, cut, longest = 0, 0.0, -1.0
    for candidate in range(3):
        least, greatest = np.inf, -np.inf
        for member in members:
            least, greatest = (
                min(least, positions[member, candidate]),
                max(greatest, positions[member, candidate]),
            )
        if greatest - least > longest:
            axis, cut, longest = candidate, (least + greatest) / 2, greatest - least
    count = 0
    for i in range(len(members)):
        if positions[members[i], axis] < cut:
            members[i], members[count] = members[count], members[i]
            count += 1
    return count if 0 < count < len(members) else len(members) // 2


@kernel
def gather(systems: Systems, group: Ints, work: Work) -> int:
    """Give slots to a group and its neighbours, and return their end; or 0 if it has too little in common."""
    users, sources, slot_of, index = work.users, work.sources, work.slot_of, systems.neighbours
    end, everyone, k = _ANCHOR, 0, index.shape[1]
    for member, target in enumerate(group):
        everyone |= 1 << member
        users[member], sources[member] = 1 << member, target
        if end + k > len(users):
            break
        for rank in range(k):
            observation = index[target, rank]
            if observation < 0:
                continue
            if not slot_of[observation]:
                slot_of[observation], sources[end], users[end] = end, observation, 0
                end += 1
            users[slot_of[observation]] |= 1 << member
    users[_VALUES], common, anchor = everyone, 0, _ANCHOR
    for slot in range(end - 1, _ANCHOR - 1, -1):
        slot_of[sources[slot]] = 0
        if users[slot] == everyone:
            common, anchor = common + 1, slot
    if len(group) > 1 and common <= k // 8:
        return 0
    users[anchor], sources[anchor], sources[_ANCHOR] = users[_ANCHOR], sources[_ANCHOR], sources[anchor]
    return end


@kernel
def solve_group(systems: Systems, size: int, end: int, rules: Rules, work: Work, answers: Floats) -> None:
    unit, count = _condition_on_anchor(systems, size, end, rules.jitter, work)
    members = np.arange(size)
    pending = [(0, size, 0, count)]
    while pending:
        # slots[done:count] are those that the parent left; there is a column for each slot before them.
        low, high, done, count = pending.pop()
        common, needed = _select(work.slots[done:count], work.users, members[low:high])
        if common and not _add_columns(systems, done, common, needed, rules, unit, work):
            continue
        if needed - common > high - low + 1:
            middle = low + _split(work.points, members[low:high])
            pending.append((middle, high, done + common, done + needed))
            pending.append((low, middle, done + common, done + needed))
        else:
            for member in members[low:high]:
                _answer(work, member, done + common, answers)


@inline
def _decorrelation(table: Floats, first: int, squared_lag: float) -> float:
    segment, place = locate(first, len(table), squared_lag)
    return value_at(table, segment, place)


@kernel
def _condition_on_anchor(
    systems: Systems, size: int, end: int, jitter: float, work: Work
) -> tuple[float, int]:
    """Fill in `points` and `slots`. Returns the unit of `Rules` and the number of slots."""
    points, table = work.points, systems.table
    anchor, unit, count = work.sources[_ANCHOR], 0.0, 0
    for step in range(end - _ANCHOR - 1 + size):
        observed = _ANCHOR + 1 + step < end
        slot = _ANCHOR + 1 + step if observed else _ANCHOR + 1 + step - end
        source, square = work.sources[slot], 0.0
        for axis in range(3):
            points[slot, axis] = (
                systems.positions[source, axis] if observed else systems.targets[source, axis]
            )
            square += (points[slot, axis] - systems.positions[anchor, axis]) ** 2
        points[slot, 3] = _decorrelation(table, systems.first, square)
        points[slot, 4] = systems.values[source] - systems.values[anchor] if observed else 0.0
        unit = max(unit, points[slot, 3] if observed else 0.0)
        work.slots[count] = slot
        count += 1
    work.slots[count] = _VALUES
    points[_ANCHOR, 3], points[_ANCHOR, 4] = jitter * unit, systems.values[anchor]
    for slot in work.slots[:count]:
        points[slot, 3] += jitter * unit * (1 - points[slot, 3])
        points[slot, 4] += points[slot, 3] * systems.values[anchor]
    return unit, count + 1


@kernel
def _select(slots: Ints, users: Ints, members: Ints) -> tuple[int, int]:
    """Put first the observations that every member needs, then all else that any needs. Count both."""
    everyone, common, needed = 0, 0, 0
    for member in members:
        everyone |= 1 << member
    for i in range(len(slots)):
        slot = slots[i]
        if users[slot] & everyone:
            slots[i], slots[needed] = slots[needed], slot
            if slot > _ANCHOR and users[slot] & everyone == everyone:
                slots[needed], slots[common] = slots[common], slot
                common += 1
            needed += 1
    return common, needed


@vector_kernel
def _add_columns(
    systems: Systems, done: int, common: int, needed: int, rules: Rules, unit: float, work: Work
) -> bool:
    factor, points, pivots, rows, squares = work.factor, work.points, work.pivots, work.rows, work.scratch
    table, first, slots, jitter = systems.table, systems.first, work.slots[done:], points[_ANCHOR, 3]
    for j in range(common):
        for part in range(4):
            pivots[part, j] = points[slots[j], part]
    for i in range(needed):
        slot = slots[i]
        rows[i] = slot * work.stride
        at, width = np.uint64(rows[i] + done), np.uint64(min(i, common))
        x, y, z, own = points[slot, 0], points[slot, 1], points[slot, 2], points[slot, 3]
        if slot == _VALUES:
            for j in range(width):
                factor[at + j] = points[slots[j], 4]
        else:
            for j in range(width):
                squares[j] = (pivots[0, j] - x) ** 2 + (pivots[1, j] - y) ** 2 + (pivots[2, j] - z) ** 2
            for j in range(width):
                between = jitter + (1 - jitter) * _decorrelation(table, first, squares[j])
                factor[at + j] = own + pivots[3, j] * (1 - own) - between
        for j in range(np.uint64(PANEL)):
            factor[at + width + j] = 0.0
        if i < common:
            factor[at + width] = own * (2 - own)
    if not extend(factor, rows[:needed], done, common, work.scratch):
        return False
    for j in range(common):
        pivot, surprise = factor[rows[j] + done + j] ** 2, abs(factor[_VALUES * work.stride + done + j])
        if pivot < rules.least * unit or (pivot < rules.small * unit and surprise > rules.surprise):
            return False
    return True


@vector_kernel
def _answer(work: Work, member: int, columns: int, answers: Floats) -> None:
    factor, own = work.factor, work.points[member, 3]
    row, values = np.uint64(member * work.stride), np.uint64(_VALUES * work.stride)
    mean = explained = 0.0
    for j in range(np.uint64(columns)):
        mean += factor[row + j] * factor[values + j]
        explained += factor[row + j] ** 2
    answers[work.sources[member], 0] = work.points[_ANCHOR, 4] - work.points[member, 4] + mean
    answers[work.sources[member], 1] = own * (2 - own) - explained
