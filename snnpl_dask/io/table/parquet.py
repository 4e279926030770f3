"""Parquet and GeoParquet: one file or a folder of them, streamed by row group."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from snnpl_dask.errors import InputError
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.crs import reference_of, reprojector
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.storage import files
from snnpl_dask.io.table.names import coordinate_pairs
from snnpl_dask.io.table.numbers import is_numeric
from snnpl_dask.io.table.table import BATCH_ROWS, Batch, Table, numbered
from snnpl_dask.numerics.arrays import Floats

_PIECE_ROWS = 2**21


@dataclass(frozen=True)
class _Piece:
    address: str
    groups: range
    first_row: int
    stamp: str
    crs: str | None  # where it differs from the first file's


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
    for at, address in enumerate(addresses):
        with _opened(address) as file:
            own = _geometry(file)
            if not at:
                schema, (geometry, crs) = file.schema_arrow, own
            moved_from = _other_crs(own[1], crs, address) if geometry and own[0] else None
            pieces += _pieces(address, file.metadata, moved_from)
    limits.check_columns(label, len(schema))
    numeric = tuple(field.name for field in schema if is_numeric(field.type))
    note = "The Parquet files differ in CRS, and their geometries were reprojected to that of the first."
    warnings = (note,) * any(piece.crs for piece in pieces)
    reader = _ParquetPieces(pieces, geometry, crs)
    return Table(label, tuple(schema.names), reader, numeric, geometry, crs, warnings=warnings)


def _other_crs(own: str | None, first: str | None, address: str) -> str | None:
    """A later file's CRS, if it is not the first file's."""
    if own is None or first is None:
        if own == first:
            return None
        raise InputError(
            f"Of {files.public_address(address)} and the first Parquet file, only one states its CRS. "
            "Write the CRS into all of them, or read them one at a time."
        )
    return None if own == first or reference_of(own) == reference_of(first) else own


def _pieces(address: str, metadata: Any, crs: str | None) -> Iterator[_Piece]:
    start = first_row = rows = 0
    stamp = files.stamp(address)
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows - first_row >= _PIECE_ROWS or group == metadata.num_row_groups - 1:
            yield _Piece(address, range(start, group + 1), first_row + 1, stamp, crs)
            start, first_row = group + 1, rows


def _geometry(file: pq.ParquetFile) -> tuple[str | None, str | None]:
    """The column of geometries and its CRS, by GeoParquet's metadata or else by Parquet's own types."""
    schema, metadata = file.schema_arrow, file.metadata.metadata or {}
    geo = json.loads((schema.metadata or {}).get(b"geo", b"{}"))
    name = geo.get("primary_column")
    if name in schema.names:
        if geo["columns"][name].get("encoding", "WKB") not in ("WKB", "point"):
            return None, None
        # No "crs" means longitude and latitude; a null one means unknown.
        return name, _crs_text(geo["columns"][name].get("crs", "OGC:CRS84"), metadata)
    if not coordinate_pairs(schema.names):
        for column in map(file.schema.column, range(len(file.schema))):
            described = (
                json.loads(column.logical_type.to_json()) if column.physical_type == "BYTE_ARRAY" else {}
            )
            if described.get("Type") in ("Geometry", "Geography") and column.path in schema.names:
                return column.path, _crs_text(described.get("crs") or "OGC:CRS84", metadata)
    return None, None


def _crs_text(crs: Any, metadata: Mapping[bytes, bytes]) -> str | None:
    if isinstance(crs, str) and crs.startswith("srid:"):
        return None if crs == "srid:0" else crs.removeprefix("srid:")
    if isinstance(crs, str) and crs.startswith("projjson:"):
        crs = metadata.get(crs.removeprefix("projjson:").encode(), crs.encode()).decode(errors="replace")
    if crs is None or (isinstance(crs, str) and not crs.startswith("{")):
        return crs
    return _as_wkt(crs if isinstance(crs, str) else json.dumps(crs))


@lru_cache(maxsize=64)
def _as_wkt(projjson: str) -> str:
    import pyproj

    try:
        return pyproj.CRS.from_json(projjson).to_wkt()
    except pyproj.exceptions.CRSError:
        return projjson  # refused by name later, unless --crs replaces it


def _reprojected(batch: Any, name: str, move: Callable[[Floats], Floats]) -> Any:
    column = batch[name].storage if isinstance(batch[name], pa.ExtensionArray) else batch[name]
    if pa.types.is_struct(column.type):
        coords = move(np.column_stack([pc.struct_field(column, axis).to_numpy(False) for axis in "xy"]))
        column = pa.StructArray.from_arrays(list(coords.T), ["x", "y"], mask=column.is_null())
    else:
        shapely = require("shapely", "vector", "Reading geometries")
        shapes = shapely.from_wkb(column.to_numpy(zero_copy_only=False), on_invalid="ignore")
        moved = pa.array(shapely.to_wkb(shapely.transform(shapes, move)), column.type)
        column = pc.coalesce(moved, column)  # a damaged one is named later
    return batch.set_column(batch.schema.get_field_index(name), name, column)


@dataclass(frozen=True, eq=False)
class _ParquetPieces:
    pieces: Sequence[_Piece]
    geometry: str | None
    crs: str | None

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
            if part.crs is not None and self.geometry in columns:
                move = reprojector(part.crs, self.crs)
                batches = (_reprojected(batch, str(self.geometry), move) for batch in batches)
            yield from numbered(batches, part.first_row, label)
