"""The file of held-out predictions that `validate -o` writes."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.workspace import building
from snnpl_dask.validation.held_out import COLUMNS

_BLOCK_ROWS = 2**19  # a table of up to this many keeps the order of the input


@contextmanager
def prediction_table(
    output: files.Address | None, clock: Clock | None = None
) -> Iterator[Callable[[int, Points], None] | None]:
    """Collect held-out predictions in a block, and write them as a table at its end.

    Gives a function that takes a fold's number and some of its predictions. They wait in a temporary file.
    """
    if output is None:
        yield None
        return
    name = files.base_name(output).lower()
    if not name.endswith((".csv", ".csv.gz", ".parquet", ".pq")):
        raise InputError(f"Held-out predictions are a table. End the name of {name} with .csv or .parquet.")
    from snnpl_dask.io.output.tables import write_table

    with building(output, None) as build, tempfile.TemporaryFile() as waiting:

        def keep(fold: int, rows: Points) -> None:
            times = np.zeros(len(rows)) if clock is None else rows.keys
            waiting.write(
                np.column_stack([rows.covariates, np.full(len(rows), fold), times, rows.ids]).tobytes()
            )

        yield keep
        kind = "csv" if ".csv" in name[-7:] else "parquet"
        write_table(build, _tables(waiting, clock, kind), kind)


def _tables(waiting: IO[bytes], clock: Clock | None, kind: str) -> Iterator[Any]:
    import pyarrow as pa

    from snnpl_dask.io.output.times import time_column

    waiting.seek(0)
    while block := waiting.read(8 * (len(COLUMNS) + 3) * _BLOCK_ROWS):
        rows = np.frombuffer(block).reshape(-1, len(COLUMNS) + 3)
        *columns, folds, times, _ = rows[np.argsort(rows[:, -1], kind="stable")].T
        table = pa.table([*map(np.ascontiguousarray, columns), folds.astype(np.int64)], [*COLUMNS, "fold"])
        yield table if clock is None else table.add_column(2, "time", time_column(times, clock, kind))
