"""Point clouds in LAS and LAZ, read in pieces with laspy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from snnpl_dask.errors import InputError
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.download import local_copy
from snnpl_dask.io.table.table import BATCH_ROWS, Batch, Table, first_cells
from snnpl_dask.wording import opt

PIECE_POINTS = 2**21


def read_las(label: str, address: str, member: str | None, selected: bool) -> Table:
    """Open a LAS or LAZ file as a table.

    The height `z` is the value unless another is named. Withheld points are left out.
    """
    stamp = files.stamp(address)
    with _opened(address, member) as reader:
        header = reader.header
        own = [each.name for each in header.point_format.dimensions if each.num_elements == 1]
        names = ("z", *(name for name in own if name not in ("X", "Y", "Z", "z")))
        crs = header.parse_crs()
    crs = crs and (crs.sub_crs_list or [crs])[0].to_wkt()
    pieces = _Points(label, address, member, stamp, header.point_count, PIECE_POINTS)
    table = Table(label, ("geometry", *names), pieces, names, "geometry", crs)
    classes = [] if selected else first_cells(table, ["classification"], None)[0].unique().sort().to_pylist()
    note = (
        f"The points are of several classes ({', '.join(map(str, classes))}), and all were read. "
        f"For the ground alone, give {opt('select', {'classification': 2})}."
    )
    return replace(table, warnings=(note,) * (len(classes) > 1), aside=frozenset(names), fallback="z")


@contextmanager
def _opened(address: str, member: str | None) -> Iterator[Any]:
    laspy = require("laspy", "lidar", "Reading a point cloud")
    lazrs = require("lazrs", "lidar", "Reading a point cloud")
    try:
        with (
            files.reading(address),
            laspy.open(local_copy(address, member), laz_backend=laspy.LazBackend.Lazrs) as reader,
        ):
            yield reader
    except InputError:
        raise
    except (laspy.LaspyException, lazrs.LazrsError, ValueError, EOFError) as error:
        raise _damaged(address, error) from None


def _damaged(address: str, cause: Any) -> InputError:
    return InputError(f"{files.public_address(address)} is truncated or damaged ({files.scrub(cause)}).")


@dataclass(frozen=True)
class _Points:
    label: str
    address: str
    member: str | None
    stamp: str
    total: int
    size: int  # of a piece

    @property
    def count(self) -> int:
        return -(-self.total // self.size)

    def read(self, piece: int, columns: Sequence[str]) -> Iterator[Batch]:
        files.check_unchanged(self.address, self.stamp)
        first, stop = piece * self.size, min((piece + 1) * self.size, self.total)
        with _opened(self.address, self.member) as reader:
            if first:
                reader.seek(first)
            for start in range(first, stop, BATCH_ROWS):
                points = reader.read_points(count := min(BATCH_ROWS, stop - start))
                if len(points) < count:
                    raise _damaged(
                        self.address, f"it has fewer than the {self.total:,} points that it states"
                    )
                kept = np.flatnonzero(np.asarray(points.withheld) == 0)
                cells = pa.table({name: _column(points, name) for name in columns})
                yield Batch(cells.take(kept), start + 1 + kept)


def _column(points: Any, name: str) -> Any:
    if name == "geometry":
        return pa.StructArray.from_arrays([np.asarray(points.x), np.asarray(points.y)], ["x", "y"])
    return pa.array(np.ascontiguousarray(points[name]))
