"""The row of a table that an observation came from. Tiles keep no row numbers, so the table is read again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.io.source.rows import Chained, Rows
from snnpl_dask.io.table.observations import TableRows

_MOST_ROWS = 2_000_000  # that are read again


@dataclass(frozen=True, eq=False)
class RowNumbers:
    """Finds the row of a table that an observation came from.

    A pickled copy holds no rows, so that a table in memory does not travel with every task.
    """

    rows: TableRows | None = None

    @classmethod
    def of(cls, rows: Rows) -> "RowNumbers":
        """A look-up in some rows, which finds nothing unless they are those of a single table."""
        if isinstance(rows, Chained) and len(rows.parts) == 1:
            return cls.of(rows.parts[0])
        return cls(rows if isinstance(rows, TableRows) else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return RowNumbers, ()

    def __call__(self, wanted: Points, expected: np.ndarray) -> list[int | None]:
        """The row number of each wanted observation, or None.

        Counted as in messages. Of rows that were merged, it is the one farthest from the expected value.
        """
        found = concatenate(list(self._near(wanted)))
        numbers: list[int | None] = []
        for identity, usual in zip(wanted.identity, expected, strict=True):
            same = found.take((found.identity == identity).all(axis=1)) if len(found) else found
            numbers.append(int(same.ids[np.argmax(np.abs(same.values - usual))]) if len(same) else None)
        return numbers

    def _near(self, wanted: Points) -> Iterator[Points]:
        """The rows that share each part of their identity with a wanted one, with their numbers as ids."""
        count, places = 0, set()
        for piece in range(0 if self.rows is None else self.rows.piece_count):
            assert self.rows is not None
            for batch, first, points, _ in self.rows.batches(piece):
                places.add(batch.place)
                # The files of a folder each count their own rows.
                if count >= _MOST_ROWS or len(places) > 1:
                    return
                count += len(batch.rows)
                points = replace(points.with_sides(False), ids=batch.rows[points.ids - first])
                for column, own in enumerate(wanted.identity.T):
                    points = points.take(np.isin(points.identity[:, column], own))
                yield points
