"""Distances. Each is the Euclidean distance after a map of the coordinates into three dimensions."""

import math
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.layout import EARTH_RADIUS_KM, Source
from snnpl_dask.errors import InputError, check_choice
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.wording import opt

DISTANCES = ("chordal", "equirectangular", "planar")


@dataclass(frozen=True)
class Metric:
    """A distance, given by a map of the coordinates into three dimensions.

    chordal: R (cos φ cos λ, cos φ sin λ, sin φ). equirectangular: R ((λ - λ₀) cos φ₀, φ - φ₀). planar: (x, y).
    On a plane, `ratio` below 1 stretches distances across the direction `azimuth` by 1 / ratio.
    """

    name: str
    unit: str
    centre: tuple[float, float] = (0.0, 0.0)
    azimuth: float = 0.0
    ratio: float = 1.0
    radius: float = EARTH_RADIUS_KM

    @property
    def km_per_degree(self) -> float:
        return self.radius * math.pi / 180

    @property
    def period(self) -> float:
        return 0.0 if self.name == "planar" else 360.0

    @property
    def flat(self) -> bool:
        return self.name != "chordal"

    @property
    def axis_lengths(self) -> tuple[float, float]:
        """The length of one unit of x and of y, before stretching; on the sphere, at the centre."""
        if self.name == "planar":
            return 1.0, 1.0
        return self.km_per_degree * math.cos(math.radians(self.centre[1])), self.km_per_degree

    def stretched(self, azimuth: float, ratio: float) -> "Metric":
        return replace(self, azimuth=azimuth, ratio=ratio)

    def embed(self, coords: Floats) -> Floats:
        """(n, 3) positions whose Euclidean distances are this metric's."""
        coords = np.ascontiguousarray(coords, dtype=np.float64)
        if not self.flat:
            return _on_sphere(coords, self.radius)
        matrix = stretch_matrix(self.azimuth, self.ratio) * self.axis_lengths
        return _on_plane(coords, self.centre[0], self.centre[1], self.period, matrix)

    def balls(self, coords: Floats, radius: Floats | float) -> Floats:
        """(n, 4) boxes, in the input's coordinates, that hold all within `radius` of each location."""
        radius = np.broadcast_to(radius, len(coords)) * (1 + 1e-6)
        if self.flat:
            half = radius[:, None] / np.array(self.axis_lengths)
        else:
            angle = 2 * np.arcsin(np.minimum(radius / (2 * self.radius), 1))
            latitude = np.radians(coords[:, 1])
            over_pole = angle + np.abs(latitude) >= math.pi / 2 - 1e-9
            width = np.arcsin(np.minimum(np.sin(angle) / np.cos(latitude), 1))
            half = np.degrees(np.column_stack([np.where(over_pole, 2 * math.pi, width), angle]))
        half += 4 * np.spacing(np.abs(coords))
        return np.hstack([coords - half, coords + half])

    def sides(self, boxes: Floats) -> Floats:
        """Roughly, the (n, 2) widths and heights of (n, 4) boxes."""
        sides = (boxes[:, 2:] - boxes[:, :2]) * self.axis_lengths
        if not self.flat:
            widest = np.cos(np.radians(np.clip(0, boxes[:, 1], boxes[:, 3])))
            sides[:, 0] = np.minimum(boxes[:, 2] - boxes[:, 0], 360) * self.km_per_degree * widest
        return sides

    def same_place(self, frame: Frame) -> float:
        """A lag below which observations at two times, or of two variables, are at one place."""
        largest = 4e4 if self.period else max(map(abs, (frame.west, frame.south, frame.east, frame.north)))
        return max(1e-9 * self.extent(frame), 1e-14 * largest, 1e-100)

    def extent(self, frame: Frame) -> float:
        """Roughly, the greatest distance within a frame."""
        sides = self.sides(np.array([[frame.west, frame.south, frame.east, frame.north]]))[0]
        return min(math.hypot(*sides), math.inf if self.flat else 2 * self.radius)


def stretch_matrix(azimuth: float, ratio: float) -> Floats:
    """Maps (east, north) to (across / ratio, along), for an axis `azimuth` degrees clockwise from north."""
    sin, cos = math.sin(math.radians(azimuth)), math.cos(math.radians(azimuth))
    return np.array([[cos / ratio, -sin / ratio], [sin, cos]])


def choose_metric(source: Source, frame: Frame, distance: str | None = None) -> Metric:
    name = distance or ("chordal" if source.geographic else "planar")
    check_choice("distance", name, DISTANCES)
    if name == "planar":
        return Metric(name, "degree" if source.geographic else source.coordinate_unit)
    if not source.geographic:
        raise InputError(
            f"The {name} distance needs longitude and latitude, but this input is planar. "
            f"If its coordinates are degrees, say so with {opt('crs', 'EPSG:4326')}."
        )
    return Metric(
        name, "km", ((frame.west + frame.east) / 2, (frame.south + frame.north) / 2), radius=source.radius
    )


@kernel
def _on_sphere(coords: Floats, radius: float) -> Floats:
    result = np.empty((len(coords), 3))
    previous, ring, height = np.nan, 0.0, 0.0
    for i in range(len(coords)):
        if coords[i, 1] != previous:  # the cells of a row share their latitude
            previous = coords[i, 1]
            ring = radius * math.cos(math.radians(previous)) if abs(previous) != 90 else 0.0
            height = radius * math.sin(math.radians(previous))
        longitude = math.radians(coords[i, 0])
        result[i, 0], result[i, 1], result[i, 2] = (
            ring * math.cos(longitude),
            ring * math.sin(longitude),
            height,
        )
    return result


@kernel
def _on_plane(coords: Floats, x0: float, y0: float, period: float, matrix: Floats) -> Floats:
    result = np.zeros((len(coords), 3))
    for i in range(len(coords)):
        x, y = coords[i, 0] - x0, coords[i, 1] - y0
        if period > 0:
            x -= period * np.floor(x / period + 0.5)
        result[i, 0] = matrix[0, 0] * x + matrix[0, 1] * y
        result[i, 1] = matrix[1, 0] * x + matrix[1, 1] * y
    return result
