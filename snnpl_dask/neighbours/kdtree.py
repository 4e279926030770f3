"""A kd-tree for one tile and its halo."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.numerics.simd import VECTOR_SIZE

LEAF = 32
DEEPEST = 4096  # midpoint splits of doubles cannot nest further


@dataclass(frozen=True, eq=False)
class Tree:
    positions: Floats  # (n, 3), as given
    axes: Floats  # (3, n) positions, leaf by leaf, and spare columns for vector loads
    order: Ints  # the row of the pool that each of those is
    leaves: Ints  # and its leaf
    boxes: Floats  # by node: least then greatest position
    links: Ints  # by node: first point, end, and first of two children (0 in a leaf)

    @classmethod
    def of(cls, positions: Floats) -> Self:
        n, nodes = len(positions), len(positions) // 4 + 64
        while True:
            axes = np.empty((3, n + VECTOR_SIZE))
            axes[:, :n], axes[:, n:] = positions.T, 0
            order, leaves = np.arange(n, dtype=np.int32), np.empty(n, np.int32)
            boxes, links = np.empty((nodes, 6)), np.empty((nodes, 3), np.int32)
            if _build(axes, order, leaves, boxes, links):
                return cls(np.ascontiguousarray(positions), axes, order, leaves, boxes, links)
            nodes *= 4


@kernel
def _build(axes: Floats, order: Ints, leaves: Ints, boxes: Floats, links: Ints) -> bool:
    """Build the tree, splitting each node at the middle of its longest side. False if it runs out of nodes."""
    links[0, 0], links[0, 1], count, node = 0, len(order), 1, 0
    pending, waiting = np.zeros(DEEPEST, np.int64), 1
    x, y, z = axes[0], axes[1], axes[2]
    while waiting:
        waiting -= 1
        node = pending[waiting]
        start, end = np.uint64(links[node, 0]), np.uint64(links[node, 1])
        x0 = y0 = z0 = np.inf
        x1 = y1 = z1 = -np.inf
        for i in range(start, end):
            x0, y0, z0 = min(x0, x[i]), min(y0, y[i]), min(z0, z[i])
            x1, y1, z1 = max(x1, x[i]), max(y1, y[i]), max(z1, z[i])
        boxes[node, 0], boxes[node, 1], boxes[node, 2] = x0, y0, z0
        boxes[node, 3], boxes[node, 4], boxes[node, 5] = x1, y1, z1
        links[node, 2] = 0
        if end - start <= LEAF:
            leaves[start:end] = node
            continue
        axis = 0 if x1 - x0 >= max(y1 - y0, z1 - z0) else 1 if y1 - y0 >= z1 - z0 else 2
        cut, along, middle = (boxes[node, axis] + boxes[node, axis + 3]) / 2, axes[axis], start
        if cut <= boxes[node, axis] or waiting + 2 > DEEPEST:
            middle = start + (end - start) // np.uint64(2)  # all in one place, to rounding
        else:
            for i in range(start, end):
                low = along[i] < cut
                x[i], x[middle] = x[middle], x[i]
                y[i], y[middle] = y[middle], y[i]
                z[i], z[middle] = z[middle], z[i]
                order[i], order[middle] = order[middle], order[i]
                middle += np.uint64(low)
        if count + 2 > len(links):
            return False
        links[node, 2] = count
        links[count, 0], links[count, 1], links[count + 1, 0], links[count + 1, 1] = (
            start,
            middle,
            middle,
            end,
        )
        pending[waiting], pending[waiting + 1] = count + 1, count
        count, waiting = count + 2, waiting + 2
    return True
