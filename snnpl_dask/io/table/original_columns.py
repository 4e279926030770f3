"""A table's own columns, carried into an output as they were."""

import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from snnpl_dask.errors import InputError
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.table.numbers import to_floats
from snnpl_dask.io.table.observations import TableRows
from snnpl_dask.io.table.table import Batch

# Cells that would not survive as numbers: 007, a long identifier, a telephone number.
_CODE = r"^\s*(-?0\d|\+|-?\d{16,}\s*$)"


def carried_columns(rows: TableRows, crs: str | None, kind: str) -> Iterator[pa.Table]:
    """Yield the table's own columns for an output, batch by batch. For CSV, text stays as it was written.

    For typed formats, a column of text that is all numbers becomes so.
    """
    table = rows.table
    types = _number_types(rows) if table.textual and kind != "csv" else {}
    for batch in _batches(rows):
        columns = {name: batch.columns[name] for name in table.names}
        for name, number_type in types.items():
            columns[name] = pa.array(rows.numbers(batch, name)[0], from_pandas=True).cast(number_type)
        metadata = None
        if table.geometry is not None and not table.textual:
            metadata = _carry_geometry(columns, rows, batch, crs, kind)
        names = (
            table.headings if kind == "csv" and table.headings and len(columns) == len(table.names) else None
        )
        yield pa.table(list(columns.values()), names=list(names or columns), metadata=metadata)


def _batches(rows: TableRows) -> Iterator[Batch]:
    for piece in range(rows.piece_count):
        yield from rows.table.pieces.read(piece, rows.table.names)


def _number_types(rows: TableRows) -> dict[str, pa.DataType]:
    texts = {rows.table.geometry, rows.columns.time, *rows.categories}
    used = [name for name in rows.columns.used if name not in texts]
    types = {name: pa.float64() if name in used else pa.int64() for name in (*rows.table.numeric, *used)}
    for batch in _batches(rows):
        for name in set(types) - set(used):
            cells = batch.columns[name]
            if pc.any(pc.match_substring_regex(cells, _CODE)).as_py() or not _all_numbers(rows, cells, name):
                del types[name]
            elif not pc.all(pc.match_substring_regex(cells, r"^-?\d+$")).as_py():
                types[name] = pa.float64()
    return types


def _all_numbers(rows: TableRows, cells: Any, name: str) -> bool:
    try:
        to_floats(cells, name, rows.table.decimal_marks.get(name), str)
    except InputError:
        return False
    return True


def _carry_geometry(
    columns: dict[str, Any], rows: TableRows, batch: Batch, crs: str | None, kind: str
) -> Any:
    """Put a batch's geometry into the form that the output takes.

    Parquet keeps the geometry, and is given GeoParquet's metadata.
    Other formats get it as WKT, or as x and y.
    """
    name = str(rows.table.geometry)
    shapes = columns[name].combine_chunks()
    columns[name] = shapes = shapes.storage if isinstance(shapes, pa.ExtensionArray) else shapes
    native = pa.types.is_struct(shapes.type)
    if kind == "parquet":
        import pyproj

        own = crs if rows.columns.place == (name,) else rows.table.crs
        described = None if own is None else pyproj.CRS(own).to_json_dict()
        column: Any = {"encoding": "point" if native else "WKB", "geometry_types": [], "crs": described}
        return {"geo": json.dumps({"version": "1.1.0", "primary_column": name, "columns": {name: column}})}
    if not native:
        shapely = require("shapely", "vector", "Writing geometries")
        text = shapely.to_wkt(shapely.from_wkb(shapes.to_numpy(zero_copy_only=False)), rounding_precision=-1)
        columns[name] = pa.array(text, pa.string())
    if kind != "csv" and rows.columns.place == (name,):
        for axis, values in zip("xy", rows.coordinates(batch)[0].T, strict=True):
            columns[f"{name}_{axis}" if axis in columns else axis] = pa.array(values)
    return None
