"""The places of a cube that have a value at some time."""

import math
import zlib
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Ints, Mask
from snnpl_dask.runtime import run

_RUN = 2**18  # places


@dataclass(frozen=True, eq=False)
class EverObserved:
    """Tells which places of a cube have a value at some time.

    A bit for each place, compressed in runs, so that it costs about as much as the coast is long.
    """

    places: int
    runs: dict[int, bytes]

    @classmethod
    def of(cls, data: Data) -> Self:
        if (cube := data.cube) is not None:
            places, parts, work = math.prod(cube.grid.shape), range(cube.tile_count), partial(_of_tile, data)
        else:
            mesh = data.source.mesh  # type: ignore[attr-defined]
            places, parts, work = (
                mesh.size // mesh.shape[0],
                range(mesh.piece_count),
                partial(_of_piece, data),
            )
        return cls(places, run.map_reduce(work, parts, _either, "Finding the observed places"))

    def __call__(self, cells: Points) -> Mask:
        runs, places = np.divmod(cells.ids % self.places, _RUN)
        result = np.zeros(len(cells), np.bool_)
        for number in np.flatnonzero(np.bincount(runs)).tolist():
            if number in self.runs:
                result[runs == number] = np.unpackbits(_bits(self.runs[number]))[places[runs == number]]
        return result


def _bits(packed: bytes) -> NDArray[np.uint8]:
    return np.frombuffer(zlib.decompress(packed), np.uint8)


def _packed(places: Ints) -> dict[int, bytes]:
    runs, within = np.divmod(places, _RUN)
    found = {}
    for number in np.flatnonzero(np.bincount(runs)).tolist():
        marks = np.zeros(_RUN, np.bool_)
        marks[within[runs == number]] = True
        found[number] = zlib.compress(np.packbits(marks).tobytes(), 1)
    return found


def _of_tile(data: Data, tile: int) -> dict[int, bytes]:
    cube = data.cube
    assert cube is not None
    _, rows, columns = cube.block(tile)
    down, across = np.nonzero(np.isfinite(cube.values(tile)).any(axis=0))
    return _packed((down + rows.start) * cube.grid.shape[1] + across + columns.start)


def _of_piece(data: Data, piece: int) -> dict[int, bytes]:
    mesh = data.source.mesh  # type: ignore[attr-defined]
    ((points, _),) = mesh.read(piece)
    return _packed(points.ids % (mesh.size // mesh.shape[0]))


def _either(left: dict[int, bytes], right: dict[int, bytes]) -> dict[int, bytes]:
    both = {
        key: zlib.compress((_bits(left[key]) | _bits(right[key])).tobytes(), 1)
        for key in left.keys() & right.keys()
    }
    return left | right | both
