"""Solve overlapping neighbourhoods exactly, sharing the factorisation of their common neighbours.

Nearby targets have most of their neighbours in common. A group factors those once; each half of the group
then extends that factor by what its own targets have in common, and so on down to single targets.
"""

import math
from typing import NamedTuple

import numpy as np

from snnpl_dask.conditioning.covariance import anchor_loss, given_anchor, weakened
from snnpl_dask.conditioning.singular import LARGEST_GROUP, Rules
from snnpl_dask.conditioning.terms import TermWork, look_up_terms
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import bare_kernel, fused_kernel
from snnpl_dask.numerics.lookup import LagTable, locate, look_up, value_at
from snnpl_dask.numerics.shared_cholesky import extend
from snnpl_dask.numerics.simd import VECTOR_SIZE, load, read, splat, store, write

SIDES = LARGEST_GROUP  # slots before this one are targets; then come the right-hand sides, the anchor and the rest


class Systems(NamedTuple):
    positions: Floats  # (observations, 3)
    columns: Floats  # (observations, width): the right-hand sides. The first holds the values.
    noise: Floats  # (observations,), or empty
    targets: Floats  # (targets, 3)
    neighbours: Ints  # (targets, k) observations, or -1
    table: LagTable  # of the decorrelation alone
    terms: TermWork | None = None  # it takes the place of `table`, and positions then end with their keys


class Answers(NamedTuple):
    """The results of the solvers.

    By target. With C its neighbours' covariance, c theirs with the target, and B their right-hand sides:
    """

    means: Floats  # c' C⁻¹ B
    variances: Floats  # 1 - c' C⁻¹ c; NaN until there is an answer
    products: Floats  # B' C⁻¹ B, if wanted
    weights: Floats  # C⁻¹ c and then C⁻¹ B without its first column, by neighbour, if wanted
    deviances: Floats  # of the first column given the anchor, at its best sill, if wanted

    @classmethod
    def empty(
        cls, systems: Systems, products: bool = False, deviances: bool = False, weights: bool = False
    ) -> "Answers":
        (n, k), width = systems.neighbours.shape, systems.columns.shape[1]
        shapes = (n, width), n, (n, width * products, width), (n, width * weights, k), n * deviances
        return cls(*(np.full(shape, np.nan) for shape in shapes))

    def unanswered(self) -> Ints:
        return np.flatnonzero(np.isnan(self.variances))


class Work(NamedTuple):
    """One thread's work arrays. A slot is a row of the factor: a target, a right-hand side, or an observation."""

    factor: Floats
    stride: int
    anchor: int  # its slot
    points: Floats  # by slot: position, γ to the anchor, noise and key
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


