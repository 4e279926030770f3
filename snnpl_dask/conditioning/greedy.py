"""Solve for patches of targets, each from the neighbours that tell most about it.

A patch has candidates, and a few probes that stand for its targets. A pivoted Cholesky factorisation takes, at each
step, the candidate that removes the largest share of the probes' kriging variance, until none removes enough. Under
the model, the variance left to remove is the mean squared distance from kriging with all the data.

Covariances are given the first candidate, as in `covariance`. With an unknown mean they are those of the differences
from it, γ_ia + γ_ja - γ_ij, whose simple kriging is ordinary kriging.
"""

import math
from typing import NamedTuple

import numpy as np

from snnpl_dask.conditioning.covariance import anchor_loss
from snnpl_dask.conditioning.shared import Answers, Systems
from snnpl_dask.conditioning.singular import Rules
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import fused_kernel, kernel
from snnpl_dask.numerics.lookup import LagTable, look_up
from snnpl_dask.numerics.simd import VECTOR_SIZE, read, splat, write

_RUN = 8 * VECTOR_SIZE  # places whose sums stay in registers
_FLOOR = 0.1  # of the probes' mean variance, added to each, so that one beside an observation does not rule


class Choice(NamedTuple):
    """How each patch chooses among its candidates, which are a row of `Systems.neighbours`, and may repeat."""

    starts: Ints  # (patches + 1,): where each one's targets begin
    probes: Floats  # (patches, probes, 3)
    required: Ints  # (patches,): how many of the first candidates are taken in any case; two or more
    least_gain: float  # the share of the variance that another neighbour must remove
    most: int  # neighbours
    unknown_mean: bool
    same_place: float  # the lag within which a target is an observation; negative where there is a nugget


class _Factor(NamedTuple):
    lower: Floats  # (most, most), with the inverse of each pivot's root on the diagonal
    pivots: Floats  # (most, 4): position, and γ to the anchor
    sides: Floats  # (width, most): the whitened right-hand sides
    lags: Floats  # (_RUN,)


class _Places(NamedTuple):
    """A patch's probes and then its distinct candidates, in runs. Variances are given the neighbours so far."""

    positions: Floats  # (runs, 4, _RUN), with γ to the anchor
    rows: Floats  # (runs, most, _RUN): L⁻¹ c
    across: Floats  # (runs, probes, _RUN): covariances with the probes
    sources: Ints  # rows of `Systems`
    variances: Floats
    least: Floats  # of a variance that still has some digits
    gains: Floats  # the sums of the squares of `across`, by `weights`
    weights: Floats  # (probes,)
    seen: Ints  # by observation: the last patch that listed it, counted from 1


@kernel
def solve_patches(systems: Systems, choice: Choice, rules: Rules, answers: Answers) -> None:
    """Answer the targets of each patch, unless the rules reject its system. `products` are by patch."""
    most, width = choice.most, systems.columns.shape[1]
    probes = choice.probes.shape[1]
    runs = (systems.neighbours.shape[1] + probes) // _RUN + 1
    factor = _Factor(
        np.zeros((most, most)),
        np.zeros((most, 4)),
        np.zeros((width, most)),
        np.zeros(_RUN),
    )
    spare = np.zeros(runs * most * _RUN + 8)
    skip = (64 - np.int64(spare.ctypes.data) % 64) // 8  # to start on a cache line
    work = _Places(
        np.zeros((runs, 4, _RUN)),
        spare[skip : skip + runs * most * _RUN].reshape(runs, most, _RUN),
        np.zeros((runs, probes, _RUN)),
        np.zeros(runs * _RUN, np.int64),
        np.zeros(runs * _RUN),
        np.zeros(runs * _RUN),
        np.zeros(runs * _RUN),
        np.zeros(probes),
        np.zeros(len(systems.positions), np.int64),
    )
    for patch in range(len(choice.required)):
        size = _choose(systems, choice, rules, patch, factor, work)
        if size < 0:
            continue
        for a in range(width):
            for b in range(width):
                total = 0.0
                for j in range(size):
                    total += factor.sides[a, j] * factor.sides[b, j]
                answers.products[patch, a, b] = total
        for start in range(choice.starts[patch], choice.starts[patch + 1], _RUN):
            _answer(systems, choice, patch, start, size, factor, work.positions[0], work.rows[0], answers)


@fused_kernel
def _anchor(systems: Systems, choice: Choice, patch: int) -> tuple[int, float, float, float]:
    """The anchor; the loss and the shift that its noise makes in γ; and the factor on γ_ia γ_ja."""
    anchor = systems.neighbours[patch, 0]
    noise = systems.noise[anchor] if len(systems.noise) else 0.0
    if choice.unknown_mean:
        return anchor, 0.0, noise / 2, 0.0
    return anchor, anchor_loss(noise), anchor_loss(noise), 1.0


