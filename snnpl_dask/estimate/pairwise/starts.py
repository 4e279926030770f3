"""Rough sizes and starting values from the condensed table, whatever the data's units."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from snnpl_dask.estimate.pairwise.condensed import CondensedLikelihood
from snnpl_dask.estimate.pairwise.table import NODES
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.space import Units
from snnpl_dask.model.parameter import Params


def rough_fit(problem: Problem, likelihood: CondensedLikelihood) -> tuple[Units, dict[str, float]]:
    """The data's rough sizes, and the mean and coefficients by least squares."""
    centring, counts = problem.centring, likelihood.whole.cell_counts
    linear = {"mean": float(centring.means[0]), **dict.fromkeys(problem.coefficients, 0.0)}
    linear.update({name: value for name, value in problem.fixed.items() if name in linear})
    linear = centring.least_squares(
        (likelihood.sums + likelihood.differences).sum(axis=0), linear, problem.free
    )
    residual = centring.residual(linear)
    sums, differences = (
        (rows @ residual @ residual).reshape(-1, NODES).sum(axis=1)
        for rows in (likelihood.sums, likelihood.differences)
    )
    variance = float(sums.sum() + differences.sum()) / (4 * likelihood.pairs) or 1.0
    # The shorter half of the pairs: a few very long ones must not set the scale.
    near = slice(0, int(np.searchsorted(np.cumsum(counts), likelihood.pairs / 2)) + 1)
    log_lags = (likelihood.counts * np.log(likelihood.lags)).reshape(-1, NODES).sum(axis=1)
    lag = math.exp(log_lags[near].sum() / counts[near].sum())
    decorrelation = float(np.clip(differences[near].sum() / (2 * counts[near].sum() * variance), 1e-8, 0.9))
    return Units(-lag / math.log1p(-decorrelation), variance, 0.01 * decorrelation * variance), linear


def candidates(
    problem: Problem, units: Units, names: Sequence[str], base: Params
) -> Iterator[dict[str, float]]:
    """`base` with each combination of starting values for `names`. The user's own come first of all."""
    choices = []
    for name in names:
        parameter = problem.family.parameters[name]
        usual = [start * units.of(parameter) for start in parameter.starts]
        choices.append([problem.start[name]] if name in problem.start else usual)
    for values in itertools.product(*choices):
        yield {**base, **dict(zip(names, values, strict=True))}
