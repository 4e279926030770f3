"""Ways to pick points out of a kd-tree: for a group of targets, or for one.

Points are tested four at a time into a word of bits, and only the hits are copied. A loop that tested and copied
each point in turn would make every store wait for a whole distance.
"""

import numpy as np

from snnpl_dask.neighbours.kdtree import LEAF
from snnpl_dask.neighbours.ties import TIE, sort_found
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints
from snnpl_dask.numerics.jit import bare_kernel, fused_kernel, inline
from snnpl_dask.numerics.simd import VECTOR_SIZE, Vector, at_most, larger, lowest_bit, read, splat, write

# (3, n + VECTOR_SIZE) positions, their n rows in the pool, and their places in an order or none.
Cloud = tuple[Floats, Ints, Hashes]
Nodes = tuple[Floats, Ints]  # boxes and links
# A position, the squared distance that a point must exceed, and the place that it must precede.
Target = tuple[float, float, float, float, np.uint64]
Found = tuple[Floats, Ints, Floats]  # squared distances, their rows, and room for a word's worth of trials
Spare = tuple[Floats, Ints, Ints, Ints]  # sorted squares and rows, the sort's scratch, and a stack of nodes

WORD = 64
# A region is six rows of x, y and z: the corners of a box, and for candidates those of 2 δ and of q.
REGION = (6, 3)


@bare_kernel
def _bound(points: Floats, corners: Floats) -> None:
    for axis in range(3):
        least, greatest = np.inf, -np.inf
        for i in range(len(points)):
            least, greatest = min(least, points[i, axis]), max(greatest, points[i, axis])
        corners[0, axis], corners[1, axis] = least, greatest


@bare_kernel
def region_around(group: Floats, region: Floats) -> None:
    """Set `region` to the bounding box of a group of targets."""
    _bound(group, region[:2])


@bare_kernel
def region_of_candidates(group: Floats, pool: Floats, nearest: Ints, region: Floats) -> float:
    """Set `region` to hold the candidate neighbours of a group of targets.

    Every point that could displace the first target's `nearest` for another target. Gives the reach.
    From t + δ, p is no farther than q only if |p − t|² ≤ |q − t|² + 2 δ·(p − q). Far from the data that leaves a
    thin slice of the coast, where a ball around the group would cut deep into it.
    """
    _bound(group, region[2:4])
    spread = 0.0
    for axis in range(3):
        own, least, greatest = group[0, axis], np.inf, -np.inf
        for row in nearest:
            least, greatest = min(least, pool[row, axis]), max(greatest, pool[row, axis])
        region[0, axis], region[1, axis], region[4, axis], region[5, axis] = own, own, least, greatest
        region[2, axis], region[3, axis] = 2 * (region[2, axis] - own), 2 * (region[3, axis] - own)
        spread += (region[3, axis] - region[2, axis]) ** 2
    reach = farthest(pool, nearest, group[0, 0], group[0, 1], group[0, 2])
    return reach + 8 * TIE * (reach + spread)


@bare_kernel
def farthest(pool: Floats, rows: Ints, x: float, y: float, z: float) -> float:
    """The greatest squared distance to some points."""
    most = 0.0
    for i in range(len(rows)):
        row = np.uint32(rows[i])
        most = max(most, (pool[row, 0] - x) ** 2 + (pool[row, 1] - y) ** 2 + (pool[row, 2] - z) ** 2)
    return most


@fused_kernel
def _node_excess(boxes: Floats, node: int, region: Floats, slack: bool) -> float:
    """The squared gap from the region's box, less any slack 2 δ·(p − q) at its greatest."""
    total = 0.0
    for axis in range(3):
        low, high = boxes[node, axis], boxes[node, axis + 3]
        total += max(max(low - region[1, axis], region[0, axis] - high), 0.0) ** 2
        if slack:
            total -= max(
                region[2, axis] * (low - region[5, axis]), region[3, axis] * (high - region[4, axis])
            )
    return total


@fused_kernel
def _point_excess(axes: Floats, first: int, region: Floats, slack: bool) -> Vector:
    """The excess that `_node_excess` gives for a node, for four points at once."""
    total = splat(0.0)
    for axis in range(3):
        p = read(axes, axis * axes.shape[1] + first)
        gap = larger(larger(p - splat(region[1, axis]), splat(region[0, axis]) - p), splat(0.0))
        total = total + gap * gap
        if slack:
            down = splat(region[2, axis]) * (p - splat(region[5, axis]))
            total = total - larger(down, splat(region[3, axis]) * (p - splat(region[4, axis])))
    return total


@inline
def _first_bits(count: int) -> np.uint64:
    return ~np.uint64(0) >> np.uint64(WORD - count)


