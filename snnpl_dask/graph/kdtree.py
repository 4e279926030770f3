"""A kd-tree for one tile and its halo, built for many queries in spatial order.

Each query collects whatever lies within a radius guessed from the last one, then sorts that. There is no
heap, and few branches that the processor cannot predict.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.graph.ties import TIE, settle_ties, sort_found
from snnpl_dask.tiles.jit import Floats, Hashes, Ints, inline, kernel

_LEAF = 32
_DEEPEST = 4096  # midpoint splits of doubles cannot nest further
_NO_ORDER = np.empty(0, np.uint64)


@dataclass(frozen=True, eq=False)
class Tree:
    axes: Floats  # (3, n) positions, leaf by leaf
    order: Ints  # the row of the pool that each of those is
    boxes: Floats  # by node: least then greatest position
    links: Ints  # by node: first point, end, and first of two children (0 in a leaf)

    @classmethod
    def of(cls, positions: Floats) -> Self:
        nodes = len(positions) // 4 + 64
        while True:
            axes, order = np.array(positions.T, order="C"), np.arange(len(positions), dtype=np.int32)
            boxes, links = np.empty((nodes, 6)), np.empty((nodes, 3), np.int32)
            if _build(axes, order, boxes, links):
                return cls(axes, order, boxes, links)
            nodes *= 4

    def query(
        self,
        positions: Floats,
        coords: Floats,
        pool_coords: Floats,
        period: float,
        ranks: Ints,
        apart: bool,
        order: tuple[Hashes, Hashes] | None = None,
    ) -> tuple[Ints, Floats, Floats]:
        """Rows of the pool and their lags at `ranks`, and the radius on which each answer depends.

        `ranks` has one row for each target, or one for all. `order` is the places of the targets and of the
        tree's points, leaf by leaf: only earlier points are then neighbours.
        """
        n, width = len(positions), ranks.shape[1]
        index, lags, radius = np.full((n, width), -1, np.int32), np.zeros((n, width)), np.zeros(n)
        limits, places = (_NO_ORDER, _NO_ORDER) if order is None else order
        tree = (self.axes, self.order, self.boxes, self.links, places)
        targets = (positions, coords, ranks, limits)
        done, room = 0, 4 * int(ranks.max(initial=0)) + 8 * _LEAF
        while done < n:
            done = _query(tree, targets, pool_coords, float(period), apart, done, room, index, lags, radius)
            room *= 4  # it stopped at a target with more equal distances than there was room for
        return index, lags, radius


@kernel
def _build(axes: Floats, order: Ints, boxes: Floats, links: Ints) -> bool:
    """Split at the middle of the longest side. False when there are too few nodes."""
    links[0, 0], links[0, 1], count, node = 0, len(order), 1, 0
    pending, waiting = np.zeros(_DEEPEST, np.int64), 1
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
        if end - start <= _LEAF:
            continue
        axis = 0 if x1 - x0 >= max(y1 - y0, z1 - z0) else 1 if y1 - y0 >= z1 - z0 else 2
        cut, along, middle = (boxes[node, axis] + boxes[node, axis + 3]) / 2, axes[axis], start
        if cut <= boxes[node, axis] or waiting + 2 > _DEEPEST:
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


@inline
def _squared_gap(boxes: Floats, node: int, x: float, y: float, z: float) -> float:
    dx = max(max(boxes[node, 0] - x, x - boxes[node, 3]), 0.0)
    dy = max(max(boxes[node, 1] - y, y - boxes[node, 4]), 0.0)
    dz = max(max(boxes[node, 2] - z, z - boxes[node, 5]), 0.0)
    return dx * dx + dy * dy + dz * dz


@kernel
def _shrink(squares: Floats, found: Ints, count: int, k: int) -> tuple[int, float]:
    """Keep only the k nearest and their equals."""
    reach = np.partition(squares[:count], k - 1)[k - 1] * (1 + 2 * TIE)
    kept = 0
    for i in range(count):
        squares[kept], found[kept] = squares[i], found[i]
        kept += int(squares[i] <= reach)
    return kept, reach


@kernel
def _query(
    tree: tuple[Floats, Ints, Floats, Ints, Hashes],
    targets: tuple[Floats, Floats, Ints, Hashes],
    pool_coords: Floats,
    period: float,
    apart: bool,
    first: int,
    room: int,
    index: Ints,
    lags: Floats,
    radius: Floats,
) -> int:
    """Answer the targets from `first` on, and return where it stopped."""
    axes, order, boxes, links, places = tree
    positions, coords, ranks, limits = targets
    xs, ys, zs = axes[0], axes[1], axes[2]
    squares, found = np.empty(room), np.empty(room, np.int32)
    sorted_squares, sorted_found, buckets = (
        np.empty(room),
        np.empty(room, np.int32),
        np.empty(2 * room + 2, np.int32),
    )
    pending = np.empty(_DEEPEST + 64, np.uint32)
    floor = 0.0 if apart else -1.0
    diagonal = 0.0 if len(order) == 0 else ((boxes[0, 3:] - boxes[0, :3]) ** 2).sum()
    share = max(diagonal / (len(order) + 1), 1e-300)  # of the squared radius, for each point within it
    for t in range(first, len(positions)):
        row, k = min(t, len(ranks) - 1), 0
        for slot in range(ranks.shape[1]):
            k = max(k, ranks[row, slot] + 1)
        if k == 0:
            continue
        x, y, z = positions[t, 0], positions[t, 1], positions[t, 2]
        everything = 2.1 * (diagonal + _squared_gap(boxes, 0, x, y, z))
        reach = share * (k + 1.3 * np.sqrt(k) + 1)
        while True:
            count, waiting, shrunk = 0, int(len(order) > 0), False
            pending[0] = 0
            while waiting:
                waiting -= 1
                node = pending[np.uint64(waiting)]
                child = np.uint32(links[node, 2])
                if shrunk and _squared_gap(boxes, node, x, y, z) > reach:
                    continue
                while child:
                    other = np.uint32(child + np.uint32(1))
                    left, right = _squared_gap(boxes, child, x, y, z), _squared_gap(boxes, other, x, y, z)
                    node = child if left <= right else other
                    pending[np.uint64(waiting)] = other if left <= right else child
                    waiting += int(max(left, right) <= reach)
                    if min(left, right) > reach:
                        break
                    child = np.uint32(links[node, 2])
                if child:
                    continue
                for i in range(np.uint64(links[node, 0]), np.uint64(links[node, 1])):
                    square = (xs[i] - x) ** 2 + (ys[i] - y) ** 2 + (zs[i] - z) ** 2
                    squares[np.uint64(count)], found[np.uint64(count)] = square, order[i]
                    wanted = (square <= reach) & (square > floor)
                    if len(limits):
                        wanted &= places[i] < limits[t]
                    count += int(wanted)
                if count >= room - _LEAF:
                    count, reach = _shrink(squares, found, count, k)
                    shrunk = True
                    if 2 * count > room:
                        return t
            if count >= k or reach >= everything:
                sort_found(squares, found, count, sorted_squares, sorted_found, buckets)
                if reach >= everything or shrunk or sorted_squares[k - 1] * (1 + 2 * TIE) <= reach:
                    break
            reach = max(reach * (2.0 if 3 * count >= k else 6.0), everything * 1e-30)
        if count:
            share = 0.5 * (min(share, 4 * reach / count) + reach / count)
        radius[t] = np.sqrt(sorted_squares[k - 1] * (1 + 2 * TIE)) if count >= k else np.inf
        tied = False
        for i in range(min(k, count - 1)):
            tied |= sorted_squares[i + 1] <= sorted_squares[i] * (1 + TIE)
        if tied:
            settle_ties(
                sorted_squares, sorted_found, count, k, pool_coords, coords[t, 0], coords[t, 1], period
            )
        for slot in range(ranks.shape[1]):
            rank = ranks[row, slot]
            if 0 <= rank < count:
                index[t, slot], lags[t, slot] = sorted_found[rank], np.sqrt(sorted_squares[rank])
    return len(positions)
