"""Frames of pandas, GeoPandas and Dask, and tables of Arrow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from snnpl_dask.io.source import limits
from snnpl_dask.io.source.lazy import await_persisted, compute_part
from snnpl_dask.io.table.numbers import is_numeric, is_text, mostly_numbers
from snnpl_dask.io.table.table import BATCH_ROWS, Batch, Table, distinct_names, numbered


def read_frame(frame: Any) -> Table:
    if hasattr(frame, "to_arrow") and not hasattr(frame, "index"):
        frame = frame.to_arrow()
    if isinstance(frame, pa.Table):
        frame = frame.to_pandas()
    lazy = hasattr(frame, "npartitions")
    if lazy:
        await_persisted(frame)
    head = _flat(frame._meta if lazy else frame.head(200))
    limits.check_columns("The frame", len(head.columns))
    headings = tuple(map(str, head.columns))
    names = distinct_names(headings)
    geometry = getattr(head, "active_geometry_name", None)
    first = _to_arrow(head, names, names)
    return Table(
        "the frame",
        names,
        _Partitions(frame.to_delayed(), names) if lazy else FramePieces(frame, names),
        tuple(name for name in names if _holds_numbers(first[name])),
        geometry=None if geometry is None else str(geometry).strip(),
        crs=None if geometry is None else head.crs,
        in_files=lazy,
        headings=headings,
    )


def _holds_numbers(column: Any) -> bool:
    return is_numeric(column.type) or (
        is_text(column.type) and mostly_numbers(column.drop_null().to_pylist())
    )


def _flat(frame: Any) -> Any:
    """The frame with the named levels of its index as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _to_arrow(frame: Any, names: Sequence[str], wanted: Sequence[str]) -> pa.Table:
    places = {name: at for at, name in enumerate(names)}
    return pa.table({name: _to_column(frame.iloc[:, places[name]]) for name in wanted})


def _to_column(series: Any) -> Any:
    if series.dtype.name == "geometry":
        return pa.array(series.to_wkb().to_numpy(), pa.binary(), from_pandas=True)
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # objects of mixed types
        return pa.array(series.astype(pd.StringDtype()), from_pandas=True)


def _batches(frame: Any, names: Sequence[str], wanted: Sequence[str]) -> Iterator[pa.Table]:
    for start in range(0, len(frame), BATCH_ROWS):
        yield _to_arrow(_flat(frame.iloc[start : start + BATCH_ROWS]), names, wanted)


@dataclass(frozen=True, eq=False)
class FramePieces:
    frame: Any
    names: tuple[str, ...]
    count: int = 1

    def read(self, piece: int, columns: Sequence[str]) -> Iterator[Batch]:
        return numbered(_batches(self.frame, self.names, columns), 0, "the frame (counting from 0)")


@dataclass(frozen=True, eq=False)
class _Partitions:
    parts: Sequence[Any]
    names: tuple[str, ...]

    @property
    def count(self) -> int:
        return len(self.parts)

    def read(self, piece: int, columns: Sequence[str]) -> Iterator[Batch]:
        frame = compute_part(self.parts[piece])
        return numbered(_batches(frame, self.names, columns), 0, f"partition {piece} (counting from 0)")
