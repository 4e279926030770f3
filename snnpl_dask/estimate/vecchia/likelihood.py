"""Vecchia's likelihood of any model, as an objective."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from snnpl_dask.conditioning.singular import LIKELIHOOD_JITTERS
from snnpl_dask.estimate.objective import Objective, State, Sums, gaussian_state, selection
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.standard import Standardiser
from snnpl_dask.estimate.vecchia.block import Block
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.terms import Terms
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats

FIRST_SAMPLE = 1_000

_GROWTH = 16  # of each sample over the last


@dataclass
class Progress:
    """The jitter and the count of passes.

    What a likelihood shares with its samples. The jitter only rises, so the function is smooth between rises.
    """

    jitter: float = 0.0
    passes: int = 0  # over all of the conditionals


@dataclass(eq=False)
class VecchiaLikelihood(Objective):
    problem: Problem
    conditionals: Conditionals
    progress: Progress = field(default_factory=Progress)

    @property
    def size(self) -> int:  # type: ignore[override]
        return max(round(self.conditionals.separate * self.conditionals.share), 1)

    @property
    def closed(self) -> list[str]:
        return self.problem.closed if self.problem.family.gaussian else []

    @property
    def jitter(self) -> float:
        return self.progress.jitter

    def raise_jitter(self) -> bool:
        higher = [jitter for jitter in LIKELIHOOD_JITTERS if jitter > self.jitter]
        self.progress.jitter = min(higher, default=self.jitter)
        return bool(higher)

    def samples(self) -> Iterator[Objective]:
        sizes = [self.size]
        while sizes[0] >= 4 * FIRST_SAMPLE:
            sizes.insert(0, max(FIRST_SAMPLE, sizes[0] // _GROWTH))
        return (replace(self, conditionals=self.conditionals.sample(size)) for size in sizes[:-1])

    def __call__(self, params: Params) -> State:
        problem, conditionals, jitter = self.problem, self.conditionals, self.jitter
        self.progress.passes += conditionals.share == 1
        if not problem.family.gaussian:
            correlation = problem.correlation(params, conditionals.lags, problem.free)
            work = partial(_transformed_sums, problem.standardiser(params, problem.free), correlation, jitter)
            sums = conditionals.total(work)
            (loglik, log_determinant), score, information = sums.arrays
            return State(
                dict(params), float(loglik), score, information, -log_determinant, jitter, sums.least_pivot
            )
        correlation = problem.correlation(params, conditionals.lags, problem.shaping)
        scales = problem.common_variance(params)[0], *problem.deviations(params)
        sums = conditionals.total(partial(_gaussian_sums, correlation, *scales, jitter))
        if conditionals.tables is not None:
            sums += conditionals.tables.sums(correlation, jitter)
        return gaussian_state(problem, params, correlation.names, sums, jitter)


def _gaussian_sums(
    correlation: Correlation,
    variance: float,
    sds: Floats,
    logs: Floats,
    jitter: float,
    block: Block,
    share: float,
) -> Sums:
    """The sums of `gaussian_state` over one block. `sds` and `logs` are a problem's `deviations`."""
    with np.errstate(all="ignore"):  # a wild trial step is the maximiser's to reject
        keys, weights = (block.positions[:, -1] == 1).astype(np.int64), block.weights(share)
        noise = block.errors / (variance * sds[keys] ** 2) if len(block.errors) else block.errors
        terms = Terms.of(block, block.columns / sds[keys, None], correlation, jitter, noise)
        log_scale = float(logs[keys[block.targets]] @ weights)
        log_diagonal = float(np.log1p(noise[block.targets]) @ weights) if len(noise) else 0.0
    return terms.sums(weights, log_diagonal + log_scale, log_scale)


def _transformed_sums(
    standardiser: Standardiser, correlation: Correlation, jitter: float, block: Block, share: float
) -> Sums:
    """The sums over one block for a non-Gaussian marginal: the likelihood of g, times the Jacobian of the map.

    The conditionals' scores are uncorrelated, so the sum of their outer products estimates the information
    (Berndt, Hall, Hall and Hausman 1974).
    """
    free, field = standardiser.names, standardiser.field
    with np.errstate(all="ignore"):
        maps = standardiser(block.columns)
        g, log_jacobians = np.stack(list(maps.values()), axis=-1)
        terms, weights = Terms.of(block, g, correlation, jitter), block.weights(share)
        z, jacobians = terms.residuals[0], log_jacobians[block.targets].T
        logliks = jacobians[0] - (math.log(2 * math.pi) + terms.log_variances + z * z) / 2
        by_correlation = -terms.variance_derivatives / 2 - z * terms.residual_derivatives[:, 0]
        scores = selection(free, correlation.names) @ by_correlation
        scores += selection(free, tuple(maps)) @ (jacobians - z * terms.residuals)
        if (
            correlation.terms is not None
        ):  # its derivatives hold the variance too, which the maps have already
            scores -= np.outer(
                [name in field.family.variances for name in free], (z * z - 1) / (2 * field.variance)
            )
        totals = np.array([logliks, terms.log_variances]) @ weights
        return Sums((totals, scores @ weights, scores * weights @ scores.T), terms.least_pivot)
