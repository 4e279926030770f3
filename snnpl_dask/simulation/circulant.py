"""Exact fields on a planar grid, by circulant embedding (Wood and Chan 1994; Dietrich and Newsam 1997).

The grid is part of a larger one that wraps round. There the covariance matrix's eigenvalues are the Fourier
transform of one row, and a field is the inverse transform of noise scaled by their roots.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from threading import Lock
from typing import Self

import numpy as np
from scipy import fft

from snnpl_dask.data.grid import Grid
from snnpl_dask.data.hashing import salt
from snnpl_dask.data.metric import Metric, stretch_matrix
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.model.field import Field
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.lookup import LagTable
from snnpl_dask.simulation.base import Simulator
from snnpl_dask.simulation.normals import scaled_pairs
from snnpl_dask.wording import Bare, opt

_GROWTH = 1.5
_NO_CORRELATION = 1e-8  # between opposite edges, through the wrap
# Rounding makes some eigenvalues negative. Zeroing them may add this share to the finest semivariance.
_ROUNDING = 1e-6
_BLOCK = 2**16  # cells worked on at once

_one_at_a_time = Lock()


class NoEmbedding(InputError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"{opt('simulator', 'circulant')} {cause} Use {opt('simulator', 'sequential')}.")


@dataclass(frozen=True)
class _Embedding:
    """It is hashed by value, so a worker finds the eigenvalues that its last task computed."""

    shape: tuple[int, int]
    steps: tuple[float, ...]  # in the metric's plane: one row down, then one column across
    table: bytes  # of the decorrelation
    table_first: int
    table_terms: int

    def decorrelation(self, down: Floats, across: Floats) -> Floats:
        coefficients = np.frombuffer(self.table).reshape(1, -1, self.table_terms).copy()
        x, y = (down * self.steps[axis] + across * self.steps[2 + axis] for axis in (0, 1))
        return LagTable(coefficients, self.table_first)(x * x + y * y)


@dataclass(frozen=True, eq=False)
class Circulant(Simulator):
    name = "circulant"

    shape: tuple[int, int]
    embedding: _Embedding
    seed: int

    @classmethod
    def of(cls, grid: Grid | None, field: Field, metric: Metric, seed: int, most_cells: int) -> Self:
        """Enlarges the embedding until no eigenvalue is negative. Raises NoEmbedding beyond `most_cells`."""
        if not metric.flat:
            raise NoEmbedding("needs a plane, and the chordal distance is on the sphere.")
        if grid is None:
            raise NoEmbedding(
                f"needs a regular grid ({opt('like', Bare('RASTER'))}), and these are scattered points."
            )
        steps = _steps(grid, metric)
        lengths = np.linalg.norm(steps, axis=1)
        shortest = abs(np.linalg.det(steps)) / lengths.max()
        table = field.table(shortest, lengths.max() * most_cells)
        stored = (table.coefficients.tobytes(), table.first, table.coefficients.shape[2])
        # Cells farther apart than the correlation reaches need no room between them and their images.
        reach = (
            _reach(table, shortest, lengths.max() * most_cells) * lengths[::-1] / abs(np.linalg.det(steps))
        )
        sides = np.array(grid.shape)
        sizes = np.where(reach < sides, sides + np.ceil(reach), 2 * sides)
        cause = f"needs over {most_cells:,} cells in memory for a grid of {sides[0]:,} by {sides[1]:,}."
        while True:
            rows, columns = (
                1 if side == 1 else 2 * fft.next_fast_len(math.ceil(size / 2), real=True)
                for side, size in zip(sides, sizes, strict=True)
            )
            if rows * columns > most_cells:
                raise NoEmbedding(cause)
            embedding = _Embedding((rows, columns), tuple(steps.ravel().tolist()), *stored)
            if _amplitudes(embedding) is not None:
                return cls(grid.shape, embedding, seed)
            cause = (
                f"has no exact embedding within {most_cells:,} cells: the range is too long for this grid."
            )
            # Grow towards a square in the metric, which is what a long range needs.
            widths = np.where(sides > 1, np.array([rows, columns]) / lengths[::-1], np.inf)
            sizes = np.maximum([rows, columns], _GROWTH * widths.min() * lengths[::-1])

    def field(self, realisation: int, single: bool = False) -> Floats:
        """One realisation on the whole grid. `single` precision is twice as fast, and good to about 1e-6."""
        with _one_at_a_time:
            amplitudes = _amplitudes(self.embedding)
        assert amplitudes is not None
        real, paired = (np.float32, np.complex64) if single else (np.float64, np.complex128)
        (rows, columns), (height, width) = self.shape, self.embedding.shape
        stream, half = salt(self.seed, f"circulant {realisation}"), np.empty((len(amplitudes), rows), paired)
        for some in _blocks(len(amplitudes), height):
            noise = np.empty(amplitudes[some].shape, paired)
            scaled_pairs(stream, some.start * height, amplitudes[some].ravel(), noise.view(real).ravel())
            half[some] = fft.ifft(noise, norm="forward", overwrite_x=True)[:, :rows]
        result = np.empty(self.shape, real)
        for some in _blocks(rows, width):
            result[some] = fft.irfft(half[:, some].T, width, norm="forward")[:, :columns]
        return result

    def plan(self, points: Points) -> "_Cells":
        """Each draw makes whole fields, so with many tiles use `field`."""
        return _Cells(self, points.ids)


@dataclass(frozen=True, eq=False)
class _Cells:
    simulator: Circulant
    ids: Ints

    def draw(self, first: int, count: int) -> Floats:
        return np.column_stack([self.simulator.field(first + at).take(self.ids) for at in range(count)])


def _steps(grid: Grid, metric: Metric) -> Floats:
    """The metric's vectors for one row down and one column across."""
    (rows, columns), (a, b, _, d, e, _) = grid.shape, grid.transform
    if metric.period:
        corners = grid.centres(np.array([0, 0, rows - 1, rows - 1]), np.array([0, columns - 1] * 2))
        if np.ptp(np.floor((corners[:, 0] - metric.centre[0]) / metric.period + 0.5)):
            raise NoEmbedding("needs a plane, and the edge of the model's projection cuts this grid.")
    return np.array([[b, e], [a, d]]) @ (stretch_matrix(metric.azimuth, metric.ratio) * metric.axis_lengths).T


