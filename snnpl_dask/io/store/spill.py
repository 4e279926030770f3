"""Partition more points than memory holds, in passes that each resume.

1. Read every piece, count it and keep a thin sample of its locations, on which the plane is cut.
2. Read every piece again, and write it as runs sorted by tile.
3. While there are too many runs for one task to read from them all, cut the tiles into a few ranges, and merge each
   range's parts of the runs into new runs. A round reads a fixed number of parts a run, so reads grow as n log n.
4. For a few tiles at a time, collect their rows, merge repeats and write the chunks.
"""

import math
import shutil
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, replace
from functools import partial
from itertools import chain, count
from typing import Any

import dask
import numpy as np

from snnpl_dask.data.layout import DEFAULT_TILE_SIZE
from snnpl_dask.data.partition import Splits, merge_repeats
from snnpl_dask.data.points import SIDE, Points
from snnpl_dask.data.repeats import with_scatter, with_scatter_names
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.facts import InputSource, Repeats
from snnpl_dask.io.source.rows import Cloud, Rows, Tally, with_sides_declared
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.moving import ROOT_METADATA
from snnpl_dask.io.storage.workspace import Put, Workspace
from snnpl_dask.io.store.chunks import ABSENT
from snnpl_dask.io.store.points import FOLDER, PointArrays, StoredPoints
from snnpl_dask.io.store.runs import encode_run, read_rows
from snnpl_dask.io.tiling import tiled, with_scatter_declared
from snnpl_dask.numerics.arrays import Floats, Ints

RUN_ROWS = 2**21  # held by one task
_SAMPLE_PER_TILE = 512
_PART_ROWS, _LEAST_FAN = 2**15, 8  # a run is cut into parts of about a megabyte, and at least so many

Run = dict[str, Any]  # its name, the first tile of its range, and counts of rows
Part = tuple[str, int, int]  # a run's name, a first row and a count


@dataclass(frozen=True, eq=False)
class Spilled:
    source: InputSource
    arrays: PointArrays
    records: list[dict[str, Any]]  # by tile
    resumed: int


