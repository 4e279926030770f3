"""The means of zones in brief, for the report and the terminal."""

import csv
import io
import math
from dataclasses import dataclass
from typing import Self

from snnpl_dask.io.storage import files
from snnpl_dask.report.layout import columns, numbers
from snnpl_dask.results import markup
from snnpl_dask.results.markup import number
from snnpl_dask.units import labelled

_MOST = 10  # zones that are listed


@dataclass(frozen=True)
class ZoneMeans:
    """Every row in the file's order or, of many, those with the highest and the lowest means."""

    rows: list[tuple[str, float, float, int]]  # name with any time, mean, standard deviation, cells
    count: int  # of zones
    steps: int = 1

    @classmethod
    def read(cls, address: str, timed: bool = False) -> Self:
        """Read the CSV file that `predict --zones` writes: the zones' attributes, any times, and the results."""
        import pyarrow as pa
        import pyarrow.csv

        content = files.read_bytes(address)
        names = next(csv.reader(io.StringIO(content.decode(), newline="")))
        texts = pyarrow.csv.read_csv(
            io.BytesIO(content),
            parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
            convert_options=pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        attributes = [column.to_pylist() for column in texts.columns[: names.index("prediction")]]
        times = [f", {time}" for time in dict.fromkeys(attributes.pop())] if timed else [""]
        zones = _titles([cells[:: len(times)] for cells in attributes])
        titles = [zone + time for zone in zones for time in times]
        results = (texts[name].to_pylist() for name in ("prediction", "variance", "cells"))
        rows = [
            (title, float(mean or "nan"), math.sqrt(float(variance or "nan")), int(cells))
            for title, mean, variance, cells in zip(titles, *results, strict=True)
        ]
        if len(rows) > _MOST:
            rows = sorted((row for row in rows if row[3]), key=lambda row: -row[1])
            del rows[_MOST // 2 : max(len(rows) - _MOST // 2, 0)]
        return cls(rows, len(zones), len(times))

    @property
    def note(self) -> str:
        """A sentence on which rows are listed, or nothing if all are."""
        zones = (
            f"{self.count:,} zone" + "s" * (self.count > 1) + f" in {self.steps:,} steps" * (self.steps > 1)
        )
        return f"The highest and the lowest means of {zones}." * (len(self.rows) < self.count * self.steps)

    def lines(self) -> list[str]:
        width = max((len(row[0]) for row in self.rows), default=0)
        return [
            *filter(None, [self.note]),
            *(
                f"{name:<{width}}  "
                + (f"mean {number(mean, 4)}, SD {number(sd, 2)}" if cells else "no value")
                for name, mean, sd, cells in self.rows
            ),
        ]

    def section(self, unit: str | None) -> str:
        rows = [
            [name, *([number(mean, 4), number(sd, 2)] if cells else ["no value", ""]), f"{cells:,}"]
            for name, mean, sd, cells in self.rows
        ]
        head = [
            "zone" + ", time" * (self.steps > 1),
            labelled("mean", unit),
            labelled("standard deviation", unit),
            "cells",
        ]
        notes = [
            self.note,
            "The standard deviation is the uncertainty of a zone's mean, not the spread within it.",
        ]
        return columns(numbers(markup.table([head, *rows])), markup.bullets(filter(None, notes)))


def _titles(attributes: list[list[str]]) -> list[str]:
    """A title for each zone, from the attribute that best tells them apart, in words if possible."""

    def merit(cells: list[str]) -> tuple[int, bool]:
        return len(set(cells) - {""}), any(letter.isalpha() for letter in cells[0])

    titles = (" ".join(cell.split())[:40] for cell in max(attributes, key=merit))
    return [title or f"zone {row}" for row, title in enumerate(titles, start=1)]
