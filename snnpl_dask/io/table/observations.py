"""A table's rows as observations or as targets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snnpl_dask.data.points import SIDE, Points
from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.categories import Categories, columns_behind, expanded, in_order, never_seen
from snnpl_dask.io.source.crs import could_be_degrees
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.source.facts import InputSource, NoCrsWarning
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions, names_file
from snnpl_dask.io.source.rows import NO_POINTS, Cleaner, Cloud, Tally
from snnpl_dask.io.table.columns import Columns, choose_columns, find_column, read_numbers
from snnpl_dask.io.table.labels import Selected, encode, label_of
from snnpl_dask.io.table.numbers import (
    NotNumbers,
    either_blank,
    is_text,
    mostly_numbers,
    without_limits,
)
from snnpl_dask.io.table.repeats import selection_hints
from snnpl_dask.io.table.table import Batch, Table, first_cells
from snnpl_dask.io.table.times import TimeColumn
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.wording import opt


@dataclass(frozen=True, eq=False)
class TableRows:
    table: Table
    columns: Columns
    cleaner: Cleaner
    categories: Categories  # by the table's own name for the column
    time: TimeColumn | None = None

    @property
    def piece_count(self) -> int:
        return self.table.pieces.count

    def read(self, piece: int) -> Iterator[tuple[Points, Tally]]:
        return ((points, tally) for _, _, points, tally in self.batches(piece))

    def batches(self, piece: int) -> Iterator[tuple[Batch, int, Points, Tally]]:
        """Each batch, the id of its first row, and its observations."""
        first, columns = 0, self.columns
        names = expanded(columns.covariates, self.categories)
        indicators = [at for at, name in enumerate(names) if name not in columns.covariates]
        for batch in Selected(self.table, columns.select).batches(piece, columns.used):
            coords, unplaced = self.coordinates(batch)
            values, sides = (None, None) if columns.value is None else self._values(batch, columns.value)
            covariates = [self._covariate(batch, name) for name in columns.covariates]
            attributes = {} if columns.error is None else {"error": self.numbers(batch, columns.error)[0]}
            attributes |= {} if self.time is None else {"time": self.time.read(self.table, batch)}
            if columns.size is not None:
                kind, name = columns.size
                attributes[kind] = np.ones(len(coords)) if name is None else self.numbers(batch, name)[0]
            attributes |= {} if sides is None else {SIDE: sides}
            ids = np.arange(first, first + len(coords))
            points = Points.of(
                coords, values, np.column_stack(covariates) if covariates else None, ids, **attributes
            )
            name_row = partial(self.table.name_row, batch)
            yield batch, first, *self.cleaner(points, name_row, unplaced, indicators)
            first += len(points)

    def _values(self, batch: Batch, name: str) -> tuple[Floats, Floats | None]:
        """The numbers, and on which side of each the truth lies, if any is a limit."""
        try:
            return self.numbers(batch, name)[0], None
        except NotNumbers:
            cells, sides = without_limits(batch.columns[name])
            return self.numbers(replace(batch, columns=pa.table({name: cells})), name)[0], sides

    def _covariate(self, batch: Batch, name: str) -> Floats:
        """A column of numbers, or one for each level but the first."""
        if name not in self.categories:
            return self.numbers(batch, name)[0]
        levels, (labels, codes) = self.categories[name], encode(batch.columns[name], name)
        indicators = np.full((len(labels), len(levels)), np.nan)
        for code, label in enumerate(labels):
            if label in levels:
                indicators[code] = [label == level for level in levels]
            elif label not in (None, label_of(self.cleaner.nodata)):
                raise never_seen(
                    name, str(label), levels, self.table.name_row(batch, int(np.argmax(codes == code)))
                )
        return indicators[codes, 1:]

    def coordinates(self, batch: Batch) -> tuple[Floats, Mask | None]:
        """The locations, and which rows have none."""
        if len(self.columns.place) == 1:
            return _locations(batch.columns[self.columns.place[0]], partial(self.table.name_row, batch))
        (x, no_x), (y, no_y) = (self.numbers(batch, name) for name in self.columns.place)
        east, north = self.columns.signs
        return np.column_stack([east * x, north * y]), either_blank(no_x, no_y)

    def identity(self, batch: Batch) -> Floats:
        """The locations, and then any times."""
        times = [] if self.time is None else [self.time.read(self.table, batch)]
        return np.column_stack([self.coordinates(batch)[0], *times])

    def numbers(self, batch: Batch, name: str) -> tuple[Floats, Mask | None]:
        place = self.columns.place if self.columns.reference.geographic else ()
        return read_numbers(self.table, batch, name, place.index(name) if name in place else None)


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
            f"Convert the layer to points, or name columns of coordinates with {opt('x')} and {opt('y')}."
        )
    coords = np.full((len(shapes), 2), np.nan)
    coords[counts == 1] = shapely.get_coordinates(shapes)
    return coords, counts == 0


def read_table(
    table: Table,
    options: ReadOptions,
    covariates: Sequence[str],
    targets: bool = False,
    categories: Categories | None = None,
    clock: Clock | None = None,
) -> Cloud:
    """Read a table as a cloud of observations or of targets.

    For `targets`, the covariates, the categories and the clock are a model's. Otherwise they are found here.
    """
    options.refuse(("band", "index"), "a table")
    classes = options.all_covariates[len(options.covariate) :]
    entries = [*covariates, *(name for name in classes if find_column(table, name) or not names_file(name))]
    entries = list(columns_behind([name for name in entries if not isinstance(name, ArrayLayer)], categories))
    columns = choose_columns(table, options, entries, valued=not targets)
    selected, own_names = Selected(table, columns.select), dict(zip(entries, columns.covariates, strict=True))
    selected.check()
    known = {name: tuple(levels) for name, levels in (categories or {}).items() if name in entries}
    if not targets:
        found = {name: _levels(selected, own_names[name], name, options) for name in entries}
        known = {name: levels for name, levels in found.items() if levels}
    geographic = columns.reference.geographic
    time = None if columns.time is None else TimeColumn.of(selected, columns.time, options.date_order, clock)
    cleaner = Cleaner(geographic, options.nodata, options.window(geographic), targets, counts=True)
    source = InputSource(
        NO_POINTS,
        **asdict(columns.reference),
        name=columns.value or "value",
        covariate_names=expanded(entries, known),
        warnings=columns.warnings,
        attribute_names=("error",) * (columns.error is not None)
        + tuple(sorted(("time",) * (time is not None) + (columns.size or ())[:1])),
        clock=None if time is None else time.clock,
        categories=known,
        size=options.size if columns.size is not None else None,
        understood=table.understood,
        error=options.error if columns.error is not None else None,
    )
    rows = TableRows(
        table, columns, cleaner, {own_names[name]: levels for name, levels in known.items()}, time
    )
    if not targets and source.crs is None and len(columns.place) == 1 and not table.textual:
        source = replace(source, warnings=(*source.warnings, *_crs_hint(rows)))
    return Cloud(
        rows, source, table.in_files, partial(selection_hints, selected, columns.used, rows.identity)
    )


def _crs_hint(rows: TableRows) -> list[str]:
    """A warning for geometries with no CRS, as in a shapefile without its .prj, that could be in degrees."""
    batch = next(iter(rows.table.pieces.read(0, rows.columns.place)), None) if rows.piece_count else None
    coords = np.empty((0, 2)) if batch is None else rows.coordinates(batch)[0]
    x, y = coords[np.isfinite(coords).all(axis=1)].T
    return [NoCrsWarning.of(degrees=True)] if len(x) and could_be_degrees(x, y) else []


def _levels(selected: Selected, column: str, entry: str, options: ReadOptions) -> tuple[str, ...]:
    """The levels of a categorical column; none for a column of numbers that is not declared categorical."""
    declared = entry in options.categorical
    if column in selected.table.numeric and not declared:
        return ()
    if not declared and not is_text(_cell_type(selected.table, column)):
        return ()
    labels = selected.distinct(column) - {label_of(options.nodata)}
    if not declared and mostly_numbers(map(str, labels)):
        return ()
    if len(labels) > limits.MAX_LEVELS:
        raise InputError(
            f"The covariate {column!r} has more than {limits.MAX_LEVELS} different labels, too many for "
            "categories. Group them into fewer classes, or choose another column."
        )
    return in_order(map(str, labels))


def _cell_type(table: Table, column: str) -> pa.DataType:
    kind = first_cells(table, [column])[column].type
    return kind.value_type if pa.types.is_dictionary(kind) else kind
