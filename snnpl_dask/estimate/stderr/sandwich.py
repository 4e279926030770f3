"""The Godambe sandwich H⁻¹ J H⁻¹, with H the information and J the variance of the score."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from snnpl_dask.estimate.diagnose import more_than_lags
from snnpl_dask.estimate.objective import State
from snnpl_dask.estimate.pairwise.pairs import PairLikelihood
from snnpl_dask.estimate.pairwise.pairset import Groups
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import progress
from snnpl_dask.wording import opt

# Rows whose outer products add up to J, then facts for the model file, and warnings.
Deviations = tuple[Floats, dict[str, Any], list[str]]

_STEP = 1e-5  # in the coordinates of the search
_LEAST_EIGENVALUE = 1e-9  # of H with a unit diagonal
_LEAST_INFORMATION = 1e-14  # per pair
_LEAST_SHARE = 0.05  # of the variance that independent pairs would give


class NoStandardErrors(Exception):
    """Raised when an estimate can have no standard errors. It becomes a warning, and the estimate is kept."""


class Variability(ABC):
    """A method of estimating J, the variance of the score."""

    name = ""

    @property
    def groups(self) -> Groups | None:
        """The groups of pairs whose scores the fit must sum separately, if this method needs any."""
        return None

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise `NoStandardErrors` if the problem has too many parameters for this method."""

    @abstractmethod
    def __call__(self, likelihood: PairLikelihood, params: Params, names: Sequence[str]) -> Deviations: ...


def inverse_information(state: State, space: SearchSpace) -> Uncertainty:
    """The uncertainty as the inverse of the information.

    The sandwich of a true likelihood, where J is H. A direction that the data say nothing of gets a huge error.
    """
    jacobian = space.jacobian(space.encode(state.params))
    sizes, axes = np.linalg.eigh(jacobian.T @ state.information @ jacobian)
    root = jacobian @ axes / np.sqrt(np.maximum(sizes, max(1e-15 * sizes.max(), 1e-12)))
    return Uncertainty("information", tuple(space.names), root @ root.T)


@dataclass(frozen=True, eq=False)
class Sandwich:
    names: tuple[str, ...]
    inverse: tuple[
        Floats, Floats
    ]  # H⁻¹ as two factors: multiplied out, a far-off covariate would lose digits
    warnings: list[str]

    @classmethod
    def of(cls, likelihood: PairLikelihood, state: State, space: SearchSpace) -> Self:
        """Find and invert the information H.

        Parameters on a bound count as fixed if the observed information has no inverse otherwise.
        """
        problem, names = likelihood.problem, space.names
        if not problem.observed_information:
            return cls(tuple(names), (inverse_information(state, space).matrix, np.eye(len(names))), [])
        point = space.encode(state.params)
        jacobian = space.jacobian(point)

        def gradient(at: Floats) -> Floats:
            return likelihood.gradient(space.decode(at), names) @ jacobian / likelihood.pairs

        def unidentified(matrix: Floats, free: Sequence[str]) -> list[str]:
            """The parameters that the data cannot identify.

            Rounding can give a flat direction a slight curvature, so the lags are asked too.
            """
            flat = [free[at] for at in _unidentified(matrix)]
            return flat or more_than_lags(problem.family, free, *likelihood.spread)

        information = _information(gradient, point, space.low, space.high)
        unknown = unidentified(information, names)
        bounded = space.on_bounds(point) if unknown else []
        kept = [at for at, name in enumerate(names) if name not in bounded]
        information, jacobian = information[np.ix_(kept, kept)], jacobian[np.ix_(kept, kept)]
        if bounded:
            unknown = unidentified(information, [names[at] for at in kept]) if kept else bounded
        if unknown:
            raise NoStandardErrors(
                f"the information matrix is singular, as the pairs do not identify {', '.join(unknown)}. "
                f"Raise {opt('neighbors')}, or hold a parameter with {opt('fix')}."
            )
        warnings = [
            f"{name} is on a bound and has no standard error. The others treat it as fixed."
            for name in bounded
        ]
        solved = np.linalg.solve((information + information.T) / 2 * likelihood.pairs, jacobian.T)
        return cls(tuple(names[at] for at in kept), (jacobian, np.asarray(solved, np.float64)), warnings)

    def around(self, deviations: Floats, method: str) -> tuple[Uncertainty, list[str]]:
        """The covariance of the estimate for J = deviations' · deviations, and any warnings about it."""
        steps = deviations @ self.inverse[0] @ self.inverse[1]
        matrix = steps.T @ steps
        if not np.isfinite(matrix).all():
            raise NoStandardErrors(
                f"the score is not finite at these estimates. Hold a parameter with {opt('fix')}."
            )
        # Overlapping pairs tell less than independent ones, unless the curvature is an accident of the sample.
        shares = np.diag(matrix) / np.diag(self.inverse[0] @ self.inverse[1])
        doubtful = [name for name, share in zip(self.names, shares, strict=True) if share < _LEAST_SHARE]
        warning = (
            f"The standard errors of {', '.join(doubtful)} are too small to be believed: "
            f"the pairs barely identify the model. Hold a parameter with {opt('fix')}."
        )
        return Uncertainty(method, self.names, matrix), [warning] * bool(doubtful)


def _information(gradient: Callable[[Floats], Floats], point: Floats, low: Floats, high: Floats) -> Floats:
    """The observed information, by finite differences of the gradient. Its asymmetry shows its error.

    Each may cost a pass over the pairs, so the second side is taken only when one side is too rough.
    """

    def side(steps: Floats) -> Floats:
        rows: list[Floats] = []
        for shift in np.diag(steps):
            progress.report("Standard errors", len(rows), len(point))
            rows.append(centre - gradient(point + shift))
        return np.array(rows) / steps[:, None]

    centre, steps = gradient(point), np.where(point + _STEP > high, -_STEP, _STEP)
    one_sided = side(steps)
    if not _unidentified(one_sided, margin=300):
        return one_sided
    room = (point - steps >= low) & (point - steps <= high)
    other = side(np.where(room, -steps, 2 * steps))
    return np.where(room[:, None], (one_sided + other) / 2, 2 * one_sided - other)


def _unidentified(information: Floats, margin: float = 3) -> list[int]:
    """The coordinates that take part in a direction whose curvature does not stand clear of its error."""
    diagonal = np.diag(information)
    flat = ~(diagonal > _LEAST_INFORMATION) | ~np.isfinite(information).all(axis=1)
    if flat.any():
        return np.flatnonzero(flat).tolist()
    scaled = information / np.sqrt(np.outer(diagonal, diagonal))
    sizes, axes = np.linalg.eigh((scaled + scaled.T) / 2)
    errors = np.linalg.norm((scaled - scaled.T) @ axes, axis=0) / 2
    weak = sizes < np.maximum(margin * errors, _LEAST_EIGENVALUE)
    return np.flatnonzero(np.linalg.norm(axes[:, weak], axis=1) > 0.05).tolist()
