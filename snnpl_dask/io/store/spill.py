"""Partition more points than memory holds, in three passes that each resume.

1. Read every piece, count it and keep a thin sample of its locations, on which the plane is cut.
2. Read every piece again, and write it as runs sorted by tile.
3. For a few tiles at a time, collect their rows from all runs, merge repeats and write the chunks.
"""

import math
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import dask
import numpy as np

from snnpl_dask.data.layout import DEFAULT_TILE_SIZE
from snnpl_dask.data.partition import Splits, merge_repeats
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.facts import InputSource, Repeats
from snnpl_dask.io.source.rows import Cloud, Rows, Tally
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.workspace import ROOT_METADATA, Put, Workspace
from snnpl_dask.io.store.points import FOLDER, PointArrays, StoredPoints
from snnpl_dask.io.store.runs import encode_run, read_run
from snnpl_dask.io.tiling import tiled
from snnpl_dask.numerics.arrays import Floats, Ints

RUN_ROWS = 2**21  # held by one task
_SAMPLE_PER_TILE = 512


@dataclass(frozen=True, eq=False)
class Spilled:
    source: InputSource
    arrays: PointArrays
    records: list[dict[str, Any]]  # by tile
    resumed: int


def tile_on_disk(cloud: Cloud, tile_size: int | None, merge: bool, scratch: str | None = None) -> InputSource:
    """Tiles in `scratch` or else in a temporary folder, which lasts as long as they are in use here."""
    folder = scratch or tempfile.mkdtemp(prefix="snnpl-", dir=dask.config.get("temporary-directory", None))
    workspace = Workspace(
        folder,
        "The table is too large for memory and is being sorted there. Set TMPDIR to a shared volume, "
        "or first write a store that every worker can see, with snnpl ingest.",
    )
    try:
        workspace.begin()
        workspace.put(f"{FOLDER}/{ROOT_METADATA}", b"{}")
        source = spill(cloud, workspace, tile_size, merge).source
    except BaseException:
        if scratch is None:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    if scratch is None:
        shutil.rmtree(workspace.at("runs"), ignore_errors=True)
        weakref.finalize(source.layout, shutil.rmtree, folder, ignore_errors=True)
    return source


def spill(cloud: Cloud, workspace: Workspace, tile_size: int | None, merge: bool = True) -> Spilled:
    """Write the tiles as chunks in the workspace. Unmerged points, which are targets, keep their ids."""
    size, pieces = tile_size or DEFAULT_TILE_SIZE, range(cloud.rows.piece_count)
    survey = partial(_survey, cloud.rows, min(1 / 16, _SAMPLE_PER_TILE / size))
    surveys, _ = workspace.map_each("survey", survey, pieces, "Counting rows")
    tallies = [Tally(*record["tally"]) for record in surveys]
    tile_count = max(1, math.ceil(sum(record["kept"] for record in surveys) / size))
    limits.check_tiles(tile_count)
    sample = b"".join(files.read_bytes(workspace.at(f"samples/{piece}")) for piece in pieces)
    splits = Splits.of_sample(np.frombuffer(sample).reshape(-1, 2), tile_count)

    first_ids = np.cumsum([0] + [tally.rows for tally in tallies])
    by_piece: dict[int, list[str]] = {}
    counts = np.zeros(tile_count, np.int64)

    def count(piece: int, record: dict[str, Any]) -> None:
        by_piece[piece] = record["runs"]
        counts[:] += record["counts"]

    workspace.stream("sort", partial(_sort, cloud.rows, splits, first_ids), pieces, count, "Sorting rows")
    runs = [name for piece in pieces for name in by_piece[piece]]

    arrays = PointArrays.of(cloud.source, max(1, int(counts.max())), with_ids=not merge)
    group = max(1, RUN_ROWS // size)
    collect = _Collect([workspace.at(name) for name in runs], tile_count, group, arrays)
    groups, done = workspace.map_each("tiles", collect, range(0, tile_count, group), "Writing tiles")
    records = [record for written in groups for record in written]
    repeats = sum((Repeats(*record["repeats"]) for record in records), Repeats())
    layout = StoredPoints.of(workspace.at(FOLDER), arrays, records)
    source = tiled(cloud, layout, sum(tallies, Tally()), repeats)
    return Spilled(source, arrays, records, sum(len(groups[at]) for at in done))


def _survey(rows: Rows, share: float, put: Put, piece: int) -> dict[str, Any]:
    random, tally, kept, sample = np.random.default_rng(piece), Tally(), 0, []
    for points, counted in rows.read(piece):
        tally, kept = tally + counted, kept + len(points)
        chosen = random.integers(max(1, len(points)), size=random.binomial(len(points), share))
        sample.append(points.coords[chosen].tobytes())
    put(f"samples/{piece}", b"".join(sample))
    return {"tally": astuple(tally), "kept": kept}


def _sort(rows: Rows, splits: Splits, first_ids: Ints, put: Put, piece: int) -> dict[str, Any]:
    names: list[str] = []
    counts = np.zeros(splits.tile_count, np.int64)
    for table in _tables(rows, piece, int(first_ids[piece])):
        order, starts = splits.group(table)
        names.append(f"runs/{piece}-{len(names)}")
        put(names[-1], encode_run(table, order, starts))
        counts += np.diff(starts)
    return {"runs": names, "counts": counts.tolist()}


def _tables(rows: Rows, piece: int, first_id: int) -> Iterator[Floats]:
    """Rows of x, y, value, covariates and id, about RUN_ROWS at a time."""
    parts: list[Floats] = []
    for points, _ in rows.read(piece):
        parts.append(np.column_stack([*points.columns, points.ids + first_id]))
        if sum(map(len, parts)) >= RUN_ROWS:
            table, parts = np.concatenate(parts), []
            yield table
    if parts:
        yield np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class _Collect:
    runs: Sequence[str]
    tile_count: int
    group: int
    arrays: PointArrays

    def __call__(self, put: Put, first: int) -> list[dict[str, Any]]:
        tiles, width = range(first, min(first + self.group, self.tile_count)), self.arrays.width + 1
        parts = [read_run(address, self.tile_count, width, tiles) for address in self.runs]
        records = []
        for at, tile in enumerate(tiles):
            table = np.concatenate([np.empty((0, width)), *(part[at] for part in parts)])
            points = self.arrays.points_of(table[:, :-1].T, table[:, -1].astype(np.int64))
            merged = points if self.arrays.with_ids else merge_repeats(points)
            repeats = [len(points) - len(merged), float(points.values.sum() - merged.values.sum())]
            records.append({**self.arrays.write(put, tile, merged), "repeats": repeats})
        return records
