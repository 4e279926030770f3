"""Nested one-in-four subsamples, for neighbours at long range."""

from dataclasses import replace

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.partition import MemoryPoints
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.slices import Slices, span_of
from snnpl_dask.data.summary import Summary, TileRecord
from snnpl_dask.neighbours.sparse import Sparse
from snnpl_dask.runtime import run

IN_MEMORY = 300_000  # a level of about this many points or fewer is gathered, so its cost is bounded
_SPARSE = 1 / 16  # a share whose tiles are small enough to remember


def subsamples(data: Data, seed: int, purpose: str, smallest: int, finest: int = 1) -> list[Data]:
    """Nested one-in-four subsamples of the data, as a list of levels.

    Level 0 is the data. Level l keeps the locations whose sort key, of this seed and purpose, is below 2^64 / 4^l.
    The last level is the last expected to hold `smallest` points. All share the data's frame. A gathered level
    has exact counts; the others are views whose counts are estimates. No level finer than `finest` is gathered.
    """
    levels, gathered = [data], None
    while data.n / 4 ** len(levels) >= smallest:
        share = 0.25 ** len(levels)
        subset = draw_share(data.frame, share, seed, purpose)
        level = data.thinned(subset, share)
        if data.n * share <= IN_MEMORY and len(levels) >= finest:
            gathered = (
                concatenate(run.map_each(level.read, level.tiles)) if gathered is None else subset(gathered)
            )
            if not len(gathered):
                break
            level = in_memory(data, gathered)
        elif share <= _SPARSE:
            level = Sparse.of(level)
        levels.append(level)
    return levels


def in_memory(data: Data, points: Points) -> Data:
    """Some of the data's points as data of their own, with the same frame and so the same hashes."""
    layout = MemoryPoints.partition(points, merge=False)
    records = [TileRecord.of(layout.read(tile), data.source.geographic) for tile in range(layout.tile_count)]
    summary = replace(Summary.of(records, data.source.geographic), frame=data.frame)
    if data.summary.slices is not None:
        counts = np.bincount(data.slices.numbers(points.keys), minlength=len(data.slices))
        spans = np.array([span_of(tile) for tile in layout.tiles])
        summary = replace(summary, slices=Slices(data.slices.keys, counts, spans))
    return Data(replace(data.source, layout=layout), summary)
