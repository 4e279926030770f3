"""Pairwise fits of many fields at the same locations. Each equals `sn.fit`; the search is done only once."""

from dataclasses import dataclass, replace

import numpy as np

from pipelines.studies.scenarios import PARAMETERS, PLANE
from snnpl_dask.data.dataset import Data
from snnpl_dask.estimate.maximise import maximise
from snnpl_dask.estimate.pairwise.lag_tables import LagTables
from snnpl_dask.estimate.pairwise.table import NODES, PANEL_WIDTH, CondensedPairs
from snnpl_dask.estimate.pairwise.table_likelihood import TableLikelihood
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.scoring import CONVERGED
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.estimate.starts import from_pairs
from snnpl_dask.model.family import Family
from snnpl_dask.model.parameter import Params
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.neighbours.thinning import draw_thinning
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel

_QUEUE = 64  # pairs of one panel that are added in one matrix product


@dataclass(frozen=True)
class Method:
    thinning: str  # none, bernoulli or fixed
    budget: float = 0.0  # pairs for each observation

    @property
    def name(self) -> str:
        return "full" if self.thinning == "none" else f"{self.thinning}-{self.budget:g}"


FULL = Method("none")


class SharedGraph:
    """The nearest neighbours of planar data that is in one tile."""

    def __init__(self, data: Data, neighbors: int) -> None:
        data = replace(data, summary=replace(data.summary, mean=np.zeros(1)))  # the tables are not centred
        self.problem, points = Problem(data, PLANE, Family.named(), fixed={"nugget": 0.0}), data.read(0)
        self.index, places = np.empty((data.n, neighbors), np.int32), np.empty((data.n, neighbors))
        for batch in nearest(data, PLANE, points.coords, neighbors, leave_out=True, own=(0, points)):
            self.index[batch.rows], places[batch.rows] = batch.index, np.log(batch.lags) / PANEL_WIDTH
        self.first = int(np.floor(places.min()))
        self.places = np.subtract(places, self.first, out=places)  # log lags, in panels from the first
        self.panels = int(places.max()) + 1

    def fit(self, values: Floats, method: Method, seed: int, start: Params) -> list[dict[str, float]]:
        """The estimates for each column of `values`, all from the one thinning that the seed draws."""
        data, m = self.problem.data, self.index.shape[1]
        thinning = draw_thinning(data, PLANE, method.thinning, m, method.budget / m, seed)
        ranks = thinning.ranks(data.read(0).coords)
        ranks = np.arange(m, dtype=np.int16)[None] if ranks is None else np.ascontiguousarray(ranks)
        totals = _condense(self.index, self.places, self.panels, ranks, np.ascontiguousarray(values))
        with np.errstate(all="ignore"):
            return [self._maximise(table, start) for table in _tables(totals, self.first)]

    def _maximise(self, table: CondensedPairs, start: Params) -> dict[str, float]:
        problem, start = self.problem, {**start, "nugget": 0.0}
        likelihood = TableLikelihood(problem, LagTables.of_one_slice(table))
        space = SearchSpace(problem, problem.free, from_pairs(likelihood)[0], start)
        best = maximise(likelihood, space, [start], 1e-15 * table.pairs)
        found = {name: float(best.state.params[name]) for name in PARAMETERS}
        return found | {"converged": best.decrement < CONVERGED}


def _tables(totals: Floats, first: int) -> list[CondensedPairs]:
    used = np.flatnonzero(totals[:, 0, -1])
    counts = totals[used, :, -1]
    s, ss, dd = totals[used, :, :-1].transpose(2, 0, 1).reshape(3, -1, len(used), NODES)
    moments = np.zeros((len(s), len(used), 3, 2, 2, NODES))
    moments[:, :, 0, 0, 0], moments[:, :, 1, 0, 0] = ss, dd
    moments[:, :, 0, 0, 1] = moments[:, :, 0, 1, 0] = 2 * s
    moments[:, :, 0, 1, 1], moments[:, :, 2, 1, 1] = 4 * counts, counts
    cells = np.column_stack([np.zeros_like(used), used + first])
    return [CondensedPairs(cells, own) for own in moments]


@kernel
def _condense(index: Ints, places: Floats, panels: int, ranks: Ints, values: Floats) -> Floats:
    """By panel, the Chebyshev moments of each field's s, of its s², of its d², and of 1."""
    width = values.shape[1]
    totals, waiting = np.zeros((panels, NODES, 3 * width + 1)), np.zeros(panels, np.int64)
    terms, series = np.ones((panels, _QUEUE, 3 * width + 1)), np.ones((panels, _QUEUE, NODES))
    for i in range(len(index)):
        row = min(i, len(ranks) - 1)
        for slot in range(ranks.shape[1]):
            if ranks[row, slot] < 0:
                break
            other, place = np.uint32(index[i, ranks[row, slot]]), places[i, ranks[row, slot]]
            panel = np.uint32(place)
            at, t = np.uint32(waiting[panel]), 2 * (place - panel) - 1
            before, now = 1.0, t
            for k in range(1, NODES):
                series[panel, at, k], before, now = now, now, 2 * t * now - before
            for field in range(width):
                s, d = values[i, field] + values[other, field], values[i, field] - values[other, field]
                terms[panel, at, field], terms[panel, at, np.uint64(width + field)] = s, s * s
                terms[panel, at, np.uint64(2 * width + field)] = d * d
            waiting[panel] = (waiting[panel] + 1) % _QUEUE
            if not waiting[panel]:
                totals[panel] += series[panel].T @ terms[panel]
    for last in range(panels):
        series[last, waiting[last] :] = 0
        totals[last] += series[last].T @ terms[last]
    return totals
