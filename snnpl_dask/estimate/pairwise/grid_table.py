"""Condense the pairs of a grid's tile directly from its image.

The pairs are those of `PairGraph.pairs`, but none is stored: all that share an offset share a lag, so each is added
at once to the sums of its offset.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import GridLayout, as_image
from snnpl_dask.data.hashing import place_hash, salt, uniform
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.estimate.centring import Centring
from snnpl_dask.estimate.pairwise.pairset import Groups, pair_sets, sets_of
from snnpl_dask.estimate.pairwise.table import CondensedPairs
from snnpl_dask.neighbours import stencil
from snnpl_dask.neighbours.pairs import PairGraph, Part
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.neighbours.thinning import Bernoulli, FixedBudget, Thinning
from snnpl_dask.numerics.arrays import Floats, Ints, Mask
from snnpl_dask.numerics.jit import fused_kernel, kernel
from snnpl_dask.numerics.simd import Vector, load, splat, store

SMALLEST_BLOCK = 8000  # cells; each block has tables of its own, so smaller ones are quicker as pairs

_MOST_RANKS = 2**20  # held at once
_WIDER = (1, 8, 128)  # times as many offsets, for the few cells that the last stencil left
_TERMS = np.array(
    [[1.0, 1, 0, 0], [1, -1, 1, 0], [0, 0, 0, 1]]
)  # (target, neighbour, 1) to (s, d, neighbour, 1)


def part_table(graph: PairGraph, centring: Centring, blocks: Groups | None, part: Part) -> CondensedPairs:
    """Condense the pairs of one part: from its image if possible, and otherwise pair by pair."""
    table = grid_table(graph, centring, part, blocks)
    if table is not None:
        return table
    sets = pair_sets(graph, centring, blocks, False, part)
    return sum(map(CondensedPairs.of, sets), CondensedPairs.empty(len(centring.means) + 1))


def grid_table(
    graph: PairGraph, centring: Centring, part: Part, blocks: Groups | None = None
) -> CondensedPairs | None:
    """The table of a part, or None if it is not a plain image that a stencil suits."""
    (data, thinning), tile = graph.levels[part[0]], part[1]
    layout, metric, k = data.source.layout, graph.metric, thinning.neighbors
    if (
        type(layout) is not GridLayout
        or data.steps
        or (blocks is not None and (layout.grid.rotated or data.n < SMALLEST_BLOCK * blocks.count))
        or type(thinning) not in (Thinning, FixedBudget, Bernoulli)
    ):
        return None
    box, (rows, columns) = Window(*data.summary.boxes[tile].tolist()), layout.block(tile)
    cells = math.prod(span.stop - span.start for span in layout.grid.cell_range(box, rows, columns))
    density = 2.0 ** round(math.log2(data.summary.counts[tile] / cells))  # so that tiles share stencils
    plan = partial(stencil.plan, layout.grid, metric, box, density)
    if plan(k) is None:
        return None
    tables, width = [], columns.stop - columns.start
    height = max(1, _MOST_RANKS // (width * (thinning.each + 1 if isinstance(thinning, FixedBudget) else k)))
    for block, strip, span, waiting in _pieces(layout, rows, columns, height, blocks):
        ranks, found = _ranks(thinning, layout, strip, span), []
        for wider in _WIDER:
            if waiting.any() and (chosen := plan(k * wider)) is not None:
                found += _tables(layout, metric, chosen, centring.means[0], strip, span, ranks, waiting)
        if waiting.any():
            down, across = np.nonzero(waiting)
            coords = layout.grid.centres(down + strip.start, across + span.start)
            points = Points.of(coords, layout.cells.read(strip, span)[down, across])
            found += _searched(data, metric, centring, points, k, ranks[:, down, across].T)
        tables += [replace(table, cells=table.cells + np.array([block, 0])) for table in found]
    return sum(tables[1:], tables[0]) if tables else CondensedPairs.empty(2)


def _pieces(
    layout: GridLayout, rows: slice, columns: slice, height: int, blocks: Groups | None
) -> Iterator[tuple[int, slice, slice, Mask]]:
    """Each block's part of each strip of a tile: the block, the rows and columns around the part, and its cells."""
    for top in range(rows.start, rows.stop, height):
        strip = slice(top, min(top + height, rows.stop))
        shape = (strip.stop - top, columns.stop - columns.start)
        if blocks is None:
            yield 0, strip, columns, np.ones(shape, np.bool_)
            continue
        (x, y), coords = layout.grid.axes(strip, columns), np.empty((*shape, 2))
        coords[..., 0], coords[..., 1] = x, y[:, None]
        labels = blocks.of(Points.of(coords.reshape(-1, 2))).reshape(shape)
        changes = np.concatenate([labels[:, 0], labels[:, 1:][labels[:, 1:] != labels[:, :-1]]])
        for block in np.unique(changes).tolist():
            own = labels == block
            (up, down), (left, right) = (np.flatnonzero(own.any(axis))[[0, -1]].tolist() for axis in (1, 0))
            around = slice(top + up, top + down + 1), slice(columns.start + left, columns.start + right + 1)
            yield block, *around, own[up : down + 1, left : right + 1].copy()


