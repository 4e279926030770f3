"""What one step sends to the workers: a field as a table, ready to apply to any block."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.data.metric import stretch_matrix
from snnpl_dask.estimate.vecchia.block import Block
from snnpl_dask.estimate.vecchia.kernel import conditional_terms
from snnpl_dask.model.field import Field
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.numerics.lookup import log_slope_at
from snnpl_dask.numerics.simd import VECTOR_SIZE

_STRETCHING = ("azimuth", "ratio")


@dataclass(frozen=True, eq=False)
class Terms:
    """For unit variance. The last axis is the conditional; a slope is by one parameter of the correlation."""

    log_variances: Floats
    least_pivot: float  # as a share of the typical decorrelation in its matrix
    residuals: Floats  # (columns, n), standardised
    variance_slopes: Floats  # (slopes, n), of `log_variances`
    residual_slopes: Floats  # (slopes, columns, n)
    information: Floats  # (slopes, slopes, n)


@dataclass(frozen=True, eq=False)
class Correlation:
    names: tuple[str, ...]  # of the slopes
    table: tuple[Floats, int]
    stretch: Floats | None
    ratio: float  # 0 unless the slopes include the stretching
    jitter: float

    @classmethod
    def of(cls, field: Field, lags: tuple[float, float], names: Sequence[str], jitter: float) -> Self:
        """With slopes by at least those of `names` on which the correlation depends."""
        params, stretched = field.params, field.family.anisotropic
        own = {"nugget", *(parameter.name for parameter in field.family.covariance.parameters)}
        sloped = tuple(name for name in names if name in own)
        table = field.table(lags[0], lags[1] / (params["ratio"] if stretched else 1), sloped)
        functions, ratio = list(table.coefficients), 0.0
        if stretched and any(name in _STRETCHING for name in names):
            functions, sloped, ratio = (
                functions + 2 * [_log_slope(functions[0])],
                sloped + _STRETCHING,
                params["ratio"],
            )
        stretch = stretch_matrix(params["azimuth"], params["ratio"]) if stretched else None
        return cls(sloped, (_interleave(functions), table.first), stretch, ratio, jitter)

    def terms(self, block: Block, columns: Floats) -> Terms:
        positions, width, slopes = block.positions, columns.shape[1], len(self.names)
        if self.stretch is not None:
            positions = np.column_stack([positions[:, :2] @ self.stretch.T, positions[:, 2]])
        index = block.index.astype(np.int32, copy=False)
        terms = conditional_terms(
            positions, columns, index, block.first, self.table, slopes, float(self.ratio), self.jitter
        )
        terms = terms.reshape(len(terms), -1)
        by_slope = terms[2 + width :].reshape(slopes, 1 + width + slopes, terms.shape[1])
        return Terms(
            -2 * np.log(terms[0]),
            float(terms[1].min()),
            terms[2 : 2 + width],
            -by_slope[:, 0],
            by_slope[:, 1 : 1 + width],
            by_slope[:, 1 + width :],
        )


def _interleave(functions: list[Floats]) -> Floats:
    """(groups, segments, powers, 4), so that one vector holds a coefficient of four functions."""
    padded = np.array(functions + -len(functions) % VECTOR_SIZE * [np.zeros_like(functions[0])])
    return np.ascontiguousarray(padded.reshape(-1, VECTOR_SIZE, *padded.shape[1:]).transpose(0, 2, 3, 1))


@kernel
def _log_slope(coefficients: Floats) -> Floats:
    """The coefficients of a function's derivative by log lag². The place t has a constant plus t."""
    result, place = np.zeros_like(coefficients), np.zeros_like(coefficients)
    place[:, 1] = 1
    for segment in range(len(result)):
        for power in range(1, result.shape[1]):
            by_place = power * coefficients[segment, power]
            result[segment, power - 1] += by_place * log_slope_at(place, segment, 0.0)
            result[segment, power] += by_place
    return result
