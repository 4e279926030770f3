"""Geometries that hold more than one x and y: the Z of 3-D points, and the members of multipoints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snnpl_dask.io.source.extras import require
from snnpl_dask.io.table.numbers import is_text
from snnpl_dask.io.table.table import Batch, Derived, Table, first_cells, free_name

_LONGEST_POINT = 41  # bytes of WKB, with Z, M and an SRID
_MULTIPOINT = 4


def with_heights(table: Table) -> Table:
    """A row for each point of a multipoint, and a column `z` if the points have one."""
    if table.geometry is None:
        return table
    cells = _storage(first_cells(table, [table.geometry])[table.geometry])
    if pa.types.is_struct(cells.type):
        heights = pc.struct_field(cells, "z").to_numpy(False) if cells.type.get_field_index("z") >= 0 else []
        several = False
    else:
        shapely, shapes = _shapes(cells)
        heights = shapely.get_coordinates(shapes, include_z=True)[:, 2]
        several = bool(
            ((shapely.get_type_id(shapes) == _MULTIPOINT) & (shapely.get_num_geometries(shapes) > 1)).any()
        )
    if several:
        shared = "Each point of a multipoint was read as an observation, with the multipoint's own {!r}."
        table = replace(
            table, doubts={name: shared.format(name) for name in table.numeric} | dict(table.doubts)
        )
    if not np.isfinite(heights).any():
        return replace(table, pieces=Derived(table.pieces, _Members(str(table.geometry), None), {}))
    name = free_name(table, "z", "geometry_z")
    # Many writers give flat points a Z of 0.
    last_resort = np.nan_to_num(heights).any() and not set(table.numeric) - table.aside
    return replace(
        table,
        names=(*table.names, name),
        pieces=Derived(table.pieces, _Members(str(table.geometry), name), {name: (str(table.geometry),)}),
        numeric=(*table.numeric, name),
        fallback=name if last_resort else table.fallback,
        aside=table.aside | {name},
    )


def _storage(column: Any) -> Any:
    column = column.combine_chunks()
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def _shapes(cells: Any) -> tuple[Any, Any]:
    shapely = require("shapely", "vector", "Reading geometries")
    parse = shapely.from_wkt if is_text(cells.type) else shapely.from_wkb
    try:
        return shapely, parse(cells.to_numpy(zero_copy_only=False), on_invalid="ignore")
    except NotImplementedError:  # curves, which are refused with the other shapes that are not points
        return shapely, np.full(len(cells), None)


@dataclass(frozen=True)
class _Members:
    geometry: str
    z: str | None

    def __call__(self, batch: Batch, wanted: Sequence[str]) -> Batch:
        if self.geometry not in wanted and self.z not in wanted:
            return batch
        cells, columns = _storage(batch.columns[self.geometry]), batch.columns
        if pa.types.is_struct(cells.type):
            return (
                replace(batch, columns=columns.append_column(self.z, pc.struct_field(cells, "z")))
                if self.z
                else batch
            )
        if self.z not in wanted and not _may_hold_multipoints(cells):
            return batch
        shapely, shapes = _shapes(cells)
        several = (shapely.get_type_id(shapes) == _MULTIPOINT) & ~shapely.is_empty(shapes)
        rows = np.repeat(np.arange(len(shapes)), np.where(several, shapely.get_num_geometries(shapes), 1))
        members, shapes = shapely.get_parts(shapes[several]), shapes[rows]
        if len(members):
            shapes[several[rows]] = members
            written = cells.to_numpy(zero_copy_only=False)[rows]
            written[several[rows]] = (
                shapely.to_wkt(members, -1) if is_text(cells.type) else shapely.to_wkb(members)
            )
            at = columns.column_names.index(self.geometry)
            columns = columns.take(rows).set_column(at, self.geometry, pa.array(written, cells.type))
        if self.z in wanted:
            columns = columns.append_column(self.z, pa.array(shapely.get_z(shapes)))
        return Batch(columns, batch.rows[rows], batch.place)


def _may_hold_multipoints(cells: Any) -> bool:
    if is_text(cells.type):
        return bool(pc.any(pc.match_substring(cells, "multi", ignore_case=True)).as_py())
    return (
        not pa.types.is_null(cells.type) and (pc.max(pc.binary_length(cells)).as_py() or 0) > _LONGEST_POINT
    )
