"""A projection, not a measurement: the cost of 10¹⁰ and 10¹¹ observations, from what can be measured here.

    python -m pipelines.benchmarks.scale_projection FOLDER [raster] [points]

The workers' time is that of a small fit, multiplied. The scheduler's is measured at full size, in a rehearsal: every
tile goes through both passes, in tasks sized for 1,000 workers, but gives a stored answer in place of its work.
"""

import math
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import snnpl_dask as sn
from pipelines.benchmarks.scale import made, run_case
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import choose_metric
from snnpl_dask.data.summary import Summary, TileRecord
from snnpl_dask.estimate.centring import Centring
from snnpl_dask.estimate.pairwise.grid_table import part_table
from snnpl_dask.io.store import spill
from snnpl_dask.neighbours.pairs import Design, PairGraph
from snnpl_dask.runtime import batches, pages, remote, run
from snnpl_dask.runtime.cluster import ClusterOptions, connected

WORKERS = 1000
_SIZES = {"raster": 10**8, "points": 10**7}


def _record(record: bytes, filled: float, digests: Any, every: int, tile: int) -> bytes:
    if tile % every == 0:
        _fetch(digests.counts, 1)
    return bytes(bytearray(record)) if tile % 1000 < 1000 * filled else b""


def _table(table: Any, summary: Summary, every: int, part: tuple[int, int]) -> Any:
    if part[1] % every == 0:
        _fetch(summary.boxes, 1)
        _fetch(summary.counts, 3)
    return table


def _fetch(array: Any, count: int) -> None:
    """On a large cluster each task finds its worker with no page of the store's digests, the counts or the boxes."""
    for page in range(count if isinstance(array, pages.Paged) else 0):
        array._fetch(page)


def _first(table: Any, _: Any) -> Any:
    return table


def rehearse(data: Data, tiles: int, steps: dict[str, float]) -> dict[str, float]:
    """The driver's and scheduler's seconds and tasks in a fit of so many tiles, and the bytes sent to each worker."""
    client, known = run.active_client(), data.source.layout.tile_count
    graph = PairGraph.draw(data, choose_metric(data.source, data.frame), Design(10, 0.2))
    table = part_table(graph, Centring(data.summary.mean, ()), None, graph.parts[0])
    record = TileRecord.of(data.read(data.tiles[0]), False).packed()
    filled = len(data.tiles) / known
    sizes = [
        batches.best_size(
            round(tiles * share), WORKERS, batches.Cost(steps[step] / (known * share), len(record))
        )
        for step, share in (("Reading", 1.0), ("Finding neighbours", filled))
    ]
    digests = replace(data.summary, counts=np.ones(tiles, np.int64), boxes=np.zeros((tiles, 4)))

    def counters() -> np.ndarray:
        return np.array(
            [time.process_time(), client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)]
        )

    with patch.object(batches, "size", side_effect=sizes):
        before = counters()
        records = run.map_each(partial(_record, record, filled, digests, sizes[0]), range(tiles), "Reading")
        large = replace(data, summary=Summary.of_packed(records, False))
        parts = replace(graph, levels=((large, graph.levels[0][1]),)).parts
        run.map_reduce(
            partial(_table, table, large.summary, round(sizes[1] / filled)),
            parts,
            _first,
            "Finding neighbours",
        )
        seconds, tasks = counters() - before
    with pages.publishing(client):
        return {"seconds": seconds, "tasks": tasks, "job": len(remote.pack(large.summary).payload)}


def project(folder: Path, kind: str) -> None:
    store = made(folder, kind, _SIZES[kind], ".zarr")
    data, stored = sn.open(store), sum(path.stat().st_size for path in store.rglob("*"))
    facts = run_case(folder, f"fit-{kind}", _SIZES[kind], no_check=True)
    work = facts["worker_cpu"]
    steps = {name: work * seconds / sum(facts["steps"].values()) for name, seconds in facts["steps"].items()}
    with connected(ClusterOptions(workers=2)):
        run.map_each(abs, range(8))
        for n in (1e11, 1e10):
            factor = n / data.n
            tiles = round(data.source.layout.tile_count * factor)
            found = rehearse(data, tiles, steps)
            print(
                f"  projected, {n:.0e}: {tiles:,} tiles, store {stored * factor / 1e9:,.0f} GB, work "
                f"{work * factor:,.0f} s; {found['tasks']:,.0f} tasks, scheduler and driver {found['seconds']:.1f} s, "
                f"{found['job'] / 1e3:.0f} kB of tile lists with each job; "
                f"the scheduler keeps {work * factor / found['seconds']:,.0f} workers busy",
                flush=True,
            )


def shuffle_reads(n: float) -> None:
    """For points in no order, where each run has a part for each range below it."""
    group, runs = spill.RUN_ROWS // spill.DEFAULT_TILE_SIZE, n / spill.RUN_ROWS
    spans = spill.range_spans(math.ceil(n / spill.DEFAULT_TILE_SIZE), group)
    levels = len(spans) - 1
    print(
        f"projected, ingest of {n:.0e} points: {levels} levels, {runs * levels * spans[0] / spans[1]:.1e} reads"
    )


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or _SIZES:
        project(Path(sys.argv[1]), name)
    for count in (1e10, 1e11):
        shuffle_reads(count)
