"""Neighbours on a grid: offsets sorted by distance give the tree's answers without a search."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import Grid
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.neighbours import halo
from snnpl_dask.neighbours.search import BATCH_ENTRIES, MOST_NEIGHBOURS, Neighbours, nearest
from snnpl_dask.neighbours.ties import TIE, scratch_size, settle_ties, sort_found
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel

_SPARSEST = 0.05  # share of a tile's cells that hold a value, below which the tree is faster
_CELLS_PER_NEIGHBOUR = 5  # a corner cell sees a quarter of the stencil


@dataclass(frozen=True)
class Stencil:
    """A rectangle of offsets. Its outer ring only proves that nothing beyond is nearer."""

    down: int
    across: int
    radius: float

    def seam(self, grid: Grid, metric: Metric) -> int:
        """How many columns at each edge have neighbours across the edge, on a grid that goes round the globe."""
        if not metric.period:
            return 0
        return max(0, math.ceil(grid.shape[1] + self.across - metric.period / abs(grid.transform[0])))


def offset_table(
    grid: Grid, metric: Metric, stencil: Stencil, stride: int, rows: range | Ints
) -> tuple[Ints, Floats, Ints]:
    """For each row: the steps to its nearest cells in an image of `stride` columns, their lags, and how many.

    Each row of steps ends in at least one 0.
    """
    shape = len(rows), (2 * stencil.down - 1) * (2 * stencil.across - 1)
    steps, lags, lengths = np.zeros(shape, np.int64), np.empty(shape), np.empty(len(rows), np.int64)
    sizes = grid.shape[0], stencil.down, stencil.across
    _fill(np.asarray(rows), sizes, _geometry(grid, metric), stencil.radius, stride, steps, lags, lengths)
    return steps, lags, lengths


def _geometry(grid: Grid, metric: Metric) -> tuple[Floats, Floats, bool, float]:
    lengths = np.array([*metric.axis_lengths, metric.radius])
    return np.array(grid.transform, np.float64), lengths, metric.flat, metric.period


def tile_neighbours(
    data: Data, metric: Metric, tile: int, points: Points, k: int, ranks: Ints | None = None
) -> Iterator[Neighbours]:
    """The k nearest other observations to each point of a tile, by the fastest exact method."""
    grid = data.grid
    box, stencil = Window.around(points.coords, metric.period), None
    if grid is not None and len(points):
        stencil = plan(grid, metric, box, len(points) / _cells_around(points.ids, grid.shape[1]), k)
    if grid is None or stencil is None:
        yield from nearest(data, metric, points.coords, k, ranks=ranks, leave_out=True, own=(tile, points))
        return
    window = halo.widen(box, metric, stencil.radius)
    pool = data.gather(window, {tile: points})
    image, top, left = _image(pool.ids, len(points), grid.shape[1], stencil.down, stencil.across)
    wanted = np.ascontiguousarray(np.arange(k)[None] if ranks is None else ranks, np.int16)
    lines = range(1) if metric.flat else range(top + stencil.down, top + len(image) - stencil.down)
    table = offset_table(grid, metric, stencil, image.shape[1], lines)
    shape = grid.shape[1], top, left, stencil.down, stencil.seam(grid, metric)
    missed, size = [], max(1, BATCH_ENTRIES // max(wanted.shape[1], 1))
    for start in range(0, len(points), size):
        some = wanted if len(wanted) == 1 else wanted[start : start + size]
        ids = points.ids[start : start + size]
        rows, index, lags, failed = _walk(ids, some, image, shape, *table)
        missed.append(failed + start)
        if len(rows):
            yield Neighbours(rows + start, pool, index, lags)
    rest = np.concatenate(missed)
    rest_ranks = None if ranks is None else ranks[rest]
    for batch in nearest(data, metric, points.coords[rest], k, ranks=rest_ranks, leave_out=True):
        yield replace(batch, rows=rest[batch.rows])


def plan(grid: Grid, metric: Metric, box: Window, density: float, k: int) -> Stencil | None:
    """A stencil for the k nearest to cells in a box, a share `density` of which have values. None to use a tree."""
    a, b, _, d, e, _ = grid.transform
    if metric.ratio != 1 or (grid.rotated and metric.period):
        return None
    if abs(a * b + d * e) > 1e-9 * abs(a * e - b * d):  # sheared
        return None
    width, height = metric.axis_lengths
    if not metric.flat:
        width = height * math.cos(math.radians(max(abs(box.south), abs(box.north))))
    column_step, row_step = math.hypot(a * width, d * height), math.hypot(b * width, e * height)
    if density < _SPARSEST or column_step < 0.02 * row_step:
        return None
    cells = _CELLS_PER_NEIGHBOUR * k / density
    widest = (
        column_step
        if metric.flat
        else abs(a) * height * math.cos(math.radians(np.clip(0, box.south, box.north)))
    )
    radius = max(math.sqrt(cells * widest * row_step / math.pi), 1.01 * min(column_step, row_step))
    stencil = Stencil(int(radius / row_step) + 1, int(radius / column_step) + 1, radius)
    if stencil.down * stencil.across > 4 * cells or (metric.period and stencil.across * abs(a) > 90):
        return None
    if metric.name == "equirectangular":
        reach = stencil.across * abs(a)
        turns = {math.floor((x - metric.centre[0]) / 360 + 0.5) for x in (box.west - reach, box.east + reach)}
        if len(turns) > 1:  # the projection's cut parts cells that the grid has side by side
            return None
    return stencil


@kernel
def _span(ids: Ints, width: int) -> tuple[int, int, int, int]:
    top, bottom, left, right, start = ids[0] // width, ids[0] // width, width, 0, -width
    for cell in ids:
        if not 0 <= cell - start < width:
            start, top, bottom = cell // width * width, min(top, cell // width), max(bottom, cell // width)
        left, right = min(left, cell - start), max(right, cell - start)
    return top, bottom + 1, left, right + 1


def _cells_around(ids: Ints, width: int) -> int:
    top, bottom, left, right = _span(ids, width)
    return (bottom - top) * (right - left)


@kernel
def _image(ids: Ints, targets: int, width: int, down: int, across: int) -> tuple[Ints, int, int]:
    """The pool's row at each cell around its first `targets` points, or -1."""
    top, bottom, left, right = _span(ids[:targets], width)
    top, left = top - down, left - across
    image = np.full((bottom + down - top, right + across - left), -1, np.int32)
    row = 0
    for i in range(len(ids)):
        if not 0 <= ids[i] - row * width < width:
            row = ids[i] // width
        down_by, across_by = row - top, ids[i] - row * width - left
        if 0 <= down_by < image.shape[0] and 0 <= across_by < image.shape[1]:
            image[down_by, across_by] = i
    return image, top, left


