"""The cells of each lattice in and around a part of the grid, as arrays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import compress, product

import numpy as np

from snnpl_dask.data.dataset import Data, through
from snnpl_dask.data.grid import GridLayout
from snnpl_dask.data.points import Points
from snnpl_dask.estimate.vecchia.condensed.kernels import (
    COMPLETE,
    Bytes,
    Placement,
    from_grid,
    mark_cells,
    to_grid,
)
from snnpl_dask.estimate.vecchia.condensed.lattice import Box, Lattice
from snnpl_dask.estimate.vecchia.condensed.patterns import Key, Pattern, Patterns
from snnpl_dask.neighbours.levels import in_memory
from snnpl_dask.neighbours.sparse import Sparse
from snnpl_dask.numerics.arrays import Floats, Ints

_TALLEST, _WIDEST = 1024, 4096  # an image of a group of tiles


@dataclass(frozen=True, eq=False)
class Marked:
    """Cells of an image that have one pattern: those in every other row and column from `start` on."""

    key: Key
    pattern: Pattern
    rows: Ints  # on their lattice
    start: int
    pitch: int
    steps: Ints  # to the pattern's members
    marks: Bytes
    loose: int  # how many of the cells have each mark
    complete: int

    def cells(self, mark: int) -> Ints:
        rows, columns = self.marks.shape
        return np.add.outer(self.start + self.pitch * np.arange(rows), 2 * np.arange(columns))[
            self.marks == mark
        ]


@dataclass(frozen=True, eq=False)
class Image:
    """A box of one lattice, with a margin. A cell is a position in the flattened image."""

    lattice: Lattice
    level: int
    box: Box  # on that lattice
    margin: int
    variables: Floats  # (value and covariates, rows, columns); the value is not finite where there is none
    full: bool = False  # known, without a look, to have a value in every cell

    @classmethod
    def unfilled(cls, lattice: Lattice, level: int, box: Box, margin: int, variables: int = 1) -> "Image":
        box = box.on(level)
        shape = (variables, box.bottom - box.top + 2 * margin, box.right - box.left + 2 * margin)
        return cls(lattice, level, box, margin, np.empty(shape))

    @property
    def corner(self) -> tuple[int, int]:
        return self.box.top - self.margin, self.box.left - self.margin

    @property
    def inside(self) -> bool:
        """Whether the image, with its margin, lies wholly on the lattice."""
        ranges = zip(self.corner, self.variables.shape[1:], self.lattice.shape, strict=True)
        return all(first >= 0 and first + size - 1 << self.level < end for first, size, end in ranges)

    @property
    def flat(self) -> Floats:
        return self.variables.reshape(len(self.variables), -1)

    @cached_property
    def present(self) -> Bytes:
        return np.isfinite(self.flat[0]).view(np.uint8)

    def own(self) -> Floats:
        """The variables of the cells in the box that have a value."""
        rows, columns = (slice(self.margin, size - self.margin) for size in self.variables.shape[1:])
        inside = self.variables[:, rows, columns]
        return inside[:, np.isfinite(inside[0])]

    def steps(self, offsets: Ints) -> Ints:
        return offsets[:, 0] * self.variables.shape[2] + offsets[:, 1]

    @property
    def _placement(self) -> Placement:
        (top, left), (row, column), (down, across) = self.corner, self.lattice.origin, self.lattice.signs
        down, across, (height, width) = down << self.level, across << self.level, self.variables.shape[1:]
        row, column = row + down * top, column + across * left
        return Placement(row, column, down, across, height, width, int(self.lattice.grid.shape[1]))

    def points(self, cells: Ints | None = None) -> Points:
        """Some cells as points; by default, all that have a value."""
        cells = (
            np.flatnonzero(self.present.view(np.bool_))
            if cells is None
            else cells.astype(np.int64, copy=False)
        )
        coords, ids = to_grid(cells, self._placement, np.array(self.lattice.grid.transform, np.float64))
        variables = self.flat.take(cells, axis=1)
        return Points.of(coords, variables[0], variables[1:].T, ids)

    def holding(self, points: Points, variables: int) -> "Image":
        """An image of the same box, filled from those of `points` that lie on it."""
        result = replace(self, variables=np.full((variables, *self.variables.shape[1:]), np.nan), full=False)
        values, covariates = (
            np.require(each, np.float64, ["C", "W"]) for each in (points.values, points.covariates)
        )
        from_grid(points.ids, values, covariates, self._placement, result.flat)
        return result

    def marked(self, patterns: Patterns) -> Iterator[Marked]:
        """Yield this level's cells in the box by pattern, each marked as complete or loose."""
        (top, left), width = self.corner, self.variables.shape[2]
        full = self.full or self.present.view(np.bool_).all()
        for key, rows, columns in patterns.zones(self.level, self.box):
            pattern, start = patterns[key], (rows[0] - top) * width + columns[0] - left
            steps, shape = _steps(pattern, width), (len(rows), len(columns))
            if full:
                marks, counts = _all_complete(shape), (0, len(rows) * len(columns))
            else:
                marks = np.empty(shape, np.uint8)
                counts = mark_cells(self.present, start, 2 * width, steps[:-1], marks)
            yield Marked(
                key, pattern, np.arange(rows.start, rows.stop, 2), start, 2 * width, steps, marks, *counts
            )


@lru_cache(maxsize=256)
def _steps(pattern: Pattern, width: int) -> Ints:
    return pattern.members[:, 0] * width + pattern.members[:, 1]


