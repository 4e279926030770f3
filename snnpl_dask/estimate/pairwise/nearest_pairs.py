"""The paper's pairs: a thinned graph of nearest neighbours in one slice."""

from dataclasses import dataclass, replace
from typing import Self

from snnpl_dask.data.points import concatenate
from snnpl_dask.estimate.pairwise.grid_table import part_table
from snnpl_dask.estimate.pairwise.lag_tables import LagTables
from snnpl_dask.estimate.pairwise.pairs import Pairs, Rescorer
from snnpl_dask.estimate.pairwise.pairset import Groups, PairSet, join, pair_sets, pairs_between
from snnpl_dask.estimate.pairwise.terms import PairTerms
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.model.parameter import Params
from snnpl_dask.neighbours.pairs import Design, PairGraph, Part
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class NearestPairs(Pairs):
    """Thinned nearest-neighbour pairs, as a table or, for a likelihood that no table can hold, one by one."""

    problem: Problem
    graph: PairGraph

    @classmethod
    def draw(cls, problem: Problem, design: Design) -> Self:
        return cls(problem, PairGraph.draw(problem.data, problem.metric, design))

    @property
    def parts(self) -> list[Part]:
        return self.graph.parts

    def table(self, part: Part, groups: Groups | None = None) -> LagTables:
        return LagTables.of_one_slice(part_table(self.graph, self.problem.centring, groups, part))

    def sets(self, part: Part, groups: Groups | None = None) -> list[PairSet]:
        """One part's pairs, with only the observations that they use."""
        found = pair_sets(self.graph, self.problem.centring, groups, self.problem.family.anisotropic, part)
        return [pairs.take(slice(None)) for pairs in found]

    def rescorer(self, part: Part, conditional: bool, params: Params) -> Rescorer | None:
        problem = self.problem
        found = [pairs_between(*each, problem.metric, problem.centring) for each in self.graph.pairs(part)]
        if not (found := [each for each in found if len(each[1])]):
            return None
        points, pairs = concatenate([each[0] for each in found]), join([each[1] for each in found])
        terms = PairTerms.at(problem, params, problem.free, conditional, problem.lags)

        def score(values: Floats) -> Floats:
            return terms(replace(pairs, columns=problem.columns(replace(points, values=values))))[1:].sum(
                axis=1
            )

        return points, score
