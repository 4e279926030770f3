"""Search a kd-tree for many targets in spatial order.

Targets come in small compact groups. The points near a group are gathered once. Each target then collects
whatever lies within a radius guessed from the last one, and sorts that. There is no heap, and few branches
that the processor cannot predict.
"""

import numpy as np

from snnpl_dask.graph.kdtree import DEEPEST, LEAF, Tree
from snnpl_dask.graph.ties import TIE, settle_ties, sort_found
from snnpl_dask.tiles.jit import Floats, Hashes, Ints, bare_kernel

_NO_ORDER = np.empty(0, np.uint64)

# Positions leaf by leaf, their rows in the pool, the nodes' boxes and links, and the points' places in an order.
_Arrays = tuple[Floats, Ints, Floats, Ints, Hashes]
_Spare = tuple[Floats, Ints, Ints, Ints]  # sorted squares and rows, the sort's scratch, and a stack of nodes


def query_tree(
    tree: Tree,
    positions: Floats,
    groups: Ints,
    coords: Floats,
    pool_coords: Floats,
    period: float,
    ranks: Ints,
    apart: bool,
    order: tuple[Hashes, Hashes] | None = None,
) -> tuple[Ints, Floats, Floats]:
    """Rows of the pool and their lags at `ranks`, and the radius on which each answer depends.

    Consecutive targets with one number in `groups` are close together. `ranks` has one row for each
    target, or one for all. `order` is the places of the targets and of the tree's points, leaf by leaf:
    only earlier points are then neighbours.
    """
    n, width, most = len(positions), ranks.shape[1], int(ranks.max(initial=0)) + 1
    index, lags, radius = np.full((n, width), -1, np.int32), np.zeros((n, width)), np.zeros(n)
    limits, places = (_NO_ORDER, _NO_ORDER) if order is None else order
    arrays = (tree.axes, tree.order, tree.boxes, tree.links, places)
    targets = (positions, groups, coords, ranks, limits)
    done, room = 0, (6 if order is None else 16) * most + 12 * LEAF
    while done < n:
        done = _query(
            arrays, targets, pool_coords, float(period), apart, most, done, _room(room), (index, lags, radius)
        )
        room *= 4  # it stopped at a target with more equal distances than there was room for
    return index, lags, radius


def _room(size: int) -> tuple[Floats, Ints, Hashes, Ints]:
    """Working arrays for lists of up to `size` points."""
    scratch = np.empty(2 * size + DEEPEST + 66, np.int32)
    return np.zeros((6, size)), np.empty((3, size), np.int32), np.empty(size, np.uint64), scratch


@bare_kernel
def _squared_gap(boxes: Floats, node: int, x: float, y: float, z: float) -> float:
    dx = max(max(boxes[node, 0] - x, x - boxes[node, 3]), 0.0)
    dy = max(max(boxes[node, 1] - y, y - boxes[node, 4]), 0.0)
    dz = max(max(boxes[node, 2] - z, z - boxes[node, 5]), 0.0)
    return dx * dx + dy * dy + dz * dz


@bare_kernel
def _shrink(
    squares: Floats, found: Ints, count: int, k: int, reach: float, spare: _Spare
) -> tuple[int, float]:
    """Keep only the k nearest and their equals."""
    sorted_squares, sorted_found, scratch, _ = spare
    sort_found(squares, found, count, reach, sorted_squares, sorted_found, scratch)
    reach, kept = min(reach, sorted_squares[k - 1] * (1 + 2 * TIE)), 0
    while kept < count and sorted_squares[kept] <= reach:
        squares[kept], found[kept] = sorted_squares[kept], sorted_found[kept]
        kept += 1
    return kept, reach