def workspace(systems: Systems) -> Work:
    (n, k), anchor = systems.neighbours.shape, SIDES + systems.columns.shape[1]
    size, stride = anchor + 5 * k, (k // VECTOR_SIZE + 2) * VECTOR_SIZE
    users, sources, slots, rows, members = np.zeros((5, size), np.int64)
    return Work(
        factor=_aligned_zeros(size * stride),
        stride=stride,
        anchor=anchor,
        points=np.zeros((size, 6)),
        users=users,
        sources=sources,
        slot_of=np.zeros(len(systems.positions), np.int32),
        slots=slots,
        rows=rows,
        members=members,
        ranges=np.empty((n + 1, 2), np.int64),
        branches=np.empty((LARGEST_GROUP + 1, 4), np.int64),
        columns=_aligned_zeros(5 * stride).reshape(5, stride),
        scratch=_aligned_zeros(VECTOR_SIZE * (stride + VECTOR_SIZE)),
    )


def _aligned_zeros(count: int) -> Floats:
    """Zeros that start on a cache line, because a vector that straddles two lines takes two loads."""
    spare = np.zeros(count + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:count]


@bare_kernel
def solve(systems: Systems, chosen: Ints, rules: Rules, work: Work, answers: Answers) -> None:
    """Solve for each chosen target, unless the rules reject its system. `chosen` is reordered in place."""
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
    end, everyone, k = work.anchor, 0, neighbours.shape[1]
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
    first, common, anchor = work.anchor, 0, work.anchor
    for slot in range(SIDES, first):
        users[slot] = everyone
    for slot in range(end - 1, first - 1, -1):
        slot_of[sources[slot]] = 0
        if users[slot] == everyone:
            common, anchor = common + 1, slot
    if len(group) > 1 and common <= k // 8:
        return 0
    users[anchor], sources[anchor], sources[first] = users[first], sources[first], sources[anchor]
    return end


@bare_kernel
def _solve_group(systems: Systems, size: int, end: int, rules: Rules, work: Work, answers: Answers) -> None:
    unit, count = _condition_on_anchor(systems, size, end, rules.jitter, work)
    members, stack, waiting = work.members, work.branches, 1
    for member in range(size):
        members[member] = member
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, size, 0, count
    while waiting:
        waiting -= 1
        # slots[done:count] are those that the parent left; each slot before them has its column.
        low, high, done, count = stack[waiting, 0], stack[waiting, 1], stack[waiting, 2], stack[waiting, 3]
        common, needed = _select(work.slots[done:count], work.users, members[low:high], work.anchor)
        if common and not _add_columns(systems, done, common, needed, rules, unit, work):
            continue
        if needed - common == high - low + work.anchor - SIDES:  # no observation is left
            for member in members[low:high]:
                _answer(systems, work, member, done + common, answers)
            continue
        middle = low + _split(work.points, members[low:high])
        for start, stop in ((middle, high), (low, middle)):
            stack[waiting, 0], stack[waiting, 1] = start, stop
            stack[waiting, 2], stack[waiting, 3] = done + common, done + needed
            waiting += 1


@bare_kernel
def _condition_on_anchor(
    systems: Systems, size: int, end: int, jitter: float, work: Work
) -> tuple[float, int]:
    """Fill in `points` and `slots`. Gives the greatest γ to a neighbour, and the number of slots."""
    points, anchor, unit, table = work.points, work.sources[work.anchor], 0.0, systems.table
    observed = end - work.anchor - 1
    for i in range(observed + size):
        slot = work.slots[i] = work.anchor + 1 + i if i < observed else i - observed
        positions, source = systems.positions if i < observed else systems.targets, work.sources[slot]
        square = 0.0
        for axis in range(3):
            points[slot, axis] = positions[source, axis]
            square += (positions[source, axis] - systems.positions[anchor, axis]) ** 2
        points[slot, 5] = key = positions[source, -1]
        points[slot, 3] = _decorrelation(table, systems.terms, square, key, systems.positions[anchor, -1])
        points[slot, 4] = systems.noise[source] if i < observed and len(systems.noise) else 0.0
        unit = max(unit, points[slot, 3] if i < observed else 0.0)
    added = jitter * unit / (1 - jitter * unit)  # the target has it too, and the total stays 1
    loss = anchor_loss(added + (systems.noise[anchor] if len(systems.noise) else 0.0))
    points[work.anchor, 3], points[work.anchor, 4] = loss, added
    for slot in work.slots[: observed + size]:
        points[slot, 3] = weakened(points[slot, 3], 1 - points[slot, 3], loss)
        points[slot, 4] += added
    for side in range(work.anchor - SIDES):
        work.slots[observed + size + side] = SIDES + side
    return unit, observed + size + work.anchor - SIDES


@fused_kernel
def _decorrelation(table: LagTable, terms: TermWork | None, square: float, key: float, other: float) -> float:
    if terms is None:
        segment, place = locate(table.first, table.coefficients.shape[1], square)
        return value_at(table.coefficients[0], segment, place)
    store(terms.squares, 0, splat(square))
    store(terms.keys, 0, splat((key + terms.table.sign * other) ** 2))
    look_up_terms(terms, np.int64(1), terms.squares)
    return terms.squares[0]


@bare_kernel
def _select(slots: Ints, users: Ints, members: Ints, anchor: int) -> tuple[int, int]:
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
        common += np.uint64((slot > anchor) & (users[np.uint64(slot)] & everyone == everyone))
    return np.int64(common), np.int64(needed)  # type: ignore[return-value]


@bare_kernel
def _add_columns(
    systems: Systems, done: int, common: int, needed: int, rules: Rules, unit: float, work: Work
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
        columns[4, j] = points[slots[j], 5]
    for i in range(needed):
        rows[i] = slots[i] * work.stride
        row, point = factor[rows[i] + done :], points[slots[i]]
        if SIDES <= slots[i] < work.anchor:
            value = _at_anchor(systems, work, slots[i] - SIDES)
            for j in range(common):
                row[j] = (
                    systems.columns[work.sources[slots[j]], slots[i] - SIDES] - value + value * columns[3, j]
                )
        else:
            _fill_row(row, min(i + 1, common), point, columns, systems.table, systems.terms, work.scratch)
        if i < common:
            row[i] = given_anchor(point[3], 1 - point[3], point[3], -point[4])
    if not extend(factor, rows[:needed], done, common, work.scratch):
        return False
    for j in range(common):
        pivot, surprise = factor[rows[j] + done + j] ** 2, abs(factor[SIDES * work.stride + done + j])
        if pivot < rules.least * unit or (pivot < rules.small * unit and surprise > rules.surprise):
            return False
    return True


@fused_kernel
def _at_anchor(systems: Systems, work: Work, side: int) -> float:
    """A right-hand side's entry at the anchor, whitened."""
    return systems.columns[work.sources[work.anchor], side] * (1 - work.points[work.anchor, 3])


@fused_kernel
def _fill_row(
    row: Floats,
    width: int,
    point: Floats,
    columns: Floats,
    table: LagTable,
    terms: TermWork | None,
    scratch: Floats,
) -> None:
    """The covariances of a point with the first `width` of `columns`, in whole vectors."""
    stride, count = columns.shape[1], (width + VECTOR_SIZE - 1) // VECTOR_SIZE
    x, y, z, own, rest = (
        splat(point[0]),
        splat(point[1]),
        splat(point[2]),
        splat(point[3]),
        splat(1 - point[3]),
    )
    for vector in range(count):
        at = vector * VECTOR_SIZE
        dx, dy, dz = read(columns, at) - x, read(columns, stride + at) - y, read(columns, 2 * stride + at) - z
        store(scratch, vector, dx * dx + dy * dy + dz * dz)
    if terms is None:
        look_up(table, 1, scratch, count, scratch, count)
    else:
        for vector in range(count):
            lag = splat(point[5]) + splat(terms.table.sign) * read(columns, 4 * stride + vector * VECTOR_SIZE)
            store(terms.keys, vector, lag * lag)
            store(terms.squares, vector, load(scratch, vector))
        look_up_terms(terms, count, scratch)
    for vector in range(count):
        at = vector * VECTOR_SIZE
        write(row, at, given_anchor(own, rest, read(columns, 3 * stride + at), load(scratch, vector)))


@fused_kernel
def _dot(work: Work, first: int, second: int, count: int) -> float:
    """The dot product of two slots' rows, in four sums so that no addition waits for the last."""
    factor, left, right, total = work.factor, first * work.stride, second * work.stride, splat(0.0)
    whole = count - count % VECTOR_SIZE
    for at in range(0, whole, VECTOR_SIZE):
        total = total + read(factor, left + at) * read(factor, right + at)
    store(work.scratch, 0, total)
    result = work.scratch[0] + work.scratch[1] + work.scratch[2] + work.scratch[3]
    for at in range(whole, count):
        result += factor[np.uint64(left + at)] * factor[np.uint64(right + at)]
    return result


@bare_kernel
def _answer(systems: Systems, work: Work, member: int, count: int, answers: Answers) -> None:
    target, own, noise = work.sources[member], work.points[member, 3], work.points[member, 4]
    variance = given_anchor(own, 1 - own, own, -noise) - _dot(work, member, member, count)
    answers.variances[target] = variance / (1 + noise)
    for side in range(systems.columns.shape[1]):
        value = _at_anchor(systems, work, side)
        answers.means[target, side] = value - own * value + _dot(work, member, SIDES + side, count)
        for other in range(side + 1 if answers.products.size else 0):
            product = value * _at_anchor(systems, work, other) + _dot(
                work, SIDES + side, SIDES + other, count
            )
            answers.products[target, side, other] = answers.products[target, other, side] = product * (
                1 + noise
            )
    for side in range(answers.weights.shape[1]):
        first = _at_anchor(systems, work, side) if side else 1 - own
        found = work.scratch[work.stride : work.stride + count + 1]
        _unwhiten(work, SIDES + side if side else member, first, found)
        _by_neighbour(systems, work, target, found, 1 + noise if side else 1.0, answers.weights[target, side])
    if len(answers.deviances):
        logs = 0.0
        for j in range(count):
            logs += math.log(work.factor[work.slots[j] * work.stride + j])
        answers.deviances[target] = count * math.log(1e-300 + _dot(work, SIDES, SIDES, count)) + 2 * logs


@bare_kernel
def _unwhiten(work: Work, slot: int, first: float, found: Floats) -> None:
    """L⁻ᵀ of a slot's row, whose entry at the anchor is `first`: for the anchor, then for each column."""
    factor, left, count = work.factor, work.scratch, len(found) - 1
    for at in range(0, count, VECTOR_SIZE):
        write(left, at, read(factor, slot * work.stride + at))
    for j in range(count - 1, -1, -1):
        row = work.slots[j] * work.stride
        weight = found[j + 1] = left[j] / factor[row + j]
        first -= weight * (1 - work.points[work.slots[j], 3])
        for at in range(0, j, VECTOR_SIZE):  # whatever this spoils from j on is used already
            write(left, at, read(left, at) - splat(weight) * read(factor, row + at))
    found[0] = first * (1 - work.points[work.anchor, 3])


@bare_kernel
def _by_neighbour(
    systems: Systems, work: Work, target: int, found: Floats, scale: float, out: Floats
) -> None:
    """Copy the result of `_unwhiten` to `out`, scaled and in the order of the target's neighbours."""
    slot_of, neighbours = work.slot_of, systems.neighbours[target]
    for j in range(1, len(found)):
        slot_of[work.sources[work.slots[j - 1]]] = j
    for rank, observation in enumerate(neighbours):
        out[rank] = 0.0
        if observation >= 0:
            out[rank], slot_of[observation] = scale * found[slot_of[observation]], 0


@bare_kernel
def last_weights(work: Work, weights: Floats) -> None:
    """The weight of each neighbour, in their own order, of the one target that was solved last."""
    _unwhiten(work, np.int64(0), 1 - work.points[0, 3], weights)
