"""A table's rows as observations or as targets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.rows import NO_POINTS, Cleaner, Cloud, Tally
from snnpl_dask.io.table.columns import Columns, choose_columns
from snnpl_dask.io.table.numbers import either_blank, is_text, to_floats
from snnpl_dask.io.table.table import Batch, Table
from snnpl_dask.numerics.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class TableRows:
    table: Table
    columns: Columns
    cleaner: Cleaner

    @property
    def piece_count(self) -> int:
        return self.table.pieces.count

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        first = 0
        for batch in self.table.pieces.read(piece, self.columns.used):
            coords, unplaced = self.coordinates(batch)
            values = None if self.columns.value is None else self.numbers(batch, self.columns.value)[0]
            covariates = [self.numbers(batch, name)[0] for name in self.columns.covariates]
            ids = np.arange(first, first + len(coords))
            points = Points.of(coords, values, np.column_stack(covariates) if covariates else None, ids)
            first += len(points)
            yield self.cleaner(points, partial(self._name_row, batch), unplaced)

    def coordinates(self, batch: Batch) -> tuple[Floats, Mask | None]:
        """The locations, and which rows have none."""
        if len(self.columns.place) == 1:
            return _locations(batch.columns[self.columns.place[0]], partial(self._name_row, batch))
        (x, no_x), (y, no_y) = (self.numbers(batch, name) for name in self.columns.place)
        return np.column_stack([x, y]), either_blank(no_x, no_y)

    def numbers(self, batch: Batch, name: str) -> tuple[Floats, Mask | None]:
        mark = self.table.decimal_marks.get(name)
        return to_floats(batch.columns[name], name, mark, partial(self._name_row, batch))

    def _name_row(self, batch: Batch, at: int) -> str:
        return f"row {batch.rows[at]:,} of {batch.place or self.table.label}"


def _locations(column: Any, name_row: Callable[[int], str]) -> tuple[Floats, Mask]:
    column = column.combine_chunks()
    column = column.storage if isinstance(column, pa.ExtensionArray) else column
    if pa.types.is_struct(column.type):
        coords = np.column_stack([pc.struct_field(column, axis).to_numpy(False) for axis in "xy"])
        return coords, np.isnan(coords).all(axis=1)
    shapely = require("shapely", "vector", "Reading geometries")
    parse = shapely.from_wkb
    if is_text(column.type):
        parse, column = shapely.from_wkt, pc.if_else(pc.equal(column, ""), None, column)
    shapes = parse(column.to_numpy(zero_copy_only=False), on_invalid="ignore")
    kinds, counts = shapely.get_type_id(shapes), shapely.get_num_coordinates(shapes)
    other = (counts > 1) | ((kinds < 0) & column.is_valid().to_numpy(zero_copy_only=False))
    if other.any():
        at = int(np.argmax(other))
        kind = "damaged" if shapes[at] is None else f"a {shapes[at].geom_type}"
        raise InputError(
            f"The geometry in {name_row(at)} is {kind}, and observations are points. "
            "Convert the layer to points, or name columns of coordinates with --x and --y."
        )
    coords = np.full((len(shapes), 2), np.nan)
    coords[counts == 1] = shapely.get_coordinates(shapes)
    return coords, counts == 0


def read_table(table: Table, options: ReadOptions, covariates: Sequence[str], targets: bool = False) -> Cloud:
    options.refuse(("band", "select", "index"), "a table")
    columns = choose_columns(table, options, covariates, valued=not targets)
    geographic = columns.reference.geographic
    cleaner = Cleaner(geographic, options.nodata, options.window(geographic), targets)
    source = InputSource(
        NO_POINTS,
        **asdict(columns.reference),
        name=columns.value or "value",
        covariate_names=tuple(covariates),
        warnings=columns.warnings,
    )
    return Cloud(TableRows(table, columns, cleaner), source, table.in_files)