@bare_kernel
def gather(
    tree: Cloud, nodes: Nodes, region: Floats, slack: bool, reach: float, near: Cloud, pending: Ints
) -> int:
    """Copy out the points of a region, and count them; -1 if they are too many."""
    (axes, order, places), (boxes, links), (near_axes, near_rows, near_places) = tree, nodes, near
    count, waiting, pending[0] = np.uint64(0), int(len(order) > 0), 0
    while waiting:
        waiting -= 1
        node = np.int64(pending[waiting])
        if _node_excess(boxes, node, region, slack) > reach:
            continue
        if links[node, 2]:
            pending[waiting], pending[waiting + 1] = links[node, 2] + 1, links[node, 2]
            waiting += 2
            continue
        if count + LEAF >= len(near_rows):
            return -1
        start, width, hits = np.int64(links[node, 0]), links[node, 1] - links[node, 0], np.uint64(0)
        for i in range(0, width, VECTOR_SIZE):
            hits |= at_most(_point_excess(axes, start + i, region, slack), splat(reach)) << np.uint64(i)
        hits &= _first_bits(width)
        while hits:
            hit, hits = np.uint64(start) + lowest_bit(hits), hits & (hits - np.uint64(1))
            for axis in range(3):
                near_axes[axis, count] = axes[axis, hit]
            near_rows[count] = order[hit]
            if len(places):
                near_places[count] = places[hit]
            count += np.uint64(1)
    return int(np.int64(count))


@fused_kernel
def scan(cloud: Cloud, first: int, end: int, target: Target, reach: float, found: Found, count: int) -> int:
    """Add a run of points, those within reach, to a list of `count`. Gives its new length."""
    (axes, rows, places), (x, y, z, floor, limit), (squares, found_rows, trials) = cloud, target, found
    stride, total = axes.shape[1], np.uint64(count)
    for start in range(first, end, WORD):
        width, hits = min(WORD, end - start), np.uint64(0)
        for i in range(0, width, VECTOR_SIZE):
            dx, dy = read(axes, start + i) - splat(x), read(axes, stride + start + i) - splat(y)
            dz = read(axes, 2 * stride + start + i) - splat(z)
            square = dx * dx + dy * dy + dz * dz
            write(trials, i, square)
            hits |= (at_most(square, splat(reach)) & ~at_most(square, splat(floor))) << np.uint64(i)
        hits &= _first_bits(width)
        while hits:
            bit, hits = lowest_bit(hits), hits & (hits - np.uint64(1))
            squares[total], found_rows[total] = trials[bit], rows[np.uint64(start) + bit]
            total += np.uint64(len(places) == 0 or places[np.uint64(start) + bit] < limit)
    return int(np.int64(total))


@fused_kernel
def squared_gap(boxes: Floats, node: int, x: float, y: float, z: float) -> float:
    dx = max(max(boxes[node, 0] - x, x - boxes[node, 3]), 0.0)
    dy = max(max(boxes[node, 1] - y, y - boxes[node, 4]), 0.0)
    dz = max(max(boxes[node, 2] - z, z - boxes[node, 5]), 0.0)
    return dx * dx + dy * dy + dz * dz


@bare_kernel
def collect(
    tree: Cloud, nodes: Nodes, target: Target, k: int, reach: float, found: Found, spare: Spare
) -> tuple[int, float]:
    """One target's points within reach, nearest branch first; -1 if there is no room for them.

    When the list fills, it is cut to the k nearest and the reach shrinks to match.
    """
    (boxes, links), (x, y, z, _, _), pending, room = nodes, target, spare[3], len(found[1])
    count, waiting, pending[0] = np.int64(0), int(len(tree[1]) > 0), 0
    while waiting:
        waiting -= 1
        node = np.int64(pending[waiting])
        if squared_gap(boxes, node, x, y, z) > reach:
            continue
        child = np.int64(links[node, 2])
        if child:
            left, right = squared_gap(boxes, child, x, y, z), squared_gap(boxes, child + 1, x, y, z)
            farther = 1 if left <= right else 0
            pending[waiting], pending[waiting + 1] = child + farther, child + 1 - farther
            waiting += 2
            continue
        count = scan(tree, np.int64(links[node, 0]), np.int64(links[node, 1]), target, reach, found, count)
        if count >= room - LEAF:
            count, reach = _shrink(found[0], found[1], count, k, reach, spare)
            if 2 * count > room:
                return -1, reach
    return int(np.int64(count)), reach


@bare_kernel
def _shrink(squares: Floats, rows: Ints, count: int, k: int, reach: float, spare: Spare) -> tuple[int, float]:
    """Keep only the k nearest and their equals."""
    sorted_squares, sorted_rows, scratch, _ = spare
    sort_found(squares, rows, count, reach, sorted_squares, sorted_rows, scratch)
    reach, kept = min(reach, sorted_squares[k - 1] * (1 + 2 * TIE)), 0
    while kept < count and sorted_squares[kept] <= reach:
        squares[kept], rows[kept] = sorted_squares[kept], sorted_rows[kept]
        kept += 1
    return kept, reach