@bare_kernel
def _gather(
    tree: _Arrays,
    group: Floats,
    reach: float,
    near: Floats,
    near_rows: Ints,
    near_places: Hashes,
    pending: Ints,
) -> int:
    """Copy out the points within reach of the group's box, and count them; -1 if they are too many."""
    axes, order, boxes, links, places = tree
    x0 = y0 = z0 = np.inf
    x1 = y1 = z1 = -np.inf
    for t in range(len(group)):
        x0, y0, z0 = min(x0, group[t, 0]), min(y0, group[t, 1]), min(z0, group[t, 2])
        x1, y1, z1 = max(x1, group[t, 0]), max(y1, group[t, 1]), max(z1, group[t, 2])
    count, waiting, pending[0] = np.uint64(0), int(len(order) > 0), 0
    while waiting:
        waiting -= 1
        node = pending[waiting]
        dx = max(max(boxes[node, 0] - x1, x0 - boxes[node, 3]), 0.0)
        dy = max(max(boxes[node, 1] - y1, y0 - boxes[node, 4]), 0.0)
        dz = max(max(boxes[node, 2] - z1, z0 - boxes[node, 5]), 0.0)
        if dx * dx + dy * dy + dz * dz > reach:
            continue
        if links[node, 2]:
            pending[waiting], pending[waiting + 1] = links[node, 2] + 1, links[node, 2]
            waiting += 2
            continue
        if count + LEAF >= len(near_rows):
            return -1
        for i in range(np.uint64(links[node, 0]), np.uint64(links[node, 1])):
            x, y, z = axes[0, i], axes[1, i], axes[2, i]
            near[0, count], near[1, count], near[2, count], near_rows[count] = x, y, z, order[i]
            if len(places):
                near_places[count] = places[i]
            dx, dy, dz = x - min(max(x, x0), x1), y - min(max(y, y0), y1), z - min(max(z, z0), z1)
            count += np.uint64(dx * dx + dy * dy + dz * dz <= reach)
    return int(count)


@bare_kernel
def _collect(
    tree: _Arrays,
    x: float,
    y: float,
    z: float,
    k: int,
    floor: float,
    reach: float,
    limit: np.uint64,
    squares: Floats,
    found: Ints,
    spare: _Spare,
) -> tuple[int, float]:
    """One target's points within reach, nearest branch first; -1 if there is no room for them.

    When the list fills, it is cut to the k nearest and the reach shrinks to match.
    """
    axes, order, boxes, links, places = tree
    pending = spare[3]
    count, waiting, pending[0] = np.int64(0), int(len(order) > 0), 0
    while waiting:
        waiting -= 1
        node = np.int64(pending[waiting])
        if _squared_gap(boxes, node, x, y, z) > reach:
            continue
        child = np.int64(links[node, 2])
        if child:
            left, right = _squared_gap(boxes, child, x, y, z), _squared_gap(boxes, child + 1, x, y, z)
            farther = 1 if left <= right else 0
            pending[waiting], pending[waiting + 1] = child + farther, child + 1 - farther
            waiting += 2
            continue
        for i in range(np.uint64(links[node, 0]), np.uint64(links[node, 1])):
            square = (axes[0, i] - x) ** 2 + (axes[1, i] - y) ** 2 + (axes[2, i] - z) ** 2
            squares[np.uint64(count)], found[np.uint64(count)] = square, order[i]
            wanted = (square <= reach) & (square > floor)
            if len(places):
                wanted &= places[i] < limit
            count += int(wanted)
        if count >= len(found) - LEAF:
            count, reach = _shrink(squares, found, count, k, reach, spare)
            if 2 * count > len(found):
                return -1, reach
    return int(count), reach


@bare_kernel
def _scan(
    near: Floats,
    near_rows: Ints,
    near_places: Hashes,
    x: float,
    y: float,
    z: float,
    floor: float,
    reach: float,
    limit: np.uint64,
    squares: Floats,
    found: Ints,
) -> int:
    """The same among the gathered points, in loops that vectorise."""
    xs, ys, zs, all_squares = near[0], near[1], near[2], near[3]
    for i in range(len(near_rows)):
        square = (xs[i] - x) ** 2 + (ys[i] - y) ** 2 + (zs[i] - z) ** 2
        all_squares[i] = square if square > floor else np.inf
    for i in range(len(near_places)):
        all_squares[i] = all_squares[i] if near_places[i] < limit else np.inf
    count = 0
    for i in range(len(near_rows)):
        found[np.uint64(count)] = i
        count += int(all_squares[i] <= reach)
    for i in range(count):
        squares[i], found[i] = all_squares[np.uint32(found[i])], near_rows[np.uint32(found[i])]
    return count


