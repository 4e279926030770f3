"""Solve unrelated neighbourhoods four at a time, giving each value's distribution given those before it.

A row of `index` lists a neighbourhood, from its anchor to its target. An absent neighbour is -1.
"""

from typing import NamedTuple

import numpy as np

from snnpl_dask.conditioning.covariance import anchor_loss, given_anchor, weakened
from snnpl_dask.conditioning.singular import SIMULATION_JITTER
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.batch_cholesky import SPARE_ROWS, factorise, inverse_row
from snnpl_dask.numerics.jit import bare_kernel, kernel
from snnpl_dask.numerics.lookup import LagTable, look_up
from snnpl_dask.numerics.simd import VECTOR_SIZE, Vector, larger, load, splat, store

NO_NOISE = np.empty(0)

_ABSENT = 1e60  # the noise of a neighbour that is not there


class Observations(NamedTuple):
    positions: Floats  # (n, 3)
    columns: Floats  # (n, width): the right-hand sides
    noise: Floats  # (n,), or NO_NOISE


class Neighbourhoods(NamedTuple):
    """Work arrays for a batch of four neighbourhoods. The last axis of each is the neighbourhood."""

    places: Floats  # by member: x, y and z
    noise: Floats
    squares: Floats  # the squared lags, as a lower triangle that is packed by rows
    triangles: Floats  # each function of the table, at those lags
    factor: Floats  # L, with a row for each right-hand side below it
    inverses: Floats  # of L's diagonal


@kernel
def new_batch(size: int, width: int, functions: int) -> Neighbourhoods:
    entries = size * (size + 1) // 2
    return Neighbourhoods(
        np.empty((size, 3, VECTOR_SIZE)),
        np.zeros((size, VECTOR_SIZE)),
        np.empty(entries * VECTOR_SIZE),
        np.empty((functions, entries, VECTOR_SIZE)),
        np.zeros((size + width + SPARE_ROWS, size, VECTOR_SIZE)),
        np.empty((size, VECTOR_SIZE)),
    )


@bare_kernel
def assemble(
    observations: Observations, index: Ints, start: int, table: LagTable, batch: Neighbourhoods
) -> None:
    """Gather the four neighbourhoods from row `start` on, and look up the table between their members."""
    (positions, columns, noise), places, size, at = observations, batch.places, index.shape[1], 0
    for lane in range(VECTOR_SIZE):
        row = np.uint64(min(start + lane, len(index) - 1))
        for i in range(size):
            absent = index[row, i] < 0
            point = np.uint32(index[row, size - 1 if absent else i])
            batch.noise[i, lane] = _ABSENT if absent else noise[point] if len(noise) else 0.0
            for axis in range(3):
                places[i, axis, lane] = positions[point, axis]
            for column in range(columns.shape[1]):
                batch.factor[np.uint64(size + column), i, lane] = columns[point, column]
    for i in range(size):
        x, y, z = load(places, 3 * i), load(places, 3 * i + 1), load(places, 3 * i + 2)
        for j in range(i + 1):
            dx, dy, dz = x - load(places, 3 * j), y - load(places, 3 * j + 1), z - load(places, 3 * j + 2)
            store(batch.squares, at + j, dx * dx + dy * dy + dz * dz)
        at += i + 1
    look_up(table, len(table.coefficients), batch.squares, at, batch.triangles, at)


@bare_kernel
def factor_batch(batch: Neighbourhoods, unit: Vector) -> Vector:
    """Factor the neighbourhoods, and whiten the right-hand sides. Gives the least pivot as a share of `unit`."""
    factor, triangles, size, one = batch.factor, batch.triangles, len(batch.places), splat(1.0)
    for lane in range(VECTOR_SIZE):
        batch.inverses[0, lane] = anchor_loss(batch.noise[0, lane])
    loss = load(batch.inverses, 0)
    for i in range(1, size):
        at = i * (i + 1) // 2
        own = weakened(load(triangles, at), one - load(triangles, at), loss)
        store(factor, i * size, one - own)
        store(batch.inverses, i, own)  # until the factor needs the room
        for j in range(1, i):
            store(
                factor,
                i * size + j,
                given_anchor(own, one - own, load(batch.inverses, j), load(triangles, at + j)),
            )
        store(factor, i * size + i, given_anchor(own, one - own, own, splat(0.0) - load(batch.noise, i)))
    for row in range(size, len(factor) - SPARE_ROWS):
        value = load(factor, row * size) * (one - loss)
        store(factor, row * size, value)
        for j in range(1, size):
            store(
                factor, row * size + j, load(factor, row * size + j) - value + value * load(batch.inverses, j)
            )
    least = factorise(factor, batch.inverses, unit)
    store(batch.inverses, 0, one - loss)
    return least / unit


def conditionals(positions: Floats, parents: Ints, table: LagTable, first: int = 0) -> tuple[Floats, Floats]:
    """For n points from `first` on, the (n, k) weights of the parents in each conditional mean, and the SDs."""
    weights, deviations = np.empty(parents.shape), np.empty(len(parents))
    observations = Observations(positions, np.empty((len(positions), 0)), NO_NOISE)
    _solve_all(observations, parents, first, table, weights, deviations)
    return weights, deviations


@kernel
def _solve_all(
    observations: Observations,
    parents: Ints,
    first: int,
    table: LagTable,
    weights: Floats,
    deviations: Floats,
) -> None:
    n, k = parents.shape
    batch, solution = new_batch(k + 1, np.int64(0), np.int64(1)), np.empty((k + 1, VECTOR_SIZE))
    index = np.empty((VECTOR_SIZE, k + 1), np.int32)
    for start in range(0, n, VECTOR_SIZE):
        for lane in range(VECTOR_SIZE):
            row = min(start + lane, n - 1)
            index[lane, k] = first + row
            for i in range(k):
                index[lane, i] = parents[row, i]
        assemble(observations, index, np.int64(0), table, batch)
        largest = splat(1e-100)
        for i in range(1, k + 1):
            largest = larger(load(batch.triangles, i * (i + 1) // 2), largest)
        for i in range(1, k):
            store(batch.noise, i, load(batch.noise, i) + splat(SIMULATION_JITTER) * largest)
        factor_batch(batch, largest)
        inverse_row(batch.factor, batch.inverses, k, solution)
        for lane in range(min(VECTOR_SIZE, n - start)):
            deviations[start + lane] = deviation = 1 / solution[k, lane]
            for i in range(k):
                weights[start + lane, i] = -solution[i, lane] * deviation * (index[lane, i] >= 0)
