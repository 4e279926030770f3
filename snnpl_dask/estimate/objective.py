"""What every estimator gives the maximiser: a log-likelihood with its score and its information."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from snnpl_dask.estimate.problem import Problem
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats

_RIDGE = 1e-13  # in a sample, a rare covariate can be constant


@dataclass(frozen=True, eq=False)
class State:
    """An objective at one point. The score and the information are by the problem's free parameters, in order."""

    params: dict[str, float]
    loglik: float
    score: Floats
    information: Floats
    dependence: float  # what the correlation is expected to add to twice the log-likelihood
    jitter: float = 0.0
    least_pivot: float = 1.0  # of any factor, as a share of the typical decorrelation in its matrix

    @property
    def finite(self) -> bool:
        return bool(np.isfinite([self.loglik, *self.score, *self.information.ravel()]).all())


class Objective(ABC):
    """A log-likelihood of a problem's free parameters, summed over pairs or over conditionals."""

    problem: Problem
    size: int  # the terms that one evaluation works through

    @abstractmethod
    def __call__(self, params: Params) -> State:
        """Evaluate the objective, with the `closed` parameters set to their best values given the others."""

    @property
    def closed(self) -> list[str]:
        """The parameters whose best values have a closed form."""
        return []

    @property
    def near_enough(self) -> float:
        """The Newton decrement at which a search can stop, if it is only to choose between starts."""
        return 0.2

    @property
    def jitter(self) -> float:
        return 0.0

    def raise_jitter(self) -> bool:
        """Add more to the diagonals of nearly singular matrices, if that is possible."""
        return False

    def samples(self) -> Iterable["Objective"]:
        """Cheaper versions of the objective on growing samples, for the early steps of a search."""
        return []


@dataclass(frozen=True, eq=False)
class Sums:
    """A likelihood's partial sums and least pivot, which can be added across tiles."""

    arrays: tuple[Floats, ...]
    least_pivot: float = 1.0

    def __add__(self, other: "Sums") -> "Sums":
        arrays = tuple(mine + theirs for mine, theirs in zip(self.arrays, other.arrays, strict=True))
        return Sums(arrays, min(self.least_pivot, other.least_pivot))


def selection(names: Sequence[str], among: Sequence[str]) -> Floats:
    """The matrix that carries derivatives by `among` to those by `names`."""
    return np.array([[float(name == other) for other in among] for name in names]).reshape(
        len(names), len(among)
    )


def gaussian_state(
    problem: Problem, params: Params, names: Sequence[str], sums: Sums, jitter: float = 0.0
) -> State:
    """The state of any Gaussian likelihood, from its sums over tables of pairs or over conditionals.

    With G the sum of z z' over the standardised residuals z of the columns, and c the combination of the columns
    that is the value less its mean: log-likelihood = -½ [n log 2πv + Σ log σ² + c' G c / v].
    The derivatives in `sums` are by `names`, and then by log v where the observations have known errors.
    """
    centring, free = problem.centring, problem.free
    (n, log_determinant, log_diagonal), gram, traces, gram_derivatives, information = sums.arrays
    if np.isfinite(gram).all():
        params = centring.least_squares(gram + _RIDGE * np.diag(np.diag(gram)), params, free)
    residual, chain = centring.residual(params), selection(free, names)
    squares = residual @ gram @ residual
    if "sill" in problem.closed:
        params, chain = _rescaled(problem, params, squares / n, chain)
    v, by_log_v = problem.common_variance(params)
    if len(traces) > len(names):
        chain = np.column_stack([chain, by_log_v])
    traces = chain @ traces
    directions = selection(free, centring.linear) @ [centring.direction(name) for name in centring.linear]
    score = (
        -(traces + chain @ (gram_derivatives @ residual @ residual) / v + by_log_v * (n - squares / v)) / 2
    )
    mixed = np.outer(traces + n * by_log_v / 2, by_log_v)
    information = chain @ information @ chain.T + (mixed + mixed.T) / 2 + directions @ gram @ directions.T / v
    loglik = -(n * np.log(2 * math.pi * v) + log_determinant + squares / v) / 2
    loglik = float(loglik) if problem.allows(params) else -math.inf
    return State(
        dict(params), loglik, score, information, log_diagonal - log_determinant, jitter, sums.least_pivot
    )


def _rescaled(
    problem: Problem, params: Params, variance: float, chain: Floats
) -> tuple[dict[str, float], Floats]:
    """Scale the variances to a new total. The correlation stays the same, which gives its derivative by the sill."""
    variances, old = problem.family.variances, problem.common_variance(params)[0]
    factor = max(variance / old, 1e-100) if variance == variance else math.nan
    params = {name: float(value * factor) if name in variances else value for name, value in params.items()}
    sizes = np.array([params[name] * (name in variances) for name in problem.free])
    chain = chain / np.array([factor if name in variances else 1.0 for name in problem.free])[:, None]
    chain[problem.free.index("sill")] = -sizes @ chain / params["sill"]
    return params, chain
