"""Zarr chunks, one a tile. Each is checked against its recorded CRC-32 before it is decoded.

Zarr itself takes a missing chunk for one of fill values, so a damaged store would pass for a smaller one.
"""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import Blosc
from numpy.typing import NDArray

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.moving import ROOT_METADATA
from snnpl_dask.io.storage.workspace import Put
from snnpl_dask.numerics.arrays import Ints
from snnpl_dask.runtime import pages

ABSENT = -1  # the digest of a chunk with no value, which is not stored
COMPRESSION = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle"}
_CODEC = Blosc("lz4", 5, Blosc.SHUFFLE)


def chunk_name(array: str, *position: int) -> str:
    return "/".join([array, "c", *map(str, position)])


def chunk_position(window: tuple[slice, ...], chunk_shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(span.start // size for span, size in zip(window, chunk_shape, strict=True))


def filled_blocks(
    layout: Any, tile: int, ids: Ints, columns: Iterable[NDArray[Any]], dtype: Any
) -> Iterator[NDArray[Any]]:
    """For each column, a whole chunk of a grid or a cube: its values at some cells of the tile, and NaN at the rest."""
    places = zip(np.unravel_index(ids, layout.shape), layout.block(tile), strict=True)
    cells = np.ravel_multi_index(tuple(place - span.start for place, span in places), layout.chunk_shape)
    for values in columns:
        block = np.full(layout.chunk_shape, np.nan, dtype)
        block.ravel()[cells] = values
        yield block


def write_chunk(put: Put, name: str, block: NDArray[Any], shape: tuple[int, ...]) -> int:
    """Write a block, padded with NaN to the shape of a chunk, and give its digest."""
    if block.shape != shape:
        padding = [(0, whole - part) for whole, part in zip(shape, block.shape, strict=True)]
        block = np.pad(block, padding, constant_values=np.nan)
    content = _CODEC.encode(np.ascontiguousarray(block, block.dtype.newbyteorder("<")))
    put(name, content)
    return zlib.crc32(content)


def read_chunk(store: str, name: str, digest: int, dtype: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    label, address = files.public_address(store), files.extended(store, f"/{name}")
    try:
        content = files.read_bytes(address)
    except InputError:
        if files.exists(address):
            raise
        if not files.exists(files.extended(store, f"/{ROOT_METADATA}")):
            raise RunError(
                f"A worker cannot see the store {label}. Put it where every worker finds it under that name: "
                "on a shared volume or in object storage."
            ) from None
        raise InputError(f"The chunk {name} of {label} is missing. Ingest the data again.") from None
    if zlib.crc32(content) != digest:
        raise InputError(
            f"The chunk {name} of {label} is corrupt, or the store was rewritten while it was being read. "
            "Ingest the data again."
        )
    block = np.empty(shape, np.dtype(dtype).newbyteorder("<"))
    _CODEC.decode(content, out=block)
    return block


@dataclass(frozen=True, eq=False)
class GridChunks:
    """The loader of one array's chunks, for `CachedCells` or `CubeBlocks`."""

    store: str
    array: str
    dtype: str
    chunk_shape: tuple[int, ...]
    digests: Ints  # by position of chunk

    def __getstate__(self) -> dict[str, Any]:
        return pages.state(self, "digests")

    def __call__(self, *window: slice) -> NDArray[Any]:
        position = chunk_position(window, self.chunk_shape)
        shape = tuple(span.stop - span.start for span in window)
        if self.digests[position] == ABSENT:
            return np.broadcast_to(np.array(np.nan, self.dtype), shape)
        name = chunk_name(self.array, *position)
        block = read_chunk(self.store, name, self.digests[position], self.dtype, self.chunk_shape)
        return block[tuple(map(slice, shape))]
