"""Find the pairs of a large cube directly from its images, with no neighbour search.

On a grid the nearest cells need no search, and all the cells of a row may share their draws. Each row of each step
draws an offset between cells and a later step, and is paired with the row that lies there. A pair that meets nodata
is lost, so this suits cubes that are not sparse.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.grid import as_image
from snnpl_dask.data.hashing import salt
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.window import Window
from snnpl_dask.estimate.kinds.sliced import SlicedProblem
from snnpl_dask.estimate.pairwise.lag_tables import GROUPS, LagTables, PairBatch, classes_of, per_octave
from snnpl_dask.estimate.pairwise.pairs import Groups
from snnpl_dask.estimate.pairwise.searched_pairs import MANY, SlicedPairs
from snnpl_dask.estimate.pairwise.table import CondensedPairs
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import vector_kernel

_SPARSEST = 0.1
_STRETCHES = np.array(
    [1] * 10 + [4, 4, 4, 8, 16, 32]
)  # of an offset, for the long lags that subsamples would give
_STEP_SHARES = np.array([0, 0, 1, 2])  # its own step, the next one, and one other


@dataclass(frozen=True, eq=False)
class _Plan:
    """The randomly drawn partners of the rows of one block at one step."""

    window: tuple[slice, slice]
    span: tuple[int, int]  # the block's columns in the window
    others: Ints  # by draw: the other step
    places: (
        Ints  # by draw: its number, the rows of its two ends in the window, the shift, and 1 for a contrast
    )
    squares: Floats


@dataclass(frozen=True, eq=False)
class CubePairs(SlicedPairs):
    cube: CubeLayout
    nearest: Ints  # (m + 1, 2) offsets in rows and columns, from (0, 0) outward
    each: int  # pairs for each cell

    @classmethod
    def of(cls, problem: SlicedProblem, design: Design) -> Self | None:
        """Plan the pairs of a cube, or return None if they must be found by a search."""
        data, metric = problem.sliced, problem.metric
        cube, each = data.cube, design.fraction * design.neighbors * len(problem.offsets)
        if cube is None or design.thinning != "fixed" or abs(each - round(each)) > 1e-9:
            return None
        if data.n < MANY or (cube.grid.rotated and metric.period) or len(data.slices) < 2:
            return None
        if data.slices.counts.max() < _SPARSEST * math.prod(cube.grid.shape):
            return None
        reach = math.isqrt(design.neighbors) + 1
        offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
        order = np.argsort(np.square(offsets).sum(axis=1), kind="stable")
        return cls(problem, design.seed, cube, offsets[order[: design.neighbors + 1]], round(each))

    @property
    def parts(self) -> list[int]:
        return self.problem.sliced.tiles

    def draws(self, step: int) -> tuple[Ints, Ints, Ints]:
        """For each row and each of its pairs: the other step, or -1 for none, and the offset in rows and columns."""
        cube, slices = self.cube, self.problem.sliced.slices
        random, shape = (
            np.random.default_rng([int(salt(self.seed, "cube pairs")), step]),
            (cube.shape[1], self.each),
        )
        offsets, own = self.problem.offsets, int(slices.numbers(cube.times[step]))
        later = np.array([0, 1, random.choice(offsets[2:] if len(offsets) > 2 else offsets[1:])])
        others = own + later[random.choice(_STEP_SHARES, shape)]
        # Between two steps, the very place is the best pair.
        ranks = np.where(
            (others > own) & (random.random(shape) < 0.3), 0, random.integers(1, len(self.nearest), shape)
        )
        stretches = np.minimum(random.choice(_STRETCHES, shape), max(1, min(cube.grid.shape) // 4))
        down, across = self.nearest[ranks].transpose(2, 0, 1) * stretches
        steps = cube.steps_at(slices.keys.take(others, mode="clip"))
        return np.where(others < len(slices), steps, -1), down, across

    def table(self, part: int, groups: Groups | None = None) -> LagTables:
        if self.problem.sliced.steps or self.problem.coefficients or groups is not None:
            return super().table(part, groups)
        found = np.vstack([np.empty((0, 10)), *(self._sums(*each) for each in self._plans(part))])
        count, s, _, other, ss, dd, others, squares, key_lags, contrasts = found[found[:, 0] > 0].T
        zero, classes = np.zeros(len(count)), classes_of(key_lags, per_octave(self.problem), contrasts > 0)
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

    def _sums(self, step: int, plan: _Plan) -> Floats:
        """For each draw: Σ of 1, s, d, n, s², d² and n², its squared lag, its time lag and whether it is a contrast."""
        cube, sums = self.cube, np.zeros((len(plan.others), 10))
        image, mean = (
            as_image(cube.steps[step].read(*plan.window)),
            float(self.problem.centring.means[0]),
        )
        for other in np.unique(plan.others).tolist():
            beyond = image if other == step else as_image(cube.steps[other].read(*plan.window))
            places = plan.places[plan.others == other]
            _add_rows(image, beyond.astype(image.dtype, copy=False), places, *plan.span, mean, sums)
        sums[:, 7:] = np.column_stack(
            [plan.squares, np.abs(cube.times[plan.others] - cube.times[step]), plan.places[:, 4]]
        )
        return sums

    def batches(self, part: int) -> Iterator[PairBatch]:
        """Yield the pairs explicitly, for data that has covariates or was transformed."""
        for step, plan in self._plans(part):
            own, image = self._numbered(step, plan)
            for other in np.unique(plan.others).tolist():
                later, beyond = (own, image) if other == step else self._numbered(other, plan, len(own))
                _, row, down, shift, contrast = plan.places[plan.others == other].T[:, :, None]
                here = np.arange(*plan.span)
                there = np.clip(here + shift, -1, image.shape[1] - 1)
                ends = np.array(
                    [image[row, here], beyond[down, there], image[down, there], beyond[row, here]]
                )
                ends = np.where(contrast, ends[[0, 3, 2, 1]], ends)
                whole = (ends[:2] >= 0).all(axis=0) & ((ends[2:] >= 0).all(axis=0) | (contrast == 0))
                ends[2:, contrast[:, 0] == 0] = -1
                squares = np.repeat(plan.squares[plan.others == other], whole.sum(axis=1))
                yield PairBatch(own if other == step else concatenate([own, later]), ends[:, whole], squares)

    def _numbered(self, step: int, plan: _Plan, first: int = 0) -> tuple[Points, Ints]:
        """A step's observations in the window, and an image of their rows. It has -1 for none, and in a last column."""
        data, grid, (rows, columns) = self.problem.sliced, self.cube.grid, plan.window
        corners = grid.centres(
            *np.meshgrid([rows.start - 0.5, rows.stop - 0.5], [columns.start - 0.5, columns.stop - 0.5])
        )
        (west, south), (east, north) = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        window = Window(west, south, east, north, self.problem.metric.period)
        points = data.of_slices(data.slices.numbers(self.cube.times[[step]])).gather(window)
        image = np.full((rows.stop - rows.start, columns.stop - columns.start + 1), -1, np.int32)
        down, across = np.divmod(points.ids % math.prod(grid.shape), grid.shape[1])
        inside = (
            (down >= rows.start) & (down < rows.stop) & (across >= columns.start) & (across < columns.stop)
        )
        image[down[inside] - rows.start, across[inside] - columns.start] = first + np.flatnonzero(inside)
        return points, image

    def _plans(self, tile: int) -> Iterator[tuple[int, _Plan]]:
        cube, problem, (_, height, width) = self.cube, self.problem, self.cube.shape
        (steps, block), slices = cube.parts(tile), problem.sliced.slices
        rows, columns = cube.step(0).block(block)
        for step in steps:
            if slices.keys[slices.numbers(cube.times[step])] != cube.times[step]:
                continue  # it is empty
            others, down, across = (each[rows].ravel() for each in self.draws(step))
            lines = np.repeat(np.arange(rows.start, rows.stop), self.each)
            some = (others >= 0) & (lines + down >= 0) & (lines + down < height)
            others, lines, down, across = others[some], lines[some], down[some], across[some]
            # The block, with all that its pairs reach.
            top, bottom = (
                int((lines + down).min(initial=rows.start)),
                int((lines + down + 1).max(initial=rows.stop)),
            )
            left = max(0, columns.start + int(across.min(initial=0)))
            window = slice(top, bottom), slice(left, min(width, columns.stop + int(across.max(initial=0))))
            contrasts = (others != step) & ((down != 0) | (across != 0))
            places = np.column_stack(
                [np.arange(len(lines)), lines - top, lines + down - top, across, contrasts]
            )
            ends = (
                problem.metric.embed(cube.grid.centres(*each))
                for each in ((lines, 0 * lines + width // 2), (lines + down, across + width // 2))
            )
            squares = np.maximum(np.square(np.subtract(*ends)).sum(axis=1), (problem.lags[0] / 4) ** 2)
            yield step, _Plan(window, (columns.start - left, columns.stop - left), others, places, squares)


@vector_kernel
def _add_rows(
    image: Floats, beyond: Floats, places: Ints, left: int, right: int, mean: float, sums: Floats
) -> None:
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
