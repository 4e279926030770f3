"""Fields of several variables at once: all the values of a place are drawn given those of its predecessors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.conditioning.singular import SIMULATION_JITTER
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import salt
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.model.field import Field
from snnpl_dask.model.structures.base import elsewhere
from snnpl_dask.neighbours.predecessors import Ordering
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.lookup import LagTable
from snnpl_dask.simulation.ancestors import trace
from snnpl_dask.simulation.sequential import NEIGHBOURS, Recursion, Sequential

_RUN = 64  # places whose systems are solved together
_ROUNDING = 1e-14  # of a correlation near 1, summed over a system


@dataclass(frozen=True, eq=False)
class SequentialVariables(Sequential):
    """Each variable has the variance 1, and no nugget. The table has the decorrelation of each term in space."""

    keys: Floats  # of the variables
    sills: Floats  # (terms, variables, variables)

    @classmethod
    def of_keys(cls, places: Data, keys: Floats, field: Field, metric: Metric, seed: int) -> Self:
        family, extent = field.family, (metric.extent(places.frame) or 1.0) / metric.ratio
        terms = family.structure.terms(family.covariance, field.params)
        pairs = family.axis.lags(keys[:, None], keys)
        shapes, weights = zip(
            *(
                (term.space, term.weight * (1 - term.across(pairs)))
                for term in terms
                if term.across and term.space and term.space is not elsewhere
            ),
            strict=True,
        )
        table = LagTable.of(
            lambda lags: np.array([each(lags) for each in shapes]), extent * 1e-16, extent * 4
        )
        sd = np.sqrt(np.diag(sum(weights)))
        ordering = Ordering.draw(places, seed, "simulation order")
        return cls(ordering, metric, table, NEIGHBOURS, keys, np.array(weights) / np.outer(sd, sd))

    def plan(self, points: Points) -> Recursion:
        """The recursion has a row for each variable of each place. The points say which variable they are."""
        ancestry, size = trace(self.ordering, self.metric, points.coords, self.neighbours), len(self.keys)
        positions, count = self.metric.embed(ancestry.coords), len(ancestry.coords)
        members = np.column_stack([ancestry.parents, np.arange(count)])
        width = -(-(size * members.shape[1]) // 3) * 3
        parents, weights = np.full((count, size, width), -1, np.int32), np.zeros((count, size, width))
        deviations = np.empty((count, size))
        for start in range(0, count, _RUN):
            run = slice(start, start + _RUN)
            rows = (members[run, :, None] * size + np.arange(size)).reshape(len(members[run]), 1, -1)
            own, deviations[run] = _conditionals(self._covariances(positions, members[run]), size)
            parents[run, :, : rows.shape[2]], weights[run, :, : rows.shape[2]] = rows, own
        streams = self._streams(ancestry)[:, None] ^ [salt(number, "variable") for number in range(size)]
        asked = ancestry.rows * size + np.searchsorted(self.keys, points.keys)
        return Recursion(
            streams.ravel(), parents.reshape(-1, width), weights.reshape(-1, width), deviations.ravel(), asked
        )

    def draw(self, points: Points, count: int) -> Floats:
        return self.plan(points).draw(0, count)

    def _covariances(self, positions: Floats, members: Ints) -> Floats:
        """Among the variables of each row's places, place by place. A missing place is independent of the rest."""
        (count, k), size = members.shape, len(self.keys)
        x, y, z = (np.square(axis[:, :, None] - axis[:, None]) for axis in positions.T[:, members])
        squares = x + y + z
        falls = np.array([self.table(squares, term) for term in range(len(self.sills))])
        missing, own = members < 0, np.arange(k)
        falls[:, missing[:, :, None] | missing[:, None]] = 1
        falls[:, :, own, own] = 0
        blocks = np.tensordot(self.sills, 1 - falls, (0, 0))
        matrices = blocks.transpose(2, 3, 0, 4, 1).reshape(count, k * size, k * size)
        # The table's error is relative to the decorrelation, so the jitter is too.
        jitter = SIMULATION_JITTER * falls.max(axis=(0, 2, 3)) + _ROUNDING
        return matrices + jitter[:, None, None] * np.eye(k * size)


def _conditionals(matrices: Floats, size: int) -> tuple[Floats, Floats]:
    """For each of the last `size` values: its weights on the values before it, and its SD given them."""
    known = matrices.shape[1] - size
    between = matrices[:, :known, known:]
    weights = np.zeros((len(matrices), size, matrices.shape[1]))
    weights[:, :, :known] = np.linalg.solve(matrices[:, :known, :known], between).swapaxes(1, 2)
    left, variances = matrices[:, known:, known:] - weights[:, :, :known] @ between, []
    for at in range(size):
        variances.append(np.maximum(left[:, at, at], _ROUNDING))
        slopes = left[:, at + 1 :, at] / variances[-1][:, None]
        weights[:, at + 1 :] -= slopes[:, :, None] * weights[:, at, None]
        weights[:, at + 1 :, known + at] = slopes
        left[:, at + 1 :] -= slopes[:, :, None] * left[:, at, None]
    return weights, np.sqrt(np.column_stack(variances))
