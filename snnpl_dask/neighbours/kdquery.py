"""Search a kd-tree for many targets in spatial order.

Targets come in small compact groups. The points near a group are gathered once. Each target then collects
whatever lies within a radius guessed from the last one, and sorts that. There is no heap, and few branches
that the processor cannot predict.
"""

import numpy as np

from snnpl_dask.neighbours import kdwalk
from snnpl_dask.neighbours.kdtree import DEEPEST, LEAF, Tree
from snnpl_dask.neighbours.kdwalk import Cloud, Found, Nodes, Spare
from snnpl_dask.neighbours.ties import TIE, scratch_size, settle_ties, sort_found
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints
from snnpl_dask.numerics.jit import bare_kernel
from snnpl_dask.numerics.simd import VECTOR_SIZE

_NO_ORDER = np.empty(0, np.uint64)

_Room = tuple[Cloud, Found, Spare, Floats]  # the points near a group, one target's list, and a region


def query_tree(
    tree: Tree,
    positions: Floats,
    groups: Ints,
    coords: Floats,
    pool_coords: Floats,
    period: float,
    ranks: Ints,
    leave_out: bool,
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
    pool = ((tree.axes, tree.order, places), (tree.boxes, tree.links), tree.positions, pool_coords)
    targets, answers = (positions, groups, coords, ranks, limits), (index, lags, radius)
    done, room = 0, (6 if order is None else 16) * most + 12 * LEAF
    while done < n:
        done = _query(
            pool, targets, float(period), leave_out, most, done, _room(room, order is not None), answers
        )
        room *= 4  # it stopped at a target with more equal distances than there was room for
    return index, lags, radius


def _room(size: int, ordered: bool) -> _Room:
    """Working arrays for lists of up to `size` points."""
    near_rows, rows, sorted_rows = np.empty((3, size), np.int32)
    scratch, pending = np.empty(scratch_size(size), np.int32), np.empty(DEEPEST + 64, np.int32)
    return (
        (np.zeros((3, size + VECTOR_SIZE)), near_rows, np.empty(size * ordered, np.uint64)),
        (np.empty(size), rows, np.empty(kdwalk.WORD)),
        (np.zeros(size), sorted_rows, scratch, pending),
        np.zeros(kdwalk.REGION),
    )


@bare_kernel
def _query(
    pool: tuple[Cloud, Nodes, Floats, Floats],
    targets: tuple[Floats, Ints, Floats, Ints, Hashes],
    period: float,
    leave_out: bool,
    most: int,
    first: int,
    room: _Room,
    answers: tuple[Ints, Floats, Floats],
) -> int:
    """Find the neighbours of the targets from `first` on, and return the target at which it stopped."""
    (positions, groups, coords, ranks, limits), (index, lags, radius) = targets, answers
    (tree, nodes, pool_positions, pool_coords), (near, found, spare, region) = pool, room
    sorted_squares, sorted_found, scratch, pending = spare
    size, boxes, zero = len(tree[1]), nodes[0], np.int64(0)  # a literal would compile each callee twice
    diagonal = 0.0
    for axis in range(3 if size else 0):
        diagonal += (boxes[0, axis + 3] - boxes[0, axis]) ** 2
    share = max(diagonal / (size + 1), 1e-300)  # of the squared radius, for each point within it
    alike = len(ranks) == 1 and not len(limits) and not leave_out  # one target's neighbours would do for any
    # Whether the last target was offshore, where its neighbours say more than the density does.
    far = bool(zero)
    group_end, gathered, group_reach, last, last_k = first, -1, 0.0, first, zero
    for t in range(first, len(positions)):
        if t == group_end:
            while group_end < len(positions) and groups[group_end] == groups[t]:
                group_end += 1
            gathered, group_reach = -1, 0.0
        if not far and group_reach == 0:
            group_reach = share * (most + 3 * np.sqrt(most) + 2)
            kdwalk.region_around(positions[t:group_end], region)
            gathered = kdwalk.gather(tree, nodes, region, far, group_reach * (1 + 1e-12), near, pending)
        row, k = min(t, len(ranks) - 1), zero
        for slot in range(ranks.shape[1]):
            k = max(k, ranks[row, slot] + 1)
        if k == 0:
            continue
        x, y, z = positions[t, 0], positions[t, 1], positions[t, 2]
        target = (x, y, z, 0.0 if leave_out else -1.0, limits[t] if len(limits) else np.uint64(0))
        everything = 2.1 * (diagonal + kdwalk.squared_gap(boxes, zero, x, y, z))
        if far:
            reach = enough = kdwalk.farthest(pool_positions, sorted_found[:k], x, y, z) * (1 + 3 * TIE)
        else:
            step = (
                (x - positions[last, 0]) ** 2 + (y - positions[last, 1]) ** 2 + (z - positions[last, 2]) ** 2
            )
            enough = (
                (radius[last] + np.sqrt(step)) ** 2 * (1 + TIE) if gathered < 0 and k <= last_k else np.inf
            )
            reach = min(share * (k + 1.8 * np.sqrt(k) + 1.5), enough)
        last, last_k = t, k
        if gathered >= 0 and reach < 1.3 * group_reach:
            reach = min(reach, group_reach)
        while True:
            if gathered >= 0 and reach <= group_reach:
                count = kdwalk.scan(near, zero, gathered, target, reach, found, zero)
            else:
                count, reach = kdwalk.collect(tree, nodes, target, k, reach, found, spare)
                if count < 0:
                    return t
            if count >= k or reach >= everything:
                sort_found(found[0], found[1], count, reach, sorted_squares, sorted_found, scratch)
                if reach >= everything or sorted_squares[k - 1] * (1 + 2 * TIE) <= reach:
                    break
            wider = max(reach * (2.0 if 3 * count >= k else 6.0), everything * 1e-30)
            wider = min(wider, enough) if reach < enough else wider
            reach = min(wider, group_reach) if gathered >= 0 and reach < group_reach else wider
        far = alike and count >= k and 4 * sorted_squares[0] > sorted_squares[k - 1]
        if far and group_reach < np.inf and t + 1 < group_end:
            reach = kdwalk.region_of_candidates(
                positions[t:group_end], pool_positions, sorted_found[:k], region
            )
            gathered, group_reach = kdwalk.gather(tree, nodes, region, far, reach, near, pending), np.inf
        if count and not far:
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
