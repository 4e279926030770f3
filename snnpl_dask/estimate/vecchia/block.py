"""Conditionals with the observations that they use: all that the likelihood needs of a part of a tile."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from snnpl_dask.conditioning.batched import NO_NOISE
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.estimate.problem import has_errors
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel

Singles = NDArray[np.floating]


@dataclass(frozen=True, eq=False)
class Block:
    """Some conditionals, as rows of indices into the observations that they use.

    A sample of share s keeps a conditional with chance min(1, s · boost): when its draw is below that.
    """

    positions: Floats  # (points, 3), before any stretching
    columns: Floats  # (points, width), as `Centring` gives them
    index: Ints  # (rows, neighbours + 1): points, nearest first and then the target; -1 for none
    draws: Singles
    boosts: Singles
    first: int  # the entries of a row from here on are targets, each given all before it
    errors: Floats = field(default_factory=lambda: NO_NOISE)  # each point's known error variance, if any

    def __len__(self) -> int:
        return len(self.index)

    @property
    def targets(self) -> Ints:
        return self.index[:, self.first :].T.ravel()

    @property
    def pairs(self) -> int:
        return len(self) * sum(range(self.first, self.index.shape[1]))

    def weights(self, share: float) -> Floats:
        """For each target: how many conditionals it stands for in a sample."""
        weights = 1 / np.minimum(1, share * self.boosts.astype(np.float64))
        return np.tile(weights, self.index.shape[1] - self.first)

    def sample(self, share: float) -> "Block":
        kept = self.draws < share * self.boosts
        return self if share == 1 or kept.all() else self.take(np.flatnonzero(kept))

    def take(self, rows: Ints | slice) -> "Block":
        """Some rows, with only the points that they use."""
        used, index = renumber(self.index[rows].astype(np.int32, copy=False), len(self.positions))
        return Block(
            self.positions.take(used, axis=0),
            self.columns.take(used, axis=0),
            index.astype(np.uint16) if len(used) <= 2**16 and index.min(initial=0) >= 0 else index,
            self.draws[rows],
            self.boosts[rows],
            self.first,
            self.errors.take(used) if len(self.errors) else self.errors,
        )

    def shortest_lag(self) -> float:
        """The shortest lag between two points of one conditional."""
        return float(_shortest_lag(self.positions, self.index.astype(np.int32)))


def error_variances(data: Data, *parts: Points) -> Floats:
    """The known error variances of some of the data's points, in the form of `Block.errors`."""
    if not has_errors(data):
        return NO_NOISE
    return np.concatenate([noise for points in parts if (noise := points.noise) is not None])


def join(blocks: Sequence[Block]) -> Block:
    starts = np.cumsum([0, *(len(block.positions) for block in blocks[:-1])], dtype=np.int32)
    arrays = {
        name: np.concatenate([getattr(block, name) for block in blocks])
        for name in ("positions", "columns", "draws", "boosts", "errors")
    }
    indices = (block.index.astype(np.int32) for block in blocks)
    index = np.concatenate([each + at * (each >= 0) for each, at in zip(indices, starts, strict=True)])
    return replace(blocks[0], index=index, **arrays)  # type: ignore[arg-type]


@kernel
def renumber(index: Ints, points: int) -> tuple[Ints, Ints]:
    """Number the points in order of first use, so that those of one row lie close together in memory."""
    numbers, used = np.full(points, -1, np.int32), np.empty(min(points, index.size) + 1, np.int32)
    result, count = np.empty_like(index), 0
    for row in range(index.shape[0]):
        for slot in range(index.shape[1]):
            if index[row, slot] < 0:
                result[row, slot] = -1
                continue
            point = np.uint32(index[row, slot])
            new = numbers[point] < 0
            result[row, slot] = numbers[point] = count if new else numbers[point]
            used[np.uint32(count)] = point
            count += new
    return used[:count], result


@kernel
def _shortest_lag(positions: Floats, index: Ints) -> float:
    least = np.inf
    for row in index:
        for i in range(len(row)):
            x, y, z = positions[row[i], 0], positions[row[i], 1], positions[row[i], 2]
            for j in row[:i]:
                least = min(
                    least,
                    (positions[j, 0] - x) ** 2 + (positions[j, 1] - y) ** 2 + (positions[j, 2] - z) ** 2,
                )
    return np.sqrt(least)