def _reach(table: LagTable, shortest: float, longest: float) -> float:
    """The lag beyond which there is no correlation."""
    lags = np.geomspace(shortest, longest, 1000)
    correlated = np.flatnonzero(np.abs(1 - table(lags**2)) > _NO_CORRELATION)
    return float(np.append(lags, np.inf)[correlated.max(initial=-1) + 1])


def _blocks(rows: int, width: int) -> list[slice]:
    step = max(1, _BLOCK // width)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


@lru_cache(maxsize=1)
def _amplitudes(embedding: _Embedding) -> Floats | None:
    """By column, the SD of both parts of each coefficient of a real transform; None if an eigenvalue is negative."""
    height, width = embedding.shape
    down, across = fft.fftfreq(height, 1 / height)[:, None], fft.fftfreq(width, 1 / width)
    half = np.empty((height, width // 2 + 1), np.complex128)
    for rows in _blocks(height, width):
        correlation = 1 - embedding.decorrelation(down[rows], across)
        if rows.start == 0:
            correlation[0, 0] = 1
        half[rows] = fft.rfft(correlation)
    variances = fft.fft(half, axis=0, overwrite_x=True).real / (height * width)
    del half
    finest = embedding.decorrelation(np.array([1.0, 0.0]), np.array([0.0, 1.0])).min()
    if -2 * variances.sum(where=variances < 0) > _ROUNDING * finest:
        return None
    variances[:, 1 : (width + 1) // 2] /= 2  # these columns stand for their mirror images too
    return np.sqrt(np.maximum(variances, 0, out=variances).T, order="C")
