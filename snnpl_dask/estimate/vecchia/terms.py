"""The terms of the likelihood, for each conditional of a block."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.conditioning.batched import NO_NOISE, Observations
from snnpl_dask.conditioning.terms import TermWork
from snnpl_dask.estimate.objective import Sums
from snnpl_dask.estimate.vecchia.block import Block
from snnpl_dask.estimate.vecchia.kernel import conditional_terms
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Terms:
    """Each conditional's terms at unit variance, and their derivatives. The last axis is the conditional."""

    log_variances: Floats
    least_pivot: float  # as a share of the typical decorrelation in its matrix
    residuals: Floats  # (columns, n), standardised
    variance_derivatives: Floats  # (parameters, n), of `log_variances`
    residual_derivatives: Floats  # (parameters, columns, n)
    information: Floats  # (parameters, parameters, n)

    @classmethod
    def of(
        cls, block: Block, columns: Floats, correlation: Correlation, jitter: float, noise: Floats = NO_NOISE
    ) -> Self:
        """Compute the terms of a block.

        `noise` is each point's, as a share of the variance. It adds a last derivative, by the log of that variance.
        """
        positions, width = block.positions, columns.shape[1]
        count = len(correlation.names) + (len(noise) > 0 and correlation.terms is None)
        if len(correlation.stretch.matrix):
            positions = np.column_stack([positions[:, :2] @ correlation.stretch.matrix.T, positions[:, 2:]])
        observations, index = (
            Observations(positions, columns, noise),
            block.index.astype(np.int32, copy=False),
        )
        model = (correlation.table, correlation.stretch, correlation.turning)
        sliced = [TermWork.for_batches(correlation.terms, index.shape[1])] if correlation.terms else []
        terms = conditional_terms(observations, index, block.first, *model, jitter, *sliced)
        terms = terms.reshape(len(terms), -1)
        by_parameter = terms[2 + width :].reshape(count, 1 + width + count, terms.shape[1])
        return cls(
            -2 * np.log(terms[0]),
            float(terms[1].min()),
            terms[2 : 2 + width],
            -by_parameter[:, 0],
            by_parameter[:, 1 : 1 + width],
            by_parameter[:, 1 + width :],
        )

    def sums(self, weights: Floats, log_diagonal: float, log_scale: float = 0.0) -> Sums:
        """The sums of a Gaussian likelihood. `log_scale` is Σ log variance, where the columns were divided by SDs."""
        with np.errstate(all="ignore"):
            weighted = (self.residuals * weights).T
            arrays = (
                np.array([weights.sum(), self.log_variances @ weights + log_scale, log_diagonal]),
                self.residuals @ weighted,
                self.variance_derivatives @ weights,
                2 * (self.residual_derivatives @ weighted),
                self.information @ weights,
            )
        return Sums(arrays, self.least_pivot)
