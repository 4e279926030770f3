"""Results at points. Tasks write them by tile; they are then streamed back into the order of the input."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from snnpl_dask.data.layout import Layout
from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError, log
from snnpl_dask.io.loading.targets import Targets
from snnpl_dask.io.output.grids import TileWork
from snnpl_dask.io.output.labels import STACKED, Labels
from snnpl_dask.io.output.tables import write_table
from snnpl_dask.io.source.arrays import ArrayRows
from snnpl_dask.io.storage.workspace import Build, Put
from snnpl_dask.io.store.runs import encode_run, read_run
from snnpl_dask.io.table.numbers import is_numeric
from snnpl_dask.io.table.original_columns import carried_columns
from snnpl_dask.io.table.table import BATCH_ROWS, Batch
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import progress

BUCKET_NUMBERS = 2**23  # results that the driver holds at a time


def write_points(
    build: Build,
    targets: Targets,
    names: Sequence[str],
    work: TileWork,
    kind: str,
    stage: str | None,
    labels: Labels,
) -> Counter[str]:
    bucket_rows = max(1, BUCKET_NUMBERS // (len(names) + 1))
    if timed := targets.clock is not None and kind != "csv" and targets.mesh is None:
        work = partial(_with_times, targets.layout, work)
    task = partial(_write_tile, work, bucket_rows, targets.n)
    records, _ = build.workspace.map_each("tile", task, range(targets.layout.tile_count), stage)
    parts = [build.workspace.at(f"results/{tile}") for tile in range(len(records))]
    results = _InOrder(parts, len(names) + timed, bucket_rows, targets.n)
    if kind in ("csv", "parquet"):
        write_table(build, _rows(targets, names, results, kind), kind)
    elif kind == "geopackage":
        from snnpl_dask.io.output.geopackage import write_geopackage

        features = (_located(targets, table) for table in _rows(targets, names, results, kind))
        write_geopackage(build, features, targets.crs, labels)
    else:
        from snnpl_dask.io.output.labelled import write_mesh, write_rows

        if targets.mesh is not None:
            write_mesh(build, targets, dict(zip(names, results.take(targets.n).T, strict=True)), kind, labels)
        else:
            stacked = [] if labels.along is None else [STACKED, labels.along]
            write_rows(build, targets, _rows(targets, names, results, kind, stacked), kind, labels)
    return sum(map(Counter, records), Counter())


def _with_times(layout: Layout, work: TileWork, tile: int) -> tuple[Ints, Floats, Counter[str]]:
    """A tile's results, and then a column of times, which even the targets with no result have."""
    points, (ids, columns, counts) = layout.read(tile), work(tile)
    order = np.argsort(points.ids)
    table = np.full((len(points), columns.shape[1] + 1), np.nan)
    if len(points):
        table[np.searchsorted(points.ids[order], ids), :-1], table[:, -1] = columns, points.keys[order]
    return points.ids[order], table, counts


def _write_tile(work: TileWork, bucket_rows: int, n: int, put: Put, tile: int) -> Counter[str]:
    ids, columns, counts = work(tile)
    order = np.argsort(ids, kind="stable")
    starts = np.searchsorted(ids[order], np.arange(math.ceil(n / bucket_rows) + 1) * bucket_rows)
    put(f"results/{tile}", encode_run(np.column_stack([ids, columns]).astype(np.float64), order, starts))
    return counts


class _InOrder:
    """Hands out the results in order of id, holding one bucket of them."""

    def __init__(self, parts: Sequence[str], width: int, bucket_rows: int, n: int) -> None:
        self._parts, self._bucket_rows, self._n = parts, bucket_rows, n
        self._held, self._next_bucket, self.taken = np.empty((0, width)), 0, 0

    def take(self, count: int) -> Floats:
        self.taken += count
        if self.taken > self._n:
            raise _changed()
        while len(self._held) < count:
            self._held = np.concatenate([self._held, self._bucket(self._next_bucket)])
            self._next_bucket += 1
        rows, self._held = self._held[:count], self._held[count:]
        progress.report("Writing", self.taken, self._n)
        return rows

    def _bucket(self, bucket: int) -> Floats:
        first, width = bucket * self._bucket_rows, self._held.shape[1]
        table = np.full((min(self._bucket_rows, self._n - first), width), np.nan)
        for part in self._parts:
            (rows,) = read_run(
                part, math.ceil(self._n / self._bucket_rows), width + 1, range(bucket, bucket + 1)
            )
            table[rows[:, 0].astype(np.int64) - first] = rows[:, 1:]
        return table