@bare_kernel
def _query(
    tree: _Arrays,
    targets: tuple[Floats, Ints, Floats, Ints, Hashes],
    pool_coords: Floats,
    period: float,
    apart: bool,
    most: int,
    first: int,
    room: tuple[Floats, Ints, Hashes, Ints],
    answers: tuple[Ints, Floats, Floats],
) -> int:
    """Answer the targets from `first` on, and return where it stopped."""
    (positions, groups, coords, ranks, limits), (index, lags, radius) = targets, answers
    size, boxes = len(tree[1]), tree[2]
    near, lists, near_places, scratch = room
    squares, sorted_squares = near[4], near[5]
    near_rows, found, sorted_found, pending = lists[0], lists[1], lists[2], scratch[-DEEPEST - 64 :]
    spare = (sorted_squares, sorted_found, scratch, pending)
    floor = 0.0 if apart else -1.0
    diagonal = 0.0
    for axis in range(3 if size else 0):
        diagonal += (boxes[0, axis + 3] - boxes[0, axis]) ** 2
    share = max(diagonal / (size + 1), 1e-300)  # of the squared radius, for each point within it
    group_end, gathered, group_reach, last, last_k = first, -1, 0.0, first, np.int64(0)
    for t in range(first, len(positions)):
        if t == group_end:
            while group_end < len(positions) and groups[group_end] == groups[t]:
                group_end += 1
            group_reach = share * (most + 3 * np.sqrt(most) + 2)
            gathered = _gather(
                tree, positions[t:group_end], group_reach * (1 + 1e-12), near, near_rows, near_places, pending
            )
        row, k = min(t, len(ranks) - 1), np.int64(0)  # a literal would compile each callee twice
        for slot in range(ranks.shape[1]):
            k = max(k, ranks[row, slot] + 1)
        if k == 0:
            continue
        x, y, z = positions[t, 0], positions[t, 1], positions[t, 2]
        limit = limits[t] if len(limits) else np.uint64(0)
        everything = 2.1 * (diagonal + _squared_gap(boxes, np.int64(0), x, y, z))
        # Far from the data, the last target's radius plus the step from it is much the better guess.
        step = (x - positions[last, 0]) ** 2 + (y - positions[last, 1]) ** 2 + (z - positions[last, 2]) ** 2
        enough = (radius[last] + np.sqrt(step)) ** 2 * (1 + TIE) if k <= last_k else np.inf
        reach = min(share * (k + 1.8 * np.sqrt(k) + 1.5), enough)
        last, last_k = t, k
        if gathered >= 0 and reach < 1.3 * group_reach:
            reach = min(reach, group_reach)
        while True:
            if gathered >= 0 and reach <= group_reach:
                placed = near_places[: gathered if len(limits) else 0]
                count = _scan(
                    near, near_rows[:gathered], placed, x, y, z, floor, reach, limit, squares, found
                )
            else:
                count, reach = _collect(tree, x, y, z, k, floor, reach, limit, squares, found, spare)
                if count < 0:
                    return t
            if count >= k or reach >= everything:
                sort_found(squares, found, count, reach, sorted_squares, sorted_found, scratch)
                if reach >= everything or sorted_squares[k - 1] * (1 + 2 * TIE) <= reach:
                    break
            wider = max(reach * (2.0 if 3 * count >= k else 6.0), everything * 1e-30)
            wider = min(wider, enough) if reach < enough else wider
            reach = min(wider, group_reach) if gathered >= 0 and reach < group_reach else wider
        if count:
            share = 0.75 * min(share, 4 * reach / count) + 0.25 * reach / count
        radius[t] = np.sqrt(sorted_squares[k - 1] * (1 + 2 * TIE)) if count >= k else np.inf
        tied = False
        for i in range(min(int(k), count - 1)):
            tied |= sorted_squares[np.uint64(i + 1)] <= sorted_squares[i] * (1 + TIE)
        if tied:
            settle_ties(
                sorted_squares, sorted_found, count, k, pool_coords, coords[t, 0], coords[t, 1], period
            )
        for slot in range(ranks.shape[1]):
            rank = ranks[row, slot]
            if 0 <= rank < count:
                index[t, slot], lags[t, slot] = sorted_found[rank], np.sqrt(sorted_squares[rank])
    return len(positions)
