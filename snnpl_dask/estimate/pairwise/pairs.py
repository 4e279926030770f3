"""The interfaces of a set of kept pairs and of a pairwise likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from snnpl_dask.data.points import Points
from snnpl_dask.estimate.objective import Objective
from snnpl_dask.estimate.pairwise.lag_tables import LagTables
from snnpl_dask.estimate.pairwise.pairset import Groups
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats

# The observations of some pairs, and a function from other values of theirs to the score.
Rescorer = tuple[Points, Callable[[Floats], Floats]]


class Pairs(ABC):
    """The kept pairs of a problem, divided into parts that are each one task."""

    problem: Problem

    @property
    @abstractmethod
    def parts(self) -> Sequence[Any]: ...

    @abstractmethod
    def table(self, part: Any, groups: Groups | None = None) -> LagTables:
        """One part's pairs, condensed."""

    @abstractmethod
    def rescorer(self, part: Any, conditional: bool, params: Params) -> Rescorer | None:
        """One part's pairs, for scoring simulated values. None if it has no pair."""


class PairLikelihood(Objective):
    """A composite likelihood, whose standard errors need a sandwich."""

    pairs: int
    conditional: bool
    spread: tuple[Floats, Floats]  # some lags, and how many pairs each stands for

    @abstractmethod
    def gradient(self, params: Params, names: Sequence[str]) -> Floats:
        """The score by the named parameters, at exactly `params`: no parameter is profiled out."""

    @abstractmethod
    def group_scores(self, params: Params, names: Sequence[str], count: int) -> tuple[Floats, Floats]:
        """The number of pairs in each group, and its (groups, names) score."""
