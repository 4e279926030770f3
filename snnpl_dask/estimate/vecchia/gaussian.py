"""Vecchia's likelihood of a Gaussian field, with the mean, the coefficients and the variance profiled out.

With G the sum of z z' over the standardised residuals z of the columns, and c the combination of the columns
that is the value less its mean: log-likelihood = -½ [n log 2πv + Σ log σ² + c' G c / v].
Known errors are on the diagonal as a share of v, so with them v has no closed form.
"""

import math
from functools import partial

import numpy as np

from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.vecchia.block import Block, has_errors
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.state import State, Sums, selection
from snnpl_dask.estimate.vecchia.terms import Terms
from snnpl_dask.model.correlation import Correlation
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats

_RIDGE = 1e-13


def profiled(problem: Problem) -> list[str]:
    return [
        *problem.centring.linear,
        *(["sill"] if problem.scalable and not has_errors(problem.data) else []),
    ]


def evaluate_gaussian(problem: Problem, conditionals: Conditionals, params: Params, jitter: float) -> State:
    """The state where the parameters that have closed forms are at their best, given the others."""
    family, centring, free = problem.family, problem.centring, problem.free
    closed, field = profiled(problem), Field(family, params)
    correlation = Correlation.of(field, conditionals.lags, [name for name in free if name not in closed])
    sums = conditionals.total(partial(_sum_block, correlation, field.variance, jitter))
    if conditionals.tables is not None:
        sums += conditionals.tables.sums(correlation, jitter)
    (n, log_determinant, log_diagonal), gram, traces, gram_slopes, information = sums.arrays
    # In a sample a rare covariate can be constant.
    params = centring.least_squares(gram + _RIDGE * np.diag(np.diag(gram)), params, free)
    residual, chain = centring.residual(params), selection(free, correlation.names)
    squares = residual @ gram @ residual
    if "sill" in closed:
        params, chain = _rescaled(problem, params, squares / n, chain)
    v = Field(family, params).variance
    by_log_v = np.array([(name in family.variances) / v for name in free])
    if len(conditionals.head.errors):
        chain = np.column_stack([chain, by_log_v])
    traces = chain @ traces
    score = -(traces + chain @ (gram_slopes @ residual @ residual) / v + by_log_v * (n - squares / v)) / 2
    mixed = np.outer(traces + n * by_log_v / 2, by_log_v)
    directions = selection(free, centring.linear) @ [centring.direction(name) for name in centring.linear]
    information = chain @ information @ chain.T + (mixed + mixed.T) / 2 + directions @ gram @ directions.T / v
    loglik = -(n * np.log(2 * math.pi * v) + log_determinant + squares / v) / 2
    dependence = log_diagonal - log_determinant
    return State(params, float(loglik), score, information, dependence, jitter, sums.least_pivot)


def _rescaled(
    problem: Problem, params: Params, variance: float, chain: Floats
) -> tuple[dict[str, float], Floats]:
    """Scale the variances to a new total. The correlation stays the same, which gives its slope by the sill."""
    variances = problem.family.variances
    factor = variance / Field(problem.family, params).variance
    params = {name: float(value * factor) if name in variances else value for name, value in params.items()}
    sizes = np.array([params[name] * (name in variances) for name in problem.free])
    chain = chain / np.array([factor if name in variances else 1.0 for name in problem.free])[:, None]
    chain[problem.free.index("sill")] = -sizes @ chain / params["sill"]
    return params, chain


def _sum_block(correlation: Correlation, variance: float, jitter: float, block: Block, share: float) -> Sums:
    with np.errstate(all="ignore"):  # a wild trial step is the optimiser's to reject
        noise, weights = block.errors / variance, block.weights(share)
        terms = Terms.of(block, block.columns, correlation, jitter, noise)
        log_diagonal = np.log1p(noise[block.targets]) @ weights if len(noise) else 0.0
    return terms.sums(weights, float(log_diagonal))
