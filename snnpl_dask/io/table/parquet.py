"""Parquet and GeoParquet: one file or a folder of them, streamed by row group."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from snnpl_dask.errors import InputError
from snnpl_dask.io.source import limits
from snnpl_dask.io.storage import files
from snnpl_dask.io.table.numbers import is_numeric
from snnpl_dask.io.table.table import BATCH_ROWS, Batch, Table, numbered

_PIECE_ROWS = 2**21


@dataclass(frozen=True)
class _Piece:
    address: str
    groups: range
    first_row: int
    stamp: str


@contextmanager
def _opened(address: str) -> Iterator[pq.ParquetFile]:
    with files.reading(address), files.open_binary(address) as file:
        try:
            # With a buffer, even a huge row group is read a page at a time.
            yield pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True)
        except (pa.ArrowException, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise InputError(
                f"{files.public_address(address)} is truncated or damaged ({files.scrub(error).strip()})."
            ) from None


def read_parquet(label: str, addresses: Sequence[str]) -> Table:
    pieces: list[_Piece] = []
    for address in reversed(addresses):
        with _opened(address) as file:
            schema = file.schema_arrow
            pieces[:0] = _pieces(address, file.metadata)
    limits.check_columns(label, len(schema))
    geometry, crs = _geometry(schema)
    numeric = tuple(field.name for field in schema if is_numeric(field.type))
    return Table(label, tuple(schema.names), _ParquetPieces(pieces), numeric, geometry, crs)


def _pieces(address: str, metadata: Any) -> Iterator[_Piece]:
    start = first_row = rows = 0
    stamp = files.stamp(address)
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows - first_row >= _PIECE_ROWS or group == metadata.num_row_groups - 1:
            yield _Piece(address, range(start, group + 1), first_row + 1, stamp)
            start, first_row = group + 1, rows


def _geometry(schema: pa.Schema) -> tuple[str | None, str | None]:
    geo = json.loads((schema.metadata or {}).get(b"geo", b"{}"))
    name = geo.get("primary_column")
    if name not in schema.names:
        return None, None
    if geo["columns"][name].get("encoding", "WKB") not in ("WKB", "point"):
        return None, None
    # GeoParquet: no "crs" means longitude and latitude; a null one means unknown.
    crs = geo["columns"][name].get("crs", "OGC:CRS84")
    if isinstance(crs, dict):
        import pyproj

        crs = pyproj.CRS.from_json_dict(crs).to_wkt()
    return name, crs


@dataclass(frozen=True, eq=False)
class _ParquetPieces:
    pieces: Sequence[_Piece]

    @property
    def count(self) -> int:
        return len(self.pieces)

    def read(self, piece: int, columns: Sequence[str]) -> Iterator[Batch]:
        part = self.pieces[piece]
        label = files.public_address(part.address)
        files.check_unchanged(part.address, part.stamp)
        with _opened(part.address) as file:
            if absent := set(columns) - set(file.schema_arrow.names):
                raise InputError(f"{label} lacks the column {min(absent)!r}, which the first file has.")
            batches = file.iter_batches(BATCH_ROWS, list(part.groups), list(columns), use_threads=False)
            yield from numbered(batches, part.first_row, label)
