"""The pairwise likelihood of any model, summed over the pairs themselves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from snnpl_dask.estimate.pairwise.pairset import PairSet
from snnpl_dask.estimate.pairwise.sums import sum_pairs
from snnpl_dask.estimate.problem import Centring
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run


@dataclass(frozen=True, eq=False)
class RawLikelihood:
    """`sets` stay on the workers, or are a small sample on the driver."""

    sets: "run.Held[list[PairSet]] | list[PairSet]"
    pairs: int
    lags: tuple[float, float]  # shortest and longest
    family: Family
    centring: Centring
    conditional: bool = False

    def evaluate(self, params: Params, names: Sequence[str] = ()) -> tuple[float, Floats]:
        """The log-likelihood, and its derivative by each named parameter."""
        work = partial(_total, self._at(params, names))
        totals = work(self.sets) if isinstance(self.sets, list) else self.sets.map_reduce(work)
        return float(totals[0]), totals[1:]

    def block_scores(self, params: Params, names: Sequence[str], blocks: int) -> tuple[Floats, Floats]:
        """The number of pairs in each block, and its (blocks, names) score."""
        work = partial(_by_block, self._at(params, names), blocks)
        totals = work(self.sets) if isinstance(self.sets, list) else self.sets.map_reduce(work)
        return totals[:, 0], totals[:, 1:]

    def _at(self, params: Params, names: Sequence[str]) -> "Evaluation":
        return Evaluation.at(Field(self.family, params), self.centring, self.conditional, self.lags, names)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What one iteration sends to the workers. Called on pairs, it gives the log-likelihood, then the score."""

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
        g, log_slope = (y, None) if family.gaussian else family.marginal.to_gaussian(y, params)
        model = (self.correlation.table, self.correlation.stretch, self.correlation.turning)
        pairing = (pairs.targets, pairs.others, pairs.squares, pairs.positions)
        loglik, *slopes = sum_pairs(g, pairing, *model, self.conditional)
        loglik -= len(pairs) * (0.5 if self.conditional else 1.0) * math.log(2 * math.pi * v)
        mapped = None
        if log_slope is not None:
            uses = np.bincount(pairs.targets, minlength=len(y)).astype(np.float64)
            if not self.conditional:
                uses += np.bincount(pairs.others, minlength=len(y))
            loglik += uses @ log_slope
            mapped = log_slope, uses
        return np.array([loglik, *self.score(y, pairs.columns, len(pairs), slopes, mapped)])

    def score(
        self,
        y: Floats,
        columns: Floats,
        pairs: int,
        slopes: Sequence[Floats],
        mapped: tuple[Floats, Floats] | None,
    ) -> list[float]:
        """The chain rule, from the two kinds of derivative of `sum_pairs`.

        A marginal other than the Gaussian needs `mapped`: log dg/dy, and how many densities hold each value.
        """
        family, v, (by_shape, by_g) = self.field.family, self.field.variance, slopes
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
        self, y: Floats, log_slope: Floats, by_g: Floats, uses: Floats, score: dict[str, float]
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
        return by_g * np.exp(log_slope) + uses * bend


def _total(evaluation: Evaluation, sets: list[PairSet]) -> Floats:
    with np.errstate(all="ignore"):  # a wild trial step is the optimiser's to reject
        return sum(map(evaluation, sets), np.zeros(1 + len(evaluation.names)))


def _by_block(evaluation: Evaluation, blocks: int, sets: list[PairSet]) -> Floats:
    totals = np.zeros((blocks, 1 + len(evaluation.names)))
    for pairs in sets:
        block_of_pair = pairs.blocks[pairs.targets]
        for block in np.flatnonzero(np.bincount(block_of_pair)):
            some = pairs.take(np.flatnonzero(block_of_pair == block))
            totals[block] += [len(some), *evaluation(some)[1:]]
    return totals