@kernel
def _squared_chord(latitude: float, other: float, across: float, radius: float) -> float:
    first, second = math.radians(latitude), math.radians(other)
    rings = math.cos(first) * math.cos(second) if max(abs(latitude), abs(other)) < 90 else 0.0
    return 4 * radius**2 * (math.sin((second - first) / 2) ** 2 + rings * across)


@kernel
def _offsets(
    row: int, shape: tuple[int, ...], geometry: tuple[Floats, Floats, bool, float], radius: float, stride: int
) -> tuple[Ints, Floats]:
    """The steps through the image that are proven to be the nearest from this row, in order, and their lags."""
    height, down, across = shape
    t, lengths, flat, period = geometry
    sphere = lengths[2]
    size = (2 * down + 1) * (2 * across + 1)
    steps, squares, coords = np.empty(size, np.int64), np.empty(size), np.empty((size, 2))
    y = t[4] * (row + 0.5) + t[5] if not flat else 0.0
    haversines = np.empty(across + 1)
    for j in range(across + 1):
        haversines[j] = math.sin(math.radians(t[0] * j) / 2) ** 2
    count, proven = 0, radius * radius
    for i in range(-down, down + 1):
        if not flat and not 0 <= row + i < height:
            continue
        other = t[4] * (row + i + 0.5) + t[5]
        level, slope = _squared_chord(y, other, 0.0, sphere), _squared_chord(y, other, 1.0, sphere)
        for j in range(-across, across + 1):
            dx, dy = t[0] * j + t[1] * i, t[3] * j + t[4] * i
            square = (dx * lengths[0]) ** 2 + (dy * lengths[1]) ** 2
            if not flat:
                square = level + (slope - level) * haversines[abs(j)]
            if abs(i) == down or abs(j) == across:
                proven = min(proven, square)
            elif i or j:
                steps[count], squares[count] = i * stride + j, square
                coords[count, 0], coords[count, 1] = dx, y + dy
                count += 1
    found, order, lags, kept = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size), np.int64(0)
    for i in range(count):
        squares[kept], found[kept] = squares[i], i
        kept += int(squares[i] * (1 + 4 * TIE) < proven)
    sort_found(squares, found, kept, proven, lags, order, np.empty(scratch_size(size), np.int32))
    settle_ties(lags, order, kept, kept, coords, 0.0, y, 0.0 if flat else period)
    ordered = np.empty(kept, np.int64)
    for i in range(kept):
        ordered[i], lags[i] = steps[order[i]], math.sqrt(lags[i])
    return ordered, lags


