"""Lag condensation: any number of pairs as a small table that does not depend on the parameters.

A pair's Gaussian log-likelihood is linear in the cross-products of its sum s and its difference d, with
coefficients that are smooth in log lag. Log lag is cut into fixed panels, and each pair's cross-products are
spread over the Chebyshev nodes of its panel with the weights of polynomial interpolation.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from snnpl_dask.estimate.pairwise.pairset import PairSet
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import vector_kernel

PANEL_WIDTH = 0.5
NODES = 8
_PLACES = chebyshev.chebpts1(NODES)
TO_SERIES = np.linalg.inv(chebyshev.chebvander(_PLACES, NODES - 1))  # from values at the nodes
_RUN = 64  # pairs of one cell that are summed together, so that the sums vectorise


@dataclass(frozen=True, eq=False)
class CondensedPairs:
    """Pairs condensed to moments by lag. Tables can be added, and store only the cells that hold a pair."""

    cells: Ints  # (c, 2): block and panel
    moments: Floats  # (c, 3, q, q, NODES): Σ s s', Σ d d' and Σ neighbour · neighbour', each times T_k(place)

    @classmethod
    def empty(cls, columns: int) -> Self:
        return cls(np.empty((0, 2), np.int64), np.empty((0, 3, columns, columns, NODES)))

    @classmethod
    def of(cls, pairs: PairSet) -> Self:
        places = np.log(np.maximum(pairs.squares, 1e-300)) * (0.5 / PANEL_WIDTH)
        first = int(np.floor(places.min()))
        panels, blocks = int(np.floor(places.max())) - first + 1, int(pairs.blocks.max()) + 1
        cells, moments = _condense(
            pairs.columns, pairs.blocks, pairs.targets, pairs.others, places, first, panels, blocks
        )
        return cls(np.column_stack([cells // panels, cells % panels + first]), moments)

    @classmethod
    def of_sums(cls, squares: Floats, products: Floats) -> Self:
        """Make a table from the (n, 3, q, q) cross-products of all the pairs at each of n squared lags."""
        places = np.log(np.maximum(squares, 1e-300)) * (0.5 / PANEL_WIDTH)
        floors, flat = np.floor(places), products.reshape(len(places), -1)
        series, panels = chebyshev.chebvander(2 * (places - floors) - 1, NODES - 1), np.unique(floors)
        moments = np.array([flat[floors == panel].T @ series[floors == panel] for panel in panels])
        cells = np.column_stack([np.zeros(len(panels)), panels]).astype(np.int64)
        return cls(cells, moments.reshape(-1, *products.shape[1:], NODES))

    def __add__(self, other: "CondensedPairs") -> "CondensedPairs":
        return _merged(np.vstack([self.cells, other.cells]), np.concatenate([self.moments, other.moments]))

    def whole(self) -> "CondensedPairs":
        """Merge all the blocks into one."""
        return _merged(self.cells * np.array([0, 1], np.int64), self.moments)

    @property
    def cell_counts(self) -> Floats:
        return self.moments[:, 2, 1, 1, 0]

    @property
    def pairs(self) -> int:
        return round(self.cell_counts.sum())

    def lags_at(self, places: Floats = _PLACES) -> Floats:
        """The (cells, places) lags at some places in [-1, 1] across each cell's panel."""
        return np.exp((self.cells[:, 1:] + (places + 1) / 2) * PANEL_WIDTH)

    def rows(self) -> tuple[Floats, Floats, Floats]:
        """For each node of each cell, the (q, q) weighted cross-products of sums, differences and neighbours."""
        q = self.moments.shape[2]
        sums, differences, singles = (self.moments @ TO_SERIES).transpose(1, 0, 4, 2, 3).reshape(3, -1, q, q)
        return sums, differences, singles


def _merged(cells: Ints, moments: Floats) -> CondensedPairs:
    keys, first, where = np.unique(cells @ [2**20, 1], return_index=True, return_inverse=True)
    total = np.zeros((len(keys), *moments.shape[1:]))
    for cell, moment in zip(where.tolist(), moments, strict=True):
        total[cell] += moment
    return CondensedPairs(cells[first], total)


@vector_kernel
def _condense(
    columns: Floats,
    blocks: Ints,
    targets: Ints,
    others: Ints,
    places: Floats,
    first: int,
    panels: int,
    block_count: int,
) -> tuple[Ints, Floats]:
    """Sum the moments of the pairs in each cell.

    Pairs wait in a short queue for each cell, and a full queue is added at once.
    """
    slots, cells = np.full(block_count * panels, -1, np.int32), np.empty(len(places), np.int32)
    used = 0
    for pair in range(len(places)):
        cell = np.uint64(blocks[np.uint32(targets[pair])] * panels + int(np.floor(places[pair])) - first)
        if slots[cell] < 0:
            slots[cell], used = used, used + 1
        cells[pair] = slots[cell]
    q = columns.shape[1]
    moments, queues, lengths = (
        np.zeros((used, 3, q, q, NODES)),
        np.zeros((used, _RUN), np.uint32),
        np.zeros(used, np.int64),
    )
    series, terms = np.ones((NODES, _RUN)), np.zeros((3, q, _RUN))
    for turn in range(len(places) + used):
        slot = np.uint64(cells[turn] if turn < len(places) else turn - len(places))
        if turn < len(places):
            queues[slot, lengths[slot]] = turn
            lengths[slot] += 1
            if lengths[slot] < _RUN:
                continue
        length, lengths[slot] = lengths[slot], 0
        for i in range(length):
            pair = queues[slot, i]
            series[1, i] = 2 * (places[pair] - np.floor(places[pair])) - 1
            target, other = np.uint32(targets[pair]), np.uint32(others[pair])
            for a in range(q):
                here, there = columns[target, a], columns[other, a]
                terms[0, a, i], terms[1, a, i], terms[2, a, i] = here + there, here - there, there
        for k in range(2, NODES):
            for i in range(length):
                series[k, i] = 2 * series[1, i] * series[k - 1, i] - series[k - 2, i]
        for kind in range(3):
            for a in range(q):
                for b in range(a + 1):
                    if kind == 1 and (a == 1 or b == 1):  # the difference of the column of ones
                        continue
                    t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = 0.0
                    for i in range(length):
                        w = terms[kind, a, i] * terms[kind, b, i]
                        t0, t1, t2, t3 = (
                            t0 + w,
                            t1 + w * series[1, i],
                            t2 + w * series[2, i],
                            t3 + w * series[3, i],
                        )
                        t4, t5 = t4 + w * series[4, i], t5 + w * series[5, i]
                        t6, t7 = t6 + w * series[6, i], t7 + w * series[7, i]
                    for k, total in enumerate((t0, t1, t2, t3, t4, t5, t6, t7)):
                        moments[slot, kind, a, b, k] += total
                        moments[slot, kind, b, a, k] = moments[slot, kind, a, b, k]
    found = np.empty(used, np.int64)
    for number in range(len(slots)):
        if slots[number] >= 0:
            found[slots[number]] = number
    return found, moments
