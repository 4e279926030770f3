"""What is to be estimated, and what an estimator gives back."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.model.family import Family
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Centring:
    """The columns (value, 1, covariates), less their means: values near 1e6 would lose digits in a square."""

    means: Floats  # of the value, then of each covariate
    coefficients: tuple[str, ...]

    @property
    def linear(self) -> tuple[str, ...]:
        return ("mean", *self.coefficients)

    def columns(self, points: Points) -> Floats:
        columns = np.ones((len(points), len(self.means) + 1))
        columns[:, 0] = points.values - self.means[0]
        columns[:, 2:] = points.covariates - self.means[1:]
        return columns

    def residual(self, params: Params) -> Floats:
        """The combination of the columns that is value - mean - Σ coefficient · covariate."""
        slopes = np.array([params[name] for name in self.coefficients])
        return np.array([1.0, self.means[0] - params["mean"] - slopes @ self.means[1:], *-slopes])

    def direction(self, name: str) -> Floats:
        """The derivative of `residual` by the mean or a coefficient."""
        direction, at = np.zeros(len(self.means) + 1), self.linear.index(name)
        direction[1 + at] = -1
        if at:
            direction[1] = -self.means[at]
        return direction

    def least_squares(self, gram: Floats, params: Params, free: list[str]) -> dict[str, float]:
        """`params`, with the free linear ones set to minimise c' gram c over the residual c."""
        result = dict(params)
        names = [name for name in self.linear if name in free]
        if not names:
            return result
        basis = np.array([self.direction(name) for name in names])
        if "mean" in names:
            basis[1:, 1] = 0  # move along centred columns, and let the mean make up for it
        normal = basis @ gram @ basis.T
        unit = 1 / np.sqrt(np.diag(normal))
        pull = basis @ gram @ self.residual(params)
        steps = -unit * np.linalg.solve(normal * unit * unit[:, None], pull * unit)
        for name, step in zip(names, steps.tolist(), strict=True):
            result[name] += step
            if name != "mean" and "mean" in names:
                result["mean"] -= step * float(self.means[self.linear.index(name)])
        return result


@dataclass(frozen=True, eq=False)
class Problem:
    """Parameter values are one flat mapping: the family's parameters, then the covariates' coefficients."""

    data: Data
    metric: Metric  # before any stretching
    family: Family
    coefficients: tuple[str, ...] = ()  # one name for each covariate of the data
    fixed: Params = field(default_factory=dict)
    start: Params = field(default_factory=dict)

    @property
    def free(self) -> list[str]:
        return [name for name in (*self.family.parameters, *self.coefficients) if name not in self.fixed]

    @property
    def centring(self) -> Centring:
        return Centring(self.data.summary.mean, self.coefficients)

    @property
    def scalable(self) -> bool:
        """Whether all the variances may be multiplied by one factor, which then has a closed form."""
        if self.family.joint is not None:
            return False
        return "sill" not in self.fixed and not any(self.fixed.get(name) for name in self.family.variances)


@dataclass(frozen=True, eq=False)
class Estimate:
    params: dict[str, float]
    loglik: float
    pairs: int
    converged: bool
    warnings: list[str]
    details: dict[str, Any]  # for the model file: how the estimate was reached
    uncertainty: Uncertainty | None = field(default=None, kw_only=True)


def check_columns(gram: Floats, names: tuple[str, ...], fixed: Collection[str] = ()) -> None:
    """Refuse a free covariate that the others determine. `gram` is of the columns (value, 1, covariates)."""
    kept = [0, 1, *(2 + at for at, name in enumerate(names) if name not in fixed)]
    gram, names = gram[np.ix_(kept, kept)], tuple(name for name in names if name not in fixed)
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    gram = gram / sizes / sizes[:, None]
    for last in (*range(2, len(gram)), 0):
        earlier = slice(1, last or None)
        weights = np.linalg.solve(gram[earlier, earlier], gram[earlier, last])
        if gram[last, last] - weights @ gram[earlier, last] > 1e-12:
            continue
        others = ", ".join(
            repr(name) for name, weight in zip(names, weights[1:], strict=False) if abs(weight) > 1e-4
        )
        if last == 0:
            raise InputError(
                f"The values are an exact linear function of {others}: nothing is left to model."
            )
        cause = f"collinear with {others}" if others else "constant"
        raise InputError(f"The covariate {names[last - 2]!r} is {cause}. Leave it out.")