@kernel
def _fill(
    rows: Ints,
    shape: tuple[int, ...],
    geometry: tuple[Floats, Floats, bool, float],
    radius: float,
    stride: int,
    steps: Ints,
    lags: Floats,
    lengths: Ints,
) -> None:
    for line in range(len(rows)):
        found, distances = _offsets(rows[line], shape, geometry, radius, stride)
        lengths[line] = len(found)
        for i in range(len(found)):
            steps[line, i], lags[line, i] = found[i], distances[i]


@kernel
def _walk(
    ids: Ints,
    ranks: Ints,
    image: Ints,
    shape: tuple[int, ...],
    all_steps: Ints,
    all_lags: Floats,
    lengths: Ints,
) -> tuple[Ints, Ints, Floats, Ints]:
    """The rows that the stencil answers, their neighbours and lags, and the rows that it cannot."""
    width, top, left, down, seam = shape
    n, slots, cells = len(ids), ranks.shape[1], image.reshape(image.size)
    rows, failed = np.empty(n, np.int64), np.empty(n, np.int64)
    index, lags = np.empty((n, slots), np.int32), np.empty((n, slots))
    row, steps, distances = -1, all_steps[0], all_lags[0]
    hits = np.empty(MOST_NEIGHBOURS + 1, np.int64)
    done = 0
    for t in range(n):
        if not 0 <= ids[t] - row * width < width:
            row = ids[t] // width
            line = min(row - top - down, len(lengths) - 1)
            steps, distances = all_steps[line, : lengths[line]], all_lags[line]
        column, wanted, k = ids[t] - row * width, min(t, len(ranks) - 1), 0
        for slot in range(slots):
            k = max(k, ranks[wanted, slot] + 1)
        centre, count, step = (row - top) * image.shape[1] + column - left, 0, 0
        while count < k and step < len(steps):
            hits[np.uint64(count)] = step
            count += int(cells[np.uint64(centre + steps[np.uint64(step)])] >= 0)
            step += 1
        if k and (count < k or not seam <= column < width - seam):
            failed[t - done] = t
            continue
        for slot in range(slots):
            rank = ranks[wanted, slot]
            if rank < 0:
                index[done, slot], lags[done, slot] = -1, 0.0
            else:
                step = hits[rank]
                index[done, slot], lags[done, slot] = cells[centre + steps[step]], distances[step]
        rows[done] = t
        done += 1
    return rows[:done], index[:done], lags[:done], failed[: n - done]