def tile_on_disk(cloud: Cloud, tile_size: int | None, merge: bool, scratch: str | None = None) -> InputSource:
    """Write a cloud's tiles to `scratch`, or else to a temporary folder that lasts while they are in use here."""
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
    cloud = with_sides_declared(cloud, sum(tallies, Tally()))
    tile_count = max(1, math.ceil(sum(record["kept"] for record in surveys) / size))
    limits.check_tiles(tile_count)
    sample = b"".join(files.read_bytes(workspace.at(f"samples/{piece}")) for piece in pieces)
    splits = Splits.of_sample(
        np.frombuffer(sample).reshape(-1, 2 + (cloud.source.clock is not None)), tile_count
    )

    first_ids = np.cumsum([0] + [tally.rows for tally in tallies])
    group, width = max(1, RUN_ROWS // size), PointArrays.of(cloud.source, 1).width + 1
    # Runs are tables, which end with the attributes in order of name, and then the id.
    time = width - 2 - sum(name > "time" for name in cloud.source.attribute_names)
    splits = replace(splits, axes=np.where(splits.axes == 2, time, splits.axes))
    spans = range_spans(tile_count, group)
    sorter = _Sorter(splits, workspace, width, spans, 0)
    sort = partial(sorter.sort_piece, _Sided(cloud.rows, SIDE in cloud.source.attribute_names), first_ids)
    runs, _ = workspace.map_each("sort-0", sort, pieces, "Sorting rows")
    while sorter.level < len(spans) - 2:
        merges = [
            (first, number, parts)
            for first, found in sorter.parts(runs).items()
            for number, parts in enumerate(_in_runs(found))
        ]
        sorter = replace(sorter, level=sorter.level + 1)
        runs, _ = workspace.map_each(f"sort-{sorter.level}", sorter.merge, merges, "Merging rows")

    counts = np.zeros(tile_count, np.int64)
    for run in chain.from_iterable(runs):
        counts[run["first"] : run["first"] + len(run["counts"])] += run["counts"]
    arrays = PointArrays.of(cloud.source, max(1, int(counts.max())), with_ids=not merge)
    parts = sorter.parts(runs)
    tasks = [(first, parts.get(first, [])) for first in range(0, tile_count, group)]
    groups, done = workspace.map_each("tiles", partial(_write_tiles, sorter, arrays), tasks, "Writing tiles")
    records = [record for written in groups for record in written]
    repeats = sum((Repeats(*record["repeats"]) for record in records), Repeats())
    if any(len(record["digests"]) > len(arrays.names) for record in records):
        cloud, plain, arrays = with_scatter_declared(cloud), arrays, _with_scatter_arrays(arrays)
        for record in records:
            if len(record["digests"]) == len(plain.names):
                digests = dict(zip(plain.names, record["digests"], strict=True))
                record["digests"] = [digests.get(name, ABSENT) for name in arrays.names]
    layout = StoredPoints.of(workspace.at(FOLDER), arrays, records)
    source = tiled(cloud, layout, sum(tallies, Tally()), repeats)
    return Spilled(source, arrays, records, sum(len(groups[at]) for at in done))


@dataclass(frozen=True, eq=False)
class _Sided:
    """Rows whose batches all have the attribute SIDE, or none has."""

    rows: Rows
    wanted: bool

    @property
    def piece_count(self) -> int:
        return self.rows.piece_count

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        return ((points.with_sides(self.wanted), tally) for points, tally in self.rows.read(piece))


def _with_scatter_arrays(arrays: PointArrays) -> PointArrays:
    return replace(arrays, attributes=with_scatter_names(arrays.attributes))


def _survey(rows: Rows, share: float, put: Put, piece: int) -> dict[str, Any]:
    random, tally, kept, sample = np.random.default_rng(piece), Tally(), 0, []
    for points, counted in rows.read(piece):
        tally, kept = tally + counted, kept + len(points)
        chosen = random.integers(max(1, len(points)), size=random.binomial(len(points), share))
        sample.append(points.identity[chosen].tobytes())
    put(f"samples/{piece}", b"".join(sample))
    return {"tally": astuple(tally), "kept": kept}


def range_spans(tile_count: int, group: int) -> list[int]:
    """How many tiles a range holds at each level: all of them at the first, and one task's at the last."""
    groups, most = math.ceil(tile_count / group), max(_LEAST_FAN, RUN_ROWS // _PART_ROWS)
    levels = next(levels for levels in count(1) if most**levels >= groups)
    fan = next(fan for fan in count(1) if fan**levels >= groups)
    return [group * fan**level for level in range(levels, -1, -1)]


@dataclass(frozen=True, eq=False)
class _Sorter:
    """Writes the runs of one level. A run holds rows of one range, and its record says where each part starts."""

    splits: Splits
    workspace: Workspace
    width: int
    spans: list[int]
    level: int

    @property
    def _unit(self) -> int:
        """The tiles that a record counts together. The last level counts each, for the size of the chunks."""
        return 1 if self.level == len(self.spans) - 2 else self.spans[self.level + 1]

    def sort_piece(self, rows: Rows, first_ids: Ints, put: Put, piece: int) -> list[Run]:
        tables = _tables(rows, piece, int(first_ids[piece]))
        return [self._write(put, f"{piece}-{number}", 0, table) for number, table in enumerate(tables)]

    def merge(self, put: Put, task: tuple[int, int, list[Part]]) -> list[Run]:
        first, number, parts = task
        return [self._write(put, f"{first}-{number}", first, self.read(parts))]

    def _write(self, put: Put, name: str, first: int, table: Floats) -> Run:
        name, (order, starts) = f"runs/{self.level}-{name}", self.splits.group(table)
        put(name, encode_run(table, order, starts[:0]))
        end = min(first + self.spans[self.level], self.splits.tile_count)
        counts = np.diff(starts[[*range(first, end, self._unit), end]])
        return {"name": name, "first": first, "counts": counts.tolist()}

    def parts(self, runs: Iterable[list[Run]]) -> dict[int, list[Part]]:
        """By the first tile of each range of the next level, where its rows are, in their original order."""
        found, span = defaultdict(list), self.spans[self.level + 1]
        for run in chain.from_iterable(runs):
            start, step = 0, span // self._unit
            for at in range(0, len(run["counts"]), step):
                if rows := sum(run["counts"][at : at + step]):
                    found[run["first"] + at * self._unit].append((run["name"], start, rows))
                start += rows
        return dict(sorted(found.items()))

    def read(self, parts: list[Part]) -> Floats:
        table, at = np.empty((sum(rows for _, _, rows in parts), self.width)), 0
        for name, start, rows in parts:
            table[at : at + rows] = read_rows(self.workspace.at(name), self.width, start, rows)
            at += rows
        return table


def _in_runs(parts: list[Part]) -> Iterator[list[Part]]:
    """Consecutive parts, about RUN_ROWS rows at a time."""
    first, held = 0, 0
    for end, (_, _, rows) in enumerate(parts, start=1):
        held += rows
        if held >= RUN_ROWS or end == len(parts):
            yield parts[first:end]
            first, held = end, 0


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


def _write_tiles(
    sorter: _Sorter, arrays: PointArrays, put: Put, task: tuple[int, list[Part]]
) -> list[dict[str, Any]]:
    first, table = task[0], sorter.read(task[1])
    (order, starts), records = sorter.splits.group(table), []
    for tile in range(first, min(first + sorter.spans[-1], sorter.splits.tile_count)):
        rows = table.take(order[starts[tile] : starts[tile + 1]], axis=0)
        points = arrays.points_of(rows[:, :-1].T, rows[:, -1].astype(np.int64))
        merged = points if arrays.with_ids else with_scatter(merge_repeats(points), points)
        repeats = [len(points) - len(merged), float(points.values.sum() - merged.values.sum())]
        own = _with_scatter_arrays(arrays) if "repeats" in merged.attributes else arrays
        records.append({**own.write(put, tile, merged), "repeats": repeats})
    return records
