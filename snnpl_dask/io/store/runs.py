"""Scratch files of rows sorted into buckets, so that any range of buckets is one read."""

import numpy as np

from snnpl_dask.errors import RunError
from snnpl_dask.io.storage import files
from snnpl_dask.numerics.arrays import Floats, Ints


def encode_run(table: Floats, order: Ints, starts: Ints) -> memoryview:
    """Encode a run: where each bucket starts, with the end last; then the rows of `table` in `order`."""
    words = np.empty(len(starts) + table.size)
    words[: len(starts)] = starts
    np.take(table, order, axis=0, out=words[len(starts) :].reshape(table.shape), mode="clip")
    return words.data.cast("B")


def read_run(address: str, bucket_count: int, width: int, buckets: range) -> list[Floats]:
    """The rows of each of `buckets`."""
    starts = _words(address, buckets.start, len(buckets) + 1).astype(np.int64)
    first, count = int(starts[0]), int(starts[-1] - starts[0])
    rows = _words(address, bucket_count + 1 + first * width, count * width).reshape(count, width)
    return np.split(rows, starts[1:-1] - first)


def read_rows(address: str, width: int, first: int, count: int) -> Floats:
    """Read some rows of a run that was written with no starts, because its reader knows them."""
    return _words(address, first * width, count * width).reshape(count, width)


def _words(address: str, start: int, count: int) -> Floats:
    content = files.read_bytes(address, 8 * start, 8 * count) if count else b""
    if len(content) != 8 * count:
        raise RunError(
            f"The scratch file {files.public_address(address)} was cut short. Run the command again."
        )
    return np.frombuffer(content)
