"""The pairs of a large cube, straight from its images.

On a grid the nearest cells need no search, and all the cells of a row may share their draws. Each row of each step
draws an offset between cells and a later step, and is paired with the row that lies there. A pair that meets nodata
is lost, so this suits cubes that are not sparse.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.grid import as_image
from snnpl_dask.data.hashing import salt
from snnpl_dask.estimate.joint.pairs import GROUPS, LagTables, classes_of, offsets_of, per_octave
from snnpl_dask.estimate.joint.setting import Setting
from snnpl_dask.estimate.pairwise.table import CondensedPairs
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import vector_kernel

_FEWEST = 200_000  # observations; below that a search costs little
_SPARSEST = 0.1
_STRETCHES = np.array(
    [1] * 10 + [4, 4, 4, 8, 16, 32]
)  # of an offset, for the long lags that subsamples would give
_STEP_SHARES = np.array([0, 0, 1, 2])  # its own step, the next one, and one other


@dataclass(frozen=True, eq=False)
class CubePairs:
    setting: Setting
    cube: CubeLayout
    nearest: Ints  # (m + 1, 2) offsets in rows and columns, from (0, 0) outward
    each: int  # pairs for each cell
    seed: int

    @classmethod
    def of(cls, setting: Setting, design: Design) -> Self | None:
        """None where the search must find the pairs."""
        data, metric = setting.data, setting.problem.metric
        cube, each = data.cube, design.fraction * design.neighbors * len(offsets_of(setting))
        if cube is None or data.steps or design.thinning != "fixed" or abs(each - round(each)) > 1e-9:
            return None
        if data.n < _FEWEST or (cube.grid.rotated and metric.period) or len(data.slices) < 2:
            return None
        if data.slices.counts.max() < _SPARSEST * math.prod(cube.grid.shape):
            return None
        reach = math.isqrt(design.neighbors) + 1
        offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
        order = np.argsort(np.square(offsets).sum(axis=1), kind="stable")
        return cls(setting, cube, offsets[order[: design.neighbors + 1]], round(each), design.seed)

    def draws(self, step: int) -> tuple[Ints, Ints, Ints]:
        """For each row and each of its pairs: the other step, or -1 for none, and the offset in rows and columns."""
        cube, slices = self.cube, self.setting.data.slices
        random, shape = (
            np.random.default_rng([int(salt(self.seed, "cube pairs")), step]),
            (cube.shape[1], self.each),
        )
        offsets, own = offsets_of(self.setting), int(slices.numbers(cube.times[step]))
        later = np.array([0, 1, random.choice(offsets[2:] if len(offsets) > 2 else offsets[1:])])
        others = own + later[random.choice(_STEP_SHARES, shape)]
        # Between two steps, the very place is the best pair.
        ranks = np.where(
            (others > own) & (random.random(shape) < 0.3), 0, random.integers(1, len(self.nearest), shape)
        )
        stretches = np.minimum(random.choice(_STRETCHES, shape), max(1, min(cube.grid.shape) // 4))
        down, across = self.nearest[ranks].transpose(2, 0, 1) * stretches
        order = np.argsort(cube.times)
        steps = order[np.searchsorted(cube.times, slices.keys.take(others, mode="clip"), sorter=order)]
        return np.where(others < len(slices), steps, -1), down, across

    def tables(self, tile: int) -> LagTables:
        steps, block = self.cube.parts(tile)
        found = np.vstack([self._sums(step, *self.cube.step(0).block(block)) for step in steps])
        count, s, _, other, ss, dd, others, squares, key_lags, contrasts = found[found[:, 0] > 0].T
        zero, classes = np.zeros(len(count)), classes_of(key_lags, per_octave(self.setting), contrasts > 0)
        products = np.stack(
            [ss, 2 * s, 2 * s, 4 * count, dd, zero, zero, zero, others, other, other, count], axis=1
        )
        tables = [CondensedPairs.empty(2)]
        for number in np.unique(classes).tolist():
            table = CondensedPairs.of_sums(
                squares[classes == number], products[classes == number].reshape(-1, 3, 2, 2)
            )
            tables.append(replace(table, cells=table.cells + np.array([number * GROUPS, 0])))
        return LagTables.of(reduce(add, tables), classes, np.array([count, count * key_lags]))

    def _sums(self, step: int, rows: slice, columns: slice) -> Floats:
        """For each draw of a block's rows: Σ of 1, s, d, n, s², d² and n², its squared lag, time lag and kind."""
        cube, setting, (_, height, width) = self.cube, self.setting, self.cube.shape
        if setting.data.slices.keys[setting.data.slices.numbers(cube.times[step])] != cube.times[step]:
            return np.empty((0, 10))  # it is empty
        others, down, across = (each[rows].ravel() for each in self.draws(step))
        lines = np.repeat(np.arange(rows.start, rows.stop), self.each)
        others = np.where((lines + down >= 0) & (lines + down < height), others, -1)
        sums, mean = np.zeros((len(lines), 10)), float(setting.problem.centring.means[0])
        sums[:, 9] = contrasts = (others != step) & ((down != 0) | (across != 0))
        # The block, with all that its pairs reach.
        top, bottom = np.clip([(lines + down).min(), (lines + down).max() + 1], 0, height).tolist()
        left, right = np.clip([columns.start + across.min(), columns.stop + across.max()], 0, width).tolist()
        top, left = min(top, rows.start), min(left, columns.start)
        window = slice(top, max(bottom, rows.stop)), slice(left, max(right, columns.stop))
        image = as_image(cube.steps[step].read(*window))
        places = np.column_stack([np.arange(len(lines)), lines - top, lines + down - top, across, contrasts])
        for other in np.unique(others[others >= 0]).tolist():
            beyond = image if other == step else as_image(cube.steps[other].read(*window))
            span = columns.start - left, columns.stop - left
            _add_rows(
                image, beyond.astype(image.dtype, copy=False), places[others == other], *span, mean, sums
            )
        ends = (
            setting.problem.metric.embed(cube.grid.centres(*each))
            for each in ((lines, 0 * lines + width // 2), (lines + down, across + width // 2))
        )
        sums[:, 7] = np.maximum(np.square(np.subtract(*ends)).sum(axis=1), (setting.lags[0] / 4) ** 2)
        sums[:, 8] = np.abs(cube.times[others] - cube.times[step])
        return sums


@vector_kernel
def _add_rows(
    image: Floats, beyond: Floats, places: Ints, left: int, right: int, mean: float, sums: Floats
) -> None:
    """A place is a row of `sums`, the target's row, its neighbour's row and shift, and whether it is a contrast."""
    for at in range(len(places)):
        own, other, shift, contrast = places[at, 1], places[at, 2], places[at, 3], places[at, 4] > 0
        start, stop = max(left, -shift), min(right, image.shape[1] - shift)
        if stop <= start:
            continue
        here, there = image[own, start:stop], beyond[other, start + shift : stop + shift]
        beside, later = image[other, start + shift : stop + shift], beyond[own, start:stop]
        count = s = d = n = ss = dd = nn = 0.0
        for j in range(len(here)):
            first: Any = np.float64(here[j]) - (np.float64(beside[j]) if contrast else mean)
            second: Any = np.float64(later[j]) - np.float64(there[j]) if contrast else there[j] - mean
            valid = (abs(first) < np.inf) & (abs(second) < np.inf)
            first, second = (first, second) if valid else (0.0, 0.0)
            count, s, d, n = count + valid, s + first + second, d + first - second, n + second
            ss, dd, nn = ss + (first + second) ** 2, dd + (first - second) ** 2, nn + second * second
        row = sums[places[at, 0]]
        row[0], row[1], row[2], row[3], row[4], row[5], row[6] = count, s, d, n, ss, dd, nn