def _ranks(thinning: Thinning, layout: GridLayout, rows: slice, columns: slice) -> Ints:
    """`Thinning.ranks` of every cell of a block, as (slots, rows, columns)."""
    shape, grid = (rows.stop - rows.start, columns.stop - columns.start), layout.grid
    if isinstance(thinning, FixedBudget) and not (thinning.extra.limit or grid.rotated):
        (x, y), frame = grid.axes(rows, columns), thinning.extra.frame
        if not (frame.geographic and np.abs(y).max() > 90 - 1e-9):
            across = frame.fractions(np.column_stack([x, np.zeros(len(x))]))[:, 0].copy()
            up = frame.fractions(np.column_stack([np.zeros(len(y)), y]))[:, 1].copy()
            ranks = np.empty((thinning.each, *shape), np.int16)
            _draw(across, up, salt(thinning.extra.seed, "thinning"), thinning.neighbors, ranks)
            return ranks
    drawn = None
    if type(thinning) is not Thinning:
        drawn = thinning.ranks(grid.centres(*np.mgrid[rows, columns].reshape(2, -1)))
    if drawn is None:
        drawn = np.broadcast_to(np.arange(thinning.neighbors), (shape[0] * shape[1], thinning.neighbors))
    return np.array(drawn.T, np.int16, order="C").reshape(drawn.shape[1], *shape)


def _tables(
    layout: GridLayout,
    metric: Metric,
    plan: stencil.Stencil,
    mean: float,
    rows: slice,
    columns: slice,
    ranks: Ints,
    waiting: Mask,
) -> list[CondensedPairs]:
    """Condense the pairs of the waiting cells whose neighbours the stencil finds.

    Of the waiting cells that the stencil answers, if any. Those, and cells with no value, stop waiting.
    """
    busy, stride = np.flatnonzero(waiting.any(axis=1)), columns.stop - columns.start + 2 * plan.across
    everywhere = metric.flat or len(busy) == len(waiting)
    if not everywhere and 4 * plan.down * plan.across * len(busy) > 2 * waiting.size:
        return []  # sorting the offsets of so many rows would take longer than a tree
    lines = range(1) if metric.flat else range(rows.start, rows.stop) if everywhere else busy + rows.start
    table = (_shared_offsets if everywhere else stencil.offset_table)(
        layout.grid, metric, plan, stride, lines
    )
    corner = rows.start + int(busy[0]) - plan.down, columns.start - plan.across
    image = _image(layout, corner, (int(busy[-1] - busy[0]) + 1 + 2 * plan.down, stride))
    seam = plan.seam(layout.grid, metric)
    inner = seam - columns.start, layout.grid.shape[1] - seam - columns.start
    found = _add_pairs(image, np.isfinite(image), float(mean), ranks, waiting, busy, inner, *table, _TERMS)
    if not len(found):
        return []
    s, _, other, count, ss, dd, others, lags = found.T
    zero = np.zeros(len(found))
    products = [ss, 2 * s, 2 * s, 4 * count, dd, zero, zero, zero, others, other, other, count]
    return [CondensedPairs.of_sums(lags**2, np.stack(products, axis=1).reshape(-1, 3, 2, 2))]


_shared_offsets = lru_cache(maxsize=8)(stencil.offset_table)


def _image(layout: GridLayout, corner: tuple[int, int], shape: tuple[int, int]) -> Floats:
    """Read a block of cells in their own precision, with NaN beyond the grid's edge."""
    (top, left), (height, width) = corner, layout.grid.shape
    rows = slice(max(top, 0), min(top + shape[0], height))
    columns = slice(max(left, 0), min(left + shape[1], width))
    image = inside = layout.cells.read(rows, columns)
    if inside.shape != shape:
        image = np.full(shape, np.nan, inside.dtype)
        image[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left] = inside
    return as_image(image)


def _searched(
    data: Data, metric: Metric, centring: Centring, points: Points, k: int, ranks: Ints
) -> list[CondensedPairs]:
    batches = nearest(data, metric, points.coords, k, ranks=ranks, leave_out=True)
    sets = sets_of(((points, batch) for batch in batches), metric, centring, None, False)
    return list(map(CondensedPairs.of, sets))


@kernel
def _draw(across: Floats, up: Floats, salted: np.uint64, neighbors: int, ranks: Ints) -> None:
    """The ranks of `FixedBudget`, by Floyd's algorithm, with a whole row in each loop so that it vectorises."""
    hashes, slots = np.empty(len(across), np.uint64), len(ranks)
    for i in range(len(up)):
        y = up[i]
        for j in range(len(across)):
            hashes[j] = place_hash(across[j], y, salted)
        for slot in range(slots):
            last, drawn = neighbors - slots + slot, ranks[slot, i]
            for j in range(len(across)):
                drawn[j] = np.int32(uniform(hashes[j], slot) * (last + 1))
            for earlier in range(slot):
                taken = ranks[earlier, i]
                for j in range(len(across)):
                    drawn[j] = np.int16(last) if drawn[j] == taken[j] else drawn[j]


