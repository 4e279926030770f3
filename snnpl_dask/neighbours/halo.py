"""Decide where a search looks: a first window around the targets, then tiles that could hold something nearer."""

import heapq
from collections.abc import Callable, Iterator

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.window import Window
from snnpl_dask.numerics.arrays import Floats, Ints


def guess_halo(data: Data, metric: Metric, box: Window, k: int) -> float:
    """About twice the distance to the k-th neighbour, from the density of the tiles under the box."""
    under = data.summary.touching(box)
    if not len(under):
        return 0.0
    sides, counts = metric.sides(data.summary.boxes[under]), data.summary.counts[under]
    halos = np.maximum(1.25 * np.sqrt(k * sides.prod(axis=1) / counts), k * sides.max(axis=1) / counts)
    return float(np.median(halos) / np.sqrt(metric.ratio))


def widen(box: Window, metric: Metric, halo: float) -> Window:
    """A window that holds everything within `halo` of any point in the box."""
    corners = np.array([[x, y] for x in (box.west, box.east) for y in (box.south, box.north)])
    return Window.around(metric.balls(corners, halo), metric.period)


def crowded(data: Data, window: Window) -> bool:
    """Whether the window may hold too much to read at once."""
    summary = data.summary
    return bool(summary.counts[summary.touching(window)].sum() > max(10 * summary.overview.most, 1_000_000))


def holds_all(data: Data, window: Window) -> bool:
    boxes = data.summary.overview.boxes
    return bool((window.contains(boxes) | np.isnan(boxes[:, 0])).all())


def tiles_beyond(
    data: Data, metric: Metric, window: Window, place: Floats, reach: Callable[[], float]
) -> Iterator[int]:
    """The tiles that are not inside the window, nearest to a place first, for as long as they are within reach."""
    summary, place = data.summary, place[None]
    pages = np.flatnonzero(~np.isnan(summary.overview.boxes[:, 0]))
    distances = gaps(metric, place, summary.overview.boxes[pages])
    queue = [
        (distance, False, page) for distance, page in zip(distances.tolist(), pages.tolist(), strict=True)
    ]
    heapq.heapify(queue)
    while queue and queue[0][0] <= reach():
        _, is_tile, number = heapq.heappop(queue)
        if is_tile:
            yield number
            continue
        tiles = summary.tiles_of(number)
        tiles = tiles[~window.contains(summary.boxes[tiles])]
        distances = gaps(metric, place, summary.boxes[tiles])
        for distance, tile in zip(distances.tolist(), tiles.tolist(), strict=True):
            heapq.heappush(queue, (distance, True, tile))


def halves(coords: Floats, metric: Metric, box: Window) -> list[Ints]:
    """The rows on each side of the median along the box's longer side."""
    along = coords[:, int(np.argmax(metric.sides(box.box[None])[0]))]
    return np.array_split(np.argsort(along), 2)


def gaps(metric: Metric, coords: Floats, boxes: Floats) -> Floats:
    """A lower bound on the distance from (n, 2) locations to (n, 4) boxes; either n may be 1."""
    x, y = coords.T
    west, south, east, north = boxes.T
    across = x - (west + east) / 2
    if metric.period:
        across -= metric.period * np.round(across / metric.period)
    across = np.maximum(np.abs(across) - (east - west) / 2, 0)
    if metric.flat:
        width, height = metric.axis_lengths
        return np.hypot(across * width, (y - np.clip(y, south, north)) * height) * (1 - 1e-6)
    across, y, south, north = (np.radians(angle) for angle in (across, y, south, north))
    nearest = np.clip(np.arctan2(np.sin(y), np.cos(y) * np.cos(across)), south, north)
    haversines = [
        np.sin((latitude - y) / 2) ** 2 + np.cos(y) * np.cos(latitude) * np.sin(across / 2) ** 2
        for latitude in (nearest, south, north)
    ]
    chord = 2 * metric.radius * np.sqrt(np.maximum(np.min(haversines, axis=0), 0))
    return chord * (1 - 1e-6) - 1e-12 * metric.km_per_degree
