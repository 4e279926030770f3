"""Conditionals that share their geometry, held as sums of cross-products.

Each residual, and each of its derivatives, is a linear function of x, the conditional's entries in `cross_products`.
Conditioning the columns of a basis gives those functions, and Σ x x' then gives the sums of their products.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.estimate.objective import Sums
from snnpl_dask.estimate.vecchia.block import Block
from snnpl_dask.estimate.vecchia.terms import Terms
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Tables:
    block: Block  # a conditional for each table, whose columns are the basis
    products: Floats  # (tables, entries, entries): Σ x x'

    @classmethod
    def of(cls, positions: Floats, packed: Floats) -> Self:
        """Make the tables from each one's (members, 3) positions, target last, and its packed lower triangle."""
        count, members = positions.shape[:2]
        basis = np.eye(members)
        basis[:, 0] = 1  # the other entries are differences from the first
        index, ones = np.arange(count * members, dtype=np.int32).reshape(count, members), np.ones(count)
        block = Block(positions.reshape(-1, 3), np.tile(basis, (count, 1)), index, ones, ones, members - 1)
        size = int(np.sqrt(2 * packed.shape[1]))
        products, (rows, columns) = np.empty((count, size, size)), np.tril_indices(size)
        products[:, rows, columns] = products[:, columns, rows] = packed
        return cls(block, products)

    @property
    def count(self) -> int:
        return round(self.products[:, 0, 0].sum())

    def sums(self, correlation: Correlation, jitter: float) -> Sums:
        """The tables' part of the sums of the Gaussian likelihood."""
        terms, counts = Terms.of(self.block, self.block.columns, correlation, jitter), self.products[:, 0, 0]
        maps = self._maps(np.concatenate([terms.residuals[None], terms.residual_derivatives]))
        grams = np.tensordot(maps, maps[0] @ self.products, axes=([1, 3], [0, 2]))
        arrays = (
            np.array([counts.sum(), terms.log_variances @ counts, 0.0]),
            (grams[0] + grams[0].T) / 2,
            terms.variance_derivatives @ counts,
            2 * grams[1:],
            terms.information @ counts,
        )
        return Sums(arrays, terms.least_pivot)

    def _maps(self, responses: Floats) -> Floats:
        """From (functions, basis, tables) to (functions, tables, columns, entries), for columns (value, 1, …)."""
        (functions, members, count), size = responses.shape, self.products.shape[1]
        variables = (size - 1) // members
        maps = np.zeros((functions, count, variables + 1, size))
        maps[:, :, 1, 0] = responses[:, 0]
        for variable in range(variables):
            entries = slice(1 + variable * members, 1 + (variable + 1) * members)
            maps[:, :, variable + bool(variable), entries] = responses.transpose(0, 2, 1)
        return maps