@lru_cache(maxsize=16)
def _all_complete(shape: tuple[int, int]) -> Bytes:
    return np.full(shape, COMPLETE, np.uint8)


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads images of the lattices: from memory for those from `depth` on, and from the grid for finer ones."""

    data: Data
    layout: GridLayout
    patterns: Patterns
    views: tuple[Data, ...]  # each lattice that is not gathered
    gathered: tuple[Points, ...] = ()  # each lattice from `depth` on, once the first pass has found them

    @classmethod
    def of(cls, data: Data, layout: GridLayout, patterns: Patterns, depth: int) -> "Reader":
        views = [
            data.thinned(partial(patterns.lattice.keep, level), 0.25**level) for level in range(1, depth)
        ]
        return cls(data, layout, patterns, (data, *views[:1], *map(Sparse.of, views[1:]))[:depth])

    @property
    def depth(self) -> int:
        return len(self.views)

    @property
    def lattice(self) -> Lattice:
        return self.patterns.lattice

    @property
    def margin(self) -> int:
        """The margin of an image, in cells: a cell's reach, and one more because vectors read past it."""
        return self.patterns.reach + 1

    def boxes(self, levels: list[int]) -> list[Box]:
        """The tiles with data, or for coarser levels wide groups of them, since a file in strips is read by rows."""
        (height, width), shape = self.layout.tile_shape, self.layout.grid.shape
        tiles = np.column_stack(np.divmod(np.array(self.data.tiles), -(-shape[1] // width)))
        rows, columns = min(2 * self.margin << levels[-1], _TALLEST << levels[0]), _WIDEST << levels[0]
        group = [-(-rows // height), -(-columns // width)] if levels[0] else 1
        numbers = np.unique(tiles // group, axis=0, return_inverse=True)[1].ravel()
        first, last = np.full((numbers.max() + 1, 2), tiles.max()), np.zeros((numbers.max() + 1, 2), np.int64)
        np.minimum.at(first, numbers, tiles)
        np.maximum.at(last, numbers, tiles)
        return [
            self.lattice.box(slice(top * height, bottom * height), slice(left * width, right * width))
            for top, left, bottom, right in np.hstack([first, last + 1]).tolist()
        ]

    def images(self, box: Box, levels: list[int]) -> list[Image]:
        """Read the images of a box at some levels.

        Either all the levels are gathered, or none is. The one that is being gathered needs no margin.
        """
        margin, variables = self.margin, len(self.data.summary.mean)
        if self.gathered and levels[0] >= self.depth:
            blanks = [Image.unfilled(self.lattice, level, box, margin, 0) for level in levels]
            return [blank.holding(self.gathered[blank.level - self.depth], variables) for blank in blanks]
        images = [Image.unfilled(self.lattice, level, box, margin * (level < self.depth)) for level in levels]
        images = self._filled(images)
        if not self.data.steps:
            return images
        return [image.holding(through(image.points(), None, self.data.steps), variables) for image in images]

    def level(self, level: int) -> Data:
        """One lattice as a data set, for a neighbour search."""
        return (
            self.views[level]
            if level < self.depth
            else in_memory(self.data, self.gathered[level - self.depth])
        )

    def _filled(self, images: list[Image]) -> list[Image]:
        """Fill images from the grid. Each tile is read once for them all, and only as far as they reach."""
        across, signs = -(-self.layout.grid.shape[1] // self.layout.tile_shape[1]), self.lattice.signs
        spans = list(product(*(self._spans(images, axis) for axis in (0, 1))))
        tiles = [down[0] * across + along[0] for down, along in spans]
        counts = [self.data.summary.counts[tile] for tile in tiles]
        full = not self.data.steps and all(
            count == math.prod(span.stop - span.start for span in self.layout.block(tile))
            for tile, count in zip(tiles, counts, strict=True)
        )
        images = [replace(image, full=full and image.inside) for image in images]
        for image in images:
            if not image.full:
                image.variables.fill(np.nan)
        for (_, rows, row_cuts), (_, columns, column_cuts) in compress(spans, counts):
            block = self.layout.cells.read(rows, columns)[:: signs[0], :: signs[1]]
            for image, row_cut, column_cut in zip(images, row_cuts, column_cuts, strict=True):
                image.variables[0, row_cut[0], column_cut[0]] = block[row_cut[1], column_cut[1]]
        return images

    def _spans(self, images: list[Image], axis: int) -> list[tuple[int, slice, list[tuple[slice, slice]]]]:
        """Along one axis: each tile, what is read of it, and for each image where which of those cells go."""
        origin, sign, tile = self.lattice.origin[axis], self.lattice.signs[axis], self.layout.tile_shape[axis]
        ranges = [(image.corner[axis], image.variables.shape[1 + axis], image.level) for image in images]
        low = max(0, min(first << level for first, _, level in ranges))
        high = min(
            self.lattice.shape[axis] - 1, max(first + size - 1 << level for first, size, level in ranges)
        )
        low, high = sorted((origin + sign * low, origin + sign * high)) if low <= high else (0, -1)
        spans = []
        for number in range(low // tile, high // tile + 1):
            read = slice(max(low, number * tile), min(high + 1, (number + 1) * tile))
            start, last = sorted((sign * (read.start - origin), sign * (read.stop - 1 - origin)))
            cuts = []
            for first, size, level in ranges:
                begin = max(first, -(-start >> level))
                end = max(begin, min(first + size, (last >> level) + 1))
                taken = slice((begin << level) - start, (end << level) - start, 2**level)
                cuts.append((slice(begin - first, end - first), taken))
            spans.append((number, read, cuts))
        return spans