@fused_kernel
def _decorrelations(table: LagTable, places: Floats, x: float, y: float, z: float, out: Floats) -> None:
    """γ between one position and a run of places."""
    for at in range(0, _RUN, VECTOR_SIZE):
        a, b = read(places, at) - splat(x), read(places, _RUN + at) - splat(y)
        c = read(places, 2 * _RUN + at) - splat(z)
        write(out, at, a * a + b * b + c * c)
    look_up(table, 1, out, _RUN // VECTOR_SIZE, out, _RUN // VECTOR_SIZE)


@fused_kernel
def _from_anchor(systems: Systems, choice: Choice, patch: int, places: Floats, lags: Floats) -> None:
    """Fill in the last row of a run of places: γ to the anchor."""
    anchor, loss, shift, _ = _anchor(systems, choice, patch)
    at = systems.positions
    _decorrelations(systems.table, places, at[anchor, 0], at[anchor, 1], at[anchor, 2], lags)
    for lane in range(_RUN):
        places[3, lane] = lags[lane] * (1 - loss) + shift


@fused_kernel
def _whiten(table: LagTable, factor: _Factor, j: int, product: float, places: Floats, rows: Floats) -> None:
    """Row j of L⁻¹ c for a run of places, from the rows before it."""
    pivots, lags, lower, v = factor.pivots, factor.lags, factor.lower, VECTOR_SIZE
    _decorrelations(table, places, pivots[j, 0], pivots[j, 1], pivots[j, 2], lags)
    a = b = c = d = e = f = g = h = splat(0.0)
    for i in range(j):
        weight, at = splat(lower[j, i]), i * _RUN
        a, b = a + weight * read(rows, at), b + weight * read(rows, at + v)
        c, d = c + weight * read(rows, at + 2 * v), d + weight * read(rows, at + 3 * v)
        e, f = e + weight * read(rows, at + 4 * v), f + weight * read(rows, at + 5 * v)
        g, h = g + weight * read(rows, at + 6 * v), h + weight * read(rows, at + 7 * v)
    own, rest, inverse, at = splat(pivots[j, 3]), splat(1 - product * pivots[j, 3]), splat(lower[j, j]), 0
    for known in (a, b, c, d, e, f, g, h):
        covariance = own - read(lags, at) + rest * read(places, 3 * _RUN + at)
        write(rows, j * _RUN + at, (covariance - known) * inverse)
        at += v


@fused_kernel
def _choose(
    systems: Systems, choice: Choice, rules: Rules, patch: int, factor: _Factor, work: _Places
) -> int:
    """Choose and factor one patch's neighbours. Returns how many follow the anchor, or -1 if it is rejected."""
    anchor, loss, _, product = _anchor(systems, choice, patch)
    places, rows, across, sources, variances, least, gains, weights, seen = work
    probes, unit = len(weights), 0.0
    count, seen[anchor] = probes, patch + 1
    for source in systems.neighbours[patch]:
        if source >= 0 and seen[source] <= patch:
            sources[count], seen[source] = source, patch + 1
            count += 1
    runs, required = (count - 1) // _RUN + 1, choice.required[patch] - 1
    for i in range(count):
        for axis in range(3):
            at = choice.probes[patch, i, axis] if i < probes else systems.positions[sources[i], axis]
            places[i // _RUN, axis, i % _RUN] = at

    for run in range(runs):
        _from_anchor(systems, choice, patch, places[run], factor.lags)
        for p in range(probes):
            x, y, z, own = places[0, 0, p], places[0, 1, p], places[0, 2, p], places[0, 3, p]
            _decorrelations(systems.table, places[run], x, y, z, factor.lags)
            for lane in range(_RUN):
                across[run, p, lane] = own - factor.lags[lane] + (1 - product * own) * places[run, 3, lane]
    for i in range(count):
        own = places[i // _RUN, 3, i % _RUN]
        unit = max(unit, own) if i < probes + required else unit
        noise = systems.noise[sources[i]] if len(systems.noise) and i >= probes else 0.0
        variances[i], least[i] = own * (2 - product * own) + noise, rules.least * max(own, unit)

    for j in range(choice.most):
        best = probes + j
        if j >= required:
            best, gain = -1, choice.least_gain * probes
            for i in range(probes, count):
                if gains[i] > gain * variances[i] and variances[i] > 100 * least[i]:
                    best, gain = i, gains[i] / variances[i]
            if best < 0:
                return j
        pivot, source = variances[best], sources[best]
        if not pivot > least[best]:
            return -1
        for i in range(j):
            factor.lower[j, i] = rows[best // _RUN, i, best % _RUN]
        for axis in range(4):
            factor.pivots[j, axis] = places[best // _RUN, axis, best % _RUN]
        factor.lower[j, j] = 1 / math.sqrt(pivot)
        share = (1 - loss) * (1 - product * factor.pivots[j, 3])
        for column in range(len(factor.sides)):
            side = systems.columns[source, column] - share * systems.columns[anchor, column]
            for i in range(j):
                side -= factor.lower[j, i] * factor.sides[column, i]
            factor.sides[column, j] = side * factor.lower[j, j]
        if pivot < rules.small * unit and abs(factor.sides[0, j]) > rules.surprise:
            return -1

        for run in range(runs):
            _whiten(systems.table, factor, j, product, places[run], rows[run])
            for lane in range(_RUN):
                variances[run * _RUN + lane] -= rows[run, j, lane] ** 2
        variances[best], mean = 0.0, 1e-300
        for p in range(probes):
            mean += abs(variances[p]) / probes
        for p in range(probes):
            weights[p] = 1 / (abs(variances[p]) + _FLOOR * mean)
        for run in range(runs):
            _update(across[run], rows[0, j], rows[run, j], weights, gains[run * _RUN :])
    return choice.most


@fused_kernel
def _update(across: Floats, at_probes: Floats, row: Floats, weights: Floats, gains: Floats) -> None:
    """Take one more neighbour out of a run's covariances with the probes, and sum their weighted squares."""
    for at in range(0, _RUN, 2 * VECTOR_SIZE):
        first, second = read(row, at), read(row, at + VECTOR_SIZE)
        a = b = splat(0.0)
        for p in range(len(weights)):
            known, weight, here = splat(at_probes[p]), splat(weights[p]), p * _RUN + at
            c, d = read(across, here) - known * first, read(across, here + VECTOR_SIZE) - known * second
            write(across, here, c)
            write(across, here + VECTOR_SIZE, d)
            a, b = a + weight * c * c, b + weight * d * d
        write(gains, at, a)
        write(gains, at + VECTOR_SIZE, b)


@fused_kernel
def _answer(
    systems: Systems,
    choice: Choice,
    patch: int,
    start: int,
    size: int,
    factor: _Factor,
    places: Floats,
    rows: Floats,
    answers: Answers,
) -> None:
    """Answer a run of one patch's targets."""
    anchor, loss, _, product = _anchor(systems, choice, patch)
    count, sums = min(choice.starts[patch + 1] - start, _RUN), factor.lags
    for lane in range(count):
        for axis in range(3):
            places[axis, lane] = systems.targets[start + lane, axis]
    _from_anchor(systems, choice, patch, places, factor.lags)
    for j in range(size):
        _whiten(systems.table, factor, j, product, places, rows)
    for column in range(len(factor.sides)):
        for at in range(0, _RUN, 2 * VECTOR_SIZE):
            a = b = c = d = splat(0.0)
            for j in range(size):
                side = splat(factor.sides[column, j])
                first, second = read(rows, j * _RUN + at), read(rows, j * _RUN + at + VECTOR_SIZE)
                a, b, c, d = a + side * first, b + side * second, c + first * first, d + second * second
            write(sums, at, a)
            write(sums, at + VECTOR_SIZE, b)
            write(places, at, c)  # the positions have served
            write(places, at + VECTOR_SIZE, d)
        at_anchor = systems.columns[anchor, column] * (1 - loss)
        for lane in range(count):
            answers.means[start + lane, column] = at_anchor * (1 - product * places[3, lane]) + sums[lane]
    for lane in range(count):
        own = places[3, lane]
        answers.variances[start + lane] = own * (2 - product * own) - places[0, lane]
        if answers.variances[start + lane] < 1e-9 and choice.same_place >= 0:
            _answer_observed(systems, choice, patch, start + lane, answers)


@fused_kernel
def _answer_observed(systems: Systems, choice: Choice, patch: int, target: int, answers: Answers) -> None:
    """Answer a target that lies at an exact observation with that observation, free of rounding."""
    for source in systems.neighbours[patch, : choice.required[patch]]:
        lag = 0.0
        for axis in range(3):
            lag = max(lag, abs(systems.positions[source, axis] - systems.targets[target, axis]))
        if lag <= choice.same_place and not (len(systems.noise) and systems.noise[source]):
            answers.variances[target] = 0.0
            for column in range(systems.columns.shape[1]):
                answers.means[target, column] = systems.columns[source, column]