@kernel
def _add_pairs(
    image: Floats,
    valid: Mask,
    mean: float,
    ranks: Ints,
    waiting: Mask,
    busy: Ints,
    inner: tuple[int, int],
    all_steps: Ints,
    all_lags: Floats,
    lengths: Ints,
    terms: Floats,
) -> Floats:
    """For each offset that has pairs, in each row where lags differ by row: Σ of s, d, n, 1, s², d², n², and the lag.

    Here n is the neighbour's value, s the pair's sum and d its difference. The image is of the `busy` rows, those
    between them and a margin. Only the `inner` columns have all their neighbours on this side of the globe's seam.
    """
    (slots, _, width), stride, size = ranks.shape, image.shape[1], all_steps.shape[1]
    down, across = (len(image) - (busy[-1] - busy[0] + 1)) // 2, (stride - width) // 2
    values, present = image.reshape(image.size), valid.reshape(valid.size)
    # The last offset of a row of steps is 0. Its sums take whatever is not a pair, so that no loop branches.
    sums, found = np.zeros((size, 8)), np.empty((min(all_steps.size, ranks.size), 8))
    hits, chosen, whole = np.empty(size, np.int64), np.empty(width, np.uint32), np.empty(width, np.bool_)
    of_target, of_other = load(terms, 0), load(terms, 1)
    shift, count = load(terms, 2) - splat(mean) * (of_target + of_other), 0
    for line in range(len(busy)):
        i, own = busy[line], min(line, len(lengths) - 1)
        start, todo, steps = (i - busy[0] + down) * stride + across, waiting[i], all_steps[own]
        here, last, any_left = present[start : start + width], np.int16(0), False
        for slot in range(slots):
            wanted = ranks[slot, i]
            for j in range(width):
                last = np.int16(max(last, wanted[j]))
        for j in range(width):
            todo[j] &= here[j]
            whole[j] = todo[j] & (last < lengths[own]) & (inner[0] <= j) & (j < inner[1])
        # A cell whose first offsets all hold values has its ranks at those very offsets.
        for step in steps[: last + 1]:
            there = present[start + step : start + step + width]
            for j in range(width):
                whole[j] &= there[j]
        any_whole = False
        for j in range(width):
            todo[j] &= not whole[j]
            any_left, any_whole = any_left | todo[j], any_whole | whole[j]
        for slot in range(slots if any_whole else 0):
            wanted = ranks[slot, i]
            for j in range(width):
                chosen[j] = wanted[j] if whole[j] & (wanted[j] >= 0) else size - 1
            # Four offsets are read first, as some processors hold every load until earlier stores have addresses.
            for j in range(0, width - 3, 4):
                four = _at(chosen, j), _at(chosen, j + 1), _at(chosen, j + 2), _at(chosen, j + 3)
                _add(sums, four[0], values, start + j, steps, of_target, of_other, shift)
                _add(sums, four[1], values, start + j + 1, steps, of_target, of_other, shift)
                _add(sums, four[2], values, start + j + 2, steps, of_target, of_other, shift)
                _add(sums, four[3], values, start + j + 3, steps, of_target, of_other, shift)
            for j in range(width - width % 4, width):
                _add(sums, chosen[j], values, start + j, steps, of_target, of_other, shift)
        for j in range(max(inner[0], 0), min(inner[1], width) if any_left else 0):
            if not todo[j]:
                continue
            needed, seen, step = 0, 0, 0
            for slot in range(slots):
                needed = max(needed, ranks[slot, i, j] + 1)
            while seen < needed and step < lengths[own]:
                hits[np.uint64(seen)] = step
                seen += present[np.uint64(start + j + steps[np.uint64(step)])]
                step += 1
            todo[j] = seen < needed
            for slot in range(0 if todo[j] else slots):
                offset = hits[ranks[slot, i, j]] if ranks[slot, i, j] >= 0 else size - 1
                _add(sums, np.uint32(offset), values, start + j, steps, of_target, of_other, shift)
        for step in range(lengths[own] if len(lengths) > 1 or line == len(busy) - 1 else 0):
            if sums[step, 3]:
                sums[step, 7] = all_lags[own, step]
                for term in range(8):
                    found[count, term], sums[step, term] = sums[step, term], 0.0
                count += 1
    return found[:count]


@fused_kernel
def _at(array: Ints, place: int) -> int:
    return array[np.uint64(place)]


@fused_kernel
def _add(
    sums: Floats,
    offset: int,
    values: Floats,
    cell: int,
    steps: Ints,
    of_target: Vector,
    of_other: Vector,
    shift: Vector,
) -> None:
    target, other = values[np.uint64(cell)], values[np.uint64(cell + steps[offset])]
    terms = splat(target) * of_target + splat(other) * of_other + shift
    store(sums, 2 * offset, load(sums, 2 * offset) + terms)
    store(sums, 2 * offset + 1, load(sums, 2 * offset + 1) + terms * terms)
