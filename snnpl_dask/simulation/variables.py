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
from snnpl_dask.numerics.jit import kernel, vector_kernel
from snnpl_dask.numerics.lookup import LagTable
from snnpl_dask.simulation.ancestors import trace
from snnpl_dask.simulation.sequential import NEIGHBOURS, Recursion, Sequential

_RUN = 64  # places whose lags are looked up together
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
        width = -(-(size * members.shape[1]) // 3) * 3  # the recursion takes parents in threes
        parents, weights = np.full((count, size, width), -1, np.int32), np.zeros((count, size, width))
        deviations = np.empty((count, size))
        for start in range(0, count, _RUN):
            run = slice(start, start + _RUN)
            squares = _squared_lags(positions, members[run])
            falls = np.array([self.table(squares, term) for term in range(len(self.sills))])
            _conditionals(members[run], falls, self.sills, parents[run], weights[run], deviations[run])
        streams = self._streams(ancestry)[:, None] ^ [salt(number, "variable") for number in range(size)]
        asked = ancestry.rows * size + np.searchsorted(self.keys, points.keys)
        return Recursion(
            streams.ravel(), parents.reshape(-1, width), weights.reshape(-1, width), deviations.ravel(), asked
        )

    def draw(self, points: Points, count: int) -> Floats:
        return self.plan(points).draw(0, count)


@kernel
def _squared_lags(positions: Floats, members: Ints) -> Floats:
    """Between each member of a row and each one before it, as a lower triangle that is packed by rows."""
    count, k = members.shape
    squares = np.zeros((count, k * (k - 1) // 2))
    for row in range(count):
        for i in range(k):
            for j in range(i):
                for axis in range(3):
                    lag = positions[members[row, i], axis] - positions[members[row, j], axis]
                    squares[row, i * (i - 1) // 2 + j] += lag * lag
    return squares


@vector_kernel
def _conditionals(
    members: Ints, falls: Floats, sills: Floats, parents: Ints, weights: Floats, deviations: Floats
) -> None:
    """Write the weights and the SD of each variable of a row's last member, given all the values before it."""
    size = sills.shape[1]
    n = size * members.shape[1]
    upper, known = np.empty((n, n)), n - size
    for row in range(len(members)):
        # The table's error is relative to the decorrelation, so the jitter is too.
        jitter = SIMULATION_JITTER * _covariances(members[row], falls[:, row], sills, upper) + _ROUNDING
        for i in range(n):  # Cholesky's factor, in place
            own = upper[i, i:]
            for earlier in range(i):
                other = upper[earlier, i:]
                factor = other[0]
                for j in range(len(own)):
                    own[j] -= factor * other[j]
            own[0] = max(own[0], 0.0) + jitter
            own /= np.sqrt(own[0])
        for variable in range(size):
            last, found = known + variable, weights[row, variable]
            deviations[row, variable] = upper[last, last]
            for i in range(last - 1, -1, -1):
                total = upper[i, last]
                for j in range(i + 1, last):
                    total -= upper[i, j] * found[j]
                found[i] = total / upper[i, i]
                parents[row, variable, i] = members[row, i // size] * size + i % size


@kernel
def _covariances(members: Ints, falls: Floats, sills: Floats, upper: Floats) -> float:
    """Fill an upper triangle, place by place, and give the greatest decorrelation. A missing place is independent."""
    size, greatest = sills.shape[1], 0.0
    upper[:] = 0
    for term in range(len(sills)):
        for i in range(len(members)):
            for j in range(i + 1):
                if i == j or min(members[i], members[j]) >= 0:
                    fall = 0.0 if i == j else falls[term, i * (i - 1) // 2 + j]
                    greatest = max(greatest, fall)
                    for a in range(size):
                        for b in range(size):
                            upper[j * size + a, i * size + b] += sills[term, a, b] * (1 - fall)
    return greatest
