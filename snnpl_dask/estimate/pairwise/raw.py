"""The pairwise likelihood of any model in one slice, summed over the pairs themselves."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from snnpl_dask.estimate.centring import Centring
from snnpl_dask.estimate.objective import Objective, State
from snnpl_dask.estimate.pairwise.lag_tables import LagTables
from snnpl_dask.estimate.pairwise.nearest_pairs import NearestPairs
from snnpl_dask.estimate.pairwise.pairs import PairLikelihood
from snnpl_dask.estimate.pairwise.pairset import Groups, PairSet, join
from snnpl_dask.estimate.pairwise.sums import sum_pairs
from snnpl_dask.estimate.pairwise.table import CondensedPairs
from snnpl_dask.estimate.pairwise.table_likelihood import TableLikelihood
from snnpl_dask.estimate.pairwise.terms import PairTerms
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run

Held = run.Held[list[PairSet]]
Total = Callable[[PairSet], Floats]  # the log-likelihood, then the score

_GUIDE_PAIRS = 20_000  # on the driver, for the early steps
_PROBE_PAIRS = 2000  # whose scores estimate the information


def hold(pairs: NearestPairs, groups: Groups | None) -> tuple[Held, LagTables]:
    """Find the pairs and keep them on the workers. Returns them and their condensed table."""
    held = run.Held(partial(pairs.sets, groups=groups), pairs.parts, "Finding neighbours")
    return held, LagTables.of_one_slice(
        held.map_reduce(partial(_condense, len(pairs.problem.coefficients) + 2))
    )


def _condense(width: int, sets: Iterable[PairSet]) -> CondensedPairs:
    return sum(map(CondensedPairs.of, sets), CondensedPairs.empty(width))


def _some_pairs(share: float, sets: list[PairSet]) -> list[PairSet]:
    rngs = [np.random.default_rng(len(pairs)) for pairs in sets]
    return [
        pairs.take(np.flatnonzero(rng.random(len(pairs)) < share))
        for pairs, rng in zip(sets, rngs, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class RawLikelihood(PairLikelihood):
    """The pairwise likelihood, summed over pairs that are held on the workers.

    Each pair is a true likelihood, so the outer products of a few pairs' scores estimate the information.
    """

    problem: Problem
    held: Held | None  # None where the guide stands for all the pairs
    guide: PairSet
    pairs: int
    lags: tuple[float, float]  # shortest and longest
    spread: tuple[Floats, Floats]
    conditional: bool = False

    @classmethod
    def of(cls, problem: Problem, held: Held, condensed: TableLikelihood) -> Self:
        table = condensed.tables.table
        ends, few = table.lags_at(np.array([-1.0, 1.0])), table.pairs <= 2 * _GUIDE_PAIRS
        guide = join(held.map_reduce(partial(_some_pairs, 1.0 if few else _GUIDE_PAIRS / table.pairs)))
        return cls(
            problem,
            None if few else held,
            guide,
            table.pairs,
            (ends.min(), ends.max()),
            condensed.spread,
            condensed.conditional,
        )

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.guide) if self.held is None else self.pairs

    def samples(self) -> list[Objective]:
        return [] if self.held is None else [replace(self, held=None)]

    def __call__(self, params: Params) -> State:
        problem, free = self.problem, self.problem.free
        terms = PairTerms.at(problem, params, free, self.conditional, self.lags)
        totals, probe = self._total(partial(_sum, self._totaller(terms))), self._probe
        scores, decorrelations = terms(probe)[1:], terms.decorrelations(probe)[0]
        information = scores @ scores.T * (self.pairs / len(probe))
        # A rare class may be absent from so few pairs.
        for name, sd in zip(problem.coefficients, problem.data.summary.sd[1:], strict=True):
            if name in free:
                information[free.index(name), free.index(name)] += (
                    0.01 * self.pairs * sd**2 / terms.standardiser.field.variance
                )
        dependence = float(np.mean((1 - decorrelations) ** 2)) * self.pairs
        return State(dict(params), float(totals[0]), totals[1:], information, dependence)

    def totals(self, params: Params, names: Sequence[str]) -> Floats:
        """The log-likelihood, and then its derivative by each name."""
        terms = PairTerms.at(self.problem, params, names, self.conditional, self.lags)
        return self._total(partial(_sum, self._totaller(terms)))

    def gradient(self, params: Params, names: Sequence[str]) -> Floats:
        return self.totals(params, names)[1:]

    def group_scores(self, params: Params, names: Sequence[str], count: int) -> tuple[Floats, Floats]:
        terms = PairTerms.at(self.problem, params, names, self.conditional, self.lags)
        totals = self._total(partial(_by_group, self._totaller(terms), (count, 1 + len(names))))
        return totals[:, 0], totals[:, 1:]

    @cached_property
    def _probe(self) -> PairSet:
        count = len(self.guide)
        return self.guide.take(np.random.default_rng(count).permutation(count)[:_PROBE_PAIRS])

    def _totaller(self, terms: PairTerms) -> Total:
        """Choose the function that sums a set of pairs.

        A compiled kernel for exact values with no known errors, and otherwise the sum of the terms.
        """
        if self.problem.noisy or not self.problem.family.marginal.exact:
            return lambda pairs: terms(pairs).sum(axis=1)
        own = terms.standardiser
        return Evaluation(own.field, own.centring, self.conditional, tuple(own.names), terms.correlation)

    def _total(self, work: Callable[[list[PairSet]], Floats]) -> Floats:
        return (
            work([self.guide]) * (self.pairs / len(self.guide))
            if self.held is None
            else self.held.map_reduce(work)
        )


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log-likelihood and then the score of some pairs of exact values, by a compiled kernel."""

    field: Field
    centring: Centring
    conditional: bool
    names: tuple[str, ...]
    correlation: Correlation

    @classmethod
    def at(
        cls,
        field: Field,
        centring: Centring,
        conditional: bool,
        lags: tuple[float, float],
        names: Sequence[str],
    ) -> "Evaluation":
        return cls(field, centring, conditional, tuple(names), Correlation.of(field, lags, names))

    def __call__(self, pairs: PairSet) -> Floats:
        family, params, v = self.field.family, self.field.params, self.field.variance
        y = pairs.columns @ (self.centring.residual(params) / math.sqrt(v))
        g, log_derivative = (y, None) if family.gaussian else family.marginal.to_gaussian(y, params)
        model = (self.correlation.table, self.correlation.stretch, self.correlation.turning)
        pairing = (pairs.targets, pairs.others, pairs.squares, pairs.positions)
        loglik, *derivatives = sum_pairs(g, pairing, *model, self.conditional)
        loglik -= len(pairs) * (0.5 if self.conditional else 1.0) * math.log(2 * math.pi * v)
        mapped = None
        if log_derivative is not None:
            uses = np.bincount(pairs.targets, minlength=len(y)).astype(np.float64)
            if not self.conditional:
                uses += np.bincount(pairs.others, minlength=len(y))
            loglik += uses @ log_derivative
            mapped = log_derivative, uses
        return np.array([loglik, *self.score(y, pairs.columns, len(pairs), derivatives, mapped)])

    def score(
        self,
        y: Floats,
        columns: Floats,
        pairs: int,
        derivatives: Sequence[Floats],
        mapped: tuple[Floats, Floats] | None,
    ) -> list[float]:
        """The score by parameter, by the chain rule from the two kinds of derivative that `sum_pairs` gives.

        A marginal other than the Gaussian needs `mapped`: log dg/dy, and how many densities hold each value.
        """
        family, v, (by_shape, by_g) = self.field.family, self.field.variance, derivatives
        score = dict.fromkeys(self.names, 0.0) | dict(zip(self.correlation.names, by_shape, strict=True))
        by_y = by_g if mapped is None else self._through_marginal(y, mapped[0], by_g, mapped[1], score)
        by_columns = by_y @ columns / math.sqrt(v)
        by_variance = -(by_y @ y / 2 + pairs * (0.5 if self.conditional else 1.0)) / v
        for name in self.names:
            if name in family.variances:
                score[name] += by_variance
            elif name in self.centring.linear:
                score[name] = float(by_columns @ self.centring.direction(name))
        return [score[name] for name in self.names]

    def _through_marginal(
        self, y: Floats, log_derivative: Floats, by_g: Floats, uses: Floats, score: dict[str, float]
    ) -> Floats:
        """Fill in the score of the marginal's own parameters, and return the derivative by y."""
        marginal, params = self.field.family.marginal, self.field.params
        for parameter in marginal.parameters:
            if parameter.name in score:
                value = params[parameter.name]
                step = parameter.step(value)
                above, below = (
                    marginal.to_gaussian(y, {**params, parameter.name: value + s}) for s in (step, -step)
                )
                change = by_g @ (above[0] - below[0]) + uses @ (above[1] - below[1])
                score[parameter.name] = float(change) / (2 * step)
        bend = (marginal.to_gaussian(y + 1e-5, params)[1] - marginal.to_gaussian(y - 1e-5, params)[1]) / 2e-5
        return by_g * np.exp(log_derivative) + uses * bend


def _sum(total: Total, sets: list[PairSet]) -> Floats:
    with np.errstate(all="ignore"):  # a wild trial step is the maximiser's to reject
        return sum(map(total, sets), np.zeros(1))


def _by_group(total: Total, shape: tuple[int, int], sets: list[PairSet]) -> Floats:
    totals = np.zeros(shape)
    for pairs in sets:
        groups = pairs.blocks[pairs.targets]
        for group in np.flatnonzero(np.bincount(groups)):
            some = pairs.take(np.flatnonzero(groups == group))
            totals[group] += [len(some), *total(some)[1:]]
    return totals
