"""A bounded picture of data of any size: the observation nearest the centre of each pixel.

Averages would smooth the field and shrink its residuals; real observations do neither.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import Grid
from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.steps import one_step
from snnpl_dask.io.loading.lattice import find_lattice
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run

SIDE = 600  # pixels, at most

_LATTICE_ROWS = 10**6  # more than this fill the pixels anyway
_CENTRE = np.array([0.4871, 0.4953])  # a little off, so that the cells of a grid never tie


@dataclass(frozen=True, eq=False)
class Pixels:
    """The pixels of an overview.

    The frame's corners are the centres of its corner cells. A pixel is `stride` cells on a side.
    """

    frame: Frame
    cell: Floats  # width and height
    stride: int
    aspect: float  # the length of a unit of y, in units of x
    gridded: bool

    @classmethod
    def over(cls, data: Data, side: int) -> Self:
        frame, grid = data.frame, data.grid or _lattice(data)
        latitude = (frame.south + frame.north) / 2 if frame.geographic else 0.0
        aspect = 1 / max(math.cos(math.radians(latitude)), 0.2)
        spans = np.array([frame.east - frame.west, frame.north - frame.south])
        if grid is not None and not grid.rotated:
            cell = np.abs([grid.transform[0], grid.transform[4]])
            return cls(frame, cell, math.ceil((np.rint(spans / cell).max() + 1) / side), aspect, True)
        width = (max(spans[0], spans[1] * aspect) or 1.0) / (side - 1)
        return cls(frame, np.array([width, width / aspect]), 1, aspect, False)

    @property
    def _spans(self) -> Floats:
        return np.array([self.frame.east - self.frame.west, self.frame.north - self.frame.south])

    @property
    def shape(self) -> tuple[int, int]:
        columns, rows = (self._spans / self.cell + 0.5) // self.stride + 1
        return int(rows), int(columns)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The outer edges of the pixels: left, right, bottom and top."""
        left, bottom = np.array([self.frame.west, self.frame.south]) - self.cell / 2
        width, height = self.cell * self.stride * self.shape[::-1]
        return left, left + width, bottom, bottom + height

    def offsets(self, coords: Floats) -> Floats:
        """The offsets of locations from the frame's south-west corner, whichever branch the longitudes are on."""
        return self.frame.fractions(coords) * self._spans

    def unwrapped(self, coords: Floats) -> Floats:
        """The coordinates, with longitudes moved to the branch that is drawn."""
        turns = np.round((coords[:, :1] - (self.frame.west + self.frame.east) / 2) / 360)
        return coords - turns * [360, 0] if self.frame.geographic else coords

    def locate(self, coords: Floats) -> tuple[Ints, Floats]:
        """Each location's pixel, counted by rows from the south, and its squared distance from the centre."""
        places = (self.offsets(coords) / self.cell + 0.5) / self.stride
        rows, columns = self.shape
        whole = np.minimum(places.astype(np.int64), [columns - 1, rows - 1])
        offsets = places - whole - _CENTRE
        return whole[:, 1] * columns + whole[:, 0], offsets[:, 0] ** 2 + offsets[:, 1] ** 2

    def choose(self, *parts: Points) -> Points:
        points = concatenate(parts)
        pixels, distances = self.locate(points.coords)
        least = np.full(math.prod(self.shape), np.inf)
        np.minimum.at(least, pixels, distances)
        return points.take(distances == least[pixels])


def _lattice(data: Data) -> Grid | None:
    """The grid of a table whose rows are cells."""
    if not 1 < data.n <= _LATTICE_ROWS:
        return None
    found = find_lattice(np.concatenate([data.read(tile).coords for tile in data.tiles]))
    return found and found[0]


@dataclass(frozen=True, eq=False)
class Overview:
    pixels: Pixels
    points: Points
    n: int  # of the whole data
    unit: str
    crs: str | None

    @classmethod
    def of(cls, data: Data, side: int = SIDE, time: float | None = None) -> Self:
        """Sample the data for a picture. Of data in time, it shows the step nearest to `time`."""
        if data.source.clock is not None:
            number = int(data.slices.numbers(np.array(time or 0.0)))
            step = cls.of(one_step(data, number), side)
            times = {"time": np.full(len(step.points), data.slices.keys[number])}
            return replace(step, points=replace(step.points, attributes={**step.points.attributes, **times}))
        pixels = Pixels.over(data, side)
        points = run.map_reduce(partial(_choose, data, pixels), data.tiles, pixels.choose, "Mapping")
        return cls(pixels, points, data.n, data.source.coordinate_unit, data.crs)

    def image(self, values: Floats) -> Floats:
        """The points' `values` by pixel, southern row first; NaN where there is no point."""
        image = np.full(self.pixels.shape, np.nan)
        image.flat[self.pixels.locate(self.points.coords)[0]] = values
        return image


def _choose(data: Data, pixels: Pixels, tile: int) -> Points:
    return pixels.choose(data.read(tile))