def _changed() -> InputError:
    return InputError("The table of targets changed while it was in use. Run the command again.")


def _rows(
    targets: Targets, names: Sequence[str], results: _InOrder, kind: str, also: Sequence[str] = ()
) -> Iterator[pa.Table]:
    """Yield the output's rows, batch by batch.

    The input's columns, then the results. No column keeps a name of theirs, or one that is `also` taken.
    """
    for table in _input_columns(targets, kind):
        own = names_apart(table.column_names, [*names, *also], kind)
        if own != table.column_names:
            if not results.taken:
                log.warning(
                    "%s", "A column of the targets has the name of a result, and is kept as NAME_input."
                )
            table = table.rename_columns(own).replace_schema_metadata(table.schema.metadata)
        columns = results.take(len(table)).T
        if targets.clock is not None and len(columns) > len(names):
            table = _dated(table, columns[-1], targets.clock, kind)
        for name, column in zip(names, columns[: len(names)], strict=True):
            table = table.append_column(name, pa.array(column, from_pandas=True))
        yield table
    if results.taken != targets.n:
        raise _changed()


def _dated(table: pa.Table, times: Floats, clock: Clock, kind: str) -> pa.Table:
    """Replace the input's spelling of the times with real times. NetCDF and Zarr encode the numbers later."""
    from snnpl_dask.io.output.times import time_column

    encoded = kind in ("netcdf", "zarr")
    column = pa.array(times) if encoded else time_column(times, clock, kind)
    if (at := table.schema.get_field_index(clock.name)) < 0:
        return table.append_column(clock.name, column)
    own = table.schema.field(at).type
    typed = pa.types.is_temporal(own) or (clock.calendar is None and is_numeric(own))
    return table if typed and not encoded else table.set_column(at, clock.name, column)


def _located(targets: Targets, table: pa.Table) -> tuple[pa.Table, Floats]:
    """The rows without a geometry that placed them, and their coordinates."""
    if targets.mesh is not None or isinstance(targets.rows, ArrayRows):
        return table, np.column_stack(table.columns[:2])
    place = targets.rows.columns.place
    coords, _ = targets.rows.coordinates(Batch(table, np.arange(len(table))))
    return table.drop_columns(list(place)) if len(place) == 1 else table, coords


def names_apart(own: Sequence[str], results: Sequence[str], kind: str) -> list[str]:
    """The input's column names, with `_input` after any that a result has. A GeoPackage ignores case."""
    key: Callable[[str], str] = str.lower if kind == "geopackage" else str
    reserved, names = set(map(key, results)), list(own)
    for at, name in enumerate(own):
        if key(name) in reserved:
            while key(name) in reserved or name in names:
                name += "_input"
            names[at] = name
    return names


def _input_columns(targets: Targets, kind: str) -> Iterator[pa.Table]:
    names = ["lon", "lat"] if targets.geographic else ["x", "y"]
    batches: Any
    if targets.mesh is not None and targets.clock is not None:
        from snnpl_dask.io.output.times import time_column

        pieces = targets.mesh.identities()
        return (
            pa.table(
                [*each[:, :2].T.copy(), time_column(each[:, 2], targets.clock, kind)],
                names=[*names, targets.clock.name],
            )
            for each in pieces
        )
    if targets.mesh is not None:
        batches = targets.mesh.locations()
    elif isinstance(targets.rows, ArrayRows):
        batches = np.split(targets.rows.points.coords, range(BATCH_ROWS, targets.n, BATCH_ROWS))
    else:
        return carried_columns(targets.rows, targets.crs, "parquet" if kind == "geopackage" else kind)
    return (pa.table([coords[:, 0], coords[:, 1]], names=names) for coords in batches)
