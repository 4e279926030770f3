"""The Godambe sandwich H⁻¹ J H⁻¹, with H the observed information and J the variance of the score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snnpl_dask.errors import EstimateWarning
from snnpl_dask.estimate.diagnose import more_than_lags
from snnpl_dask.estimate.pairwise.fit import PairwiseEstimate
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import progress, run

Method = Callable[[Problem, PairwiseEstimate], PairwiseEstimate]

_STEP = 1e-5  # in the coordinates of the search
_LEAST_EIGENVALUE = 1e-9  # of H with a unit diagonal
_LEAST_INFORMATION = 1e-14  # per pair
_LEAST_SHARE = 0.05  # of the variance that independent pairs would give


class NoStandardErrors(Exception):
    """Why an estimate gets none. It becomes a warning, and the estimate is kept."""


def with_errors(method: Method, problem: Problem, estimate: PairwiseEstimate) -> PairwiseEstimate:
    """The estimate with the method's standard errors, or with a warning that says why it has none."""
    try:
        if not problem.free:
            raise NoStandardErrors("every parameter is fixed.")
        return method(problem, estimate)
    except NoStandardErrors as reason:
        warning = EstimateWarning(f"The estimates have no standard errors: {reason}")
        return replace(estimate, warnings=[*estimate.warnings, warning])


@dataclass(frozen=True, eq=False)
class Sandwich:
    names: tuple[str, ...]
    inverse: tuple[
        Floats, Floats
    ]  # H⁻¹ as two factors: multiplied out, a far-off covariate would lose digits
    warnings: list[str]

    @classmethod
    def of(cls, problem: Problem, estimate: PairwiseEstimate) -> Self:
        """Parameters on a bound count as fixed if H has no inverse otherwise."""
        names = problem.free
        space = SearchSpace(problem, names, estimate.units, estimate.params)
        point = space.encode(estimate.params)
        jacobian = space.jacobian(point)

        def gradient(at: Floats) -> Floats:
            return estimate.likelihood.evaluate(space.decode(at), names)[1] @ jacobian / estimate.pairs

        with run.one_blas_thread(), np.errstate(all="ignore"):
            information = _information(gradient, point, space.low, space.high)

        def unidentified(matrix: Floats, free: Sequence[str]) -> list[str]:
            """Rounding can give a flat direction a slight curvature, so the lags are asked too."""
            flat = [free[at] for at in _unidentified(matrix)]
            return flat or (more_than_lags(problem.family, free, *estimate.lags) if estimate.lags else [])

        bounded = space.on_bounds(point) if unidentified(information, names) else []
        kept = [at for at, name in enumerate(names) if name not in bounded]
        information, jacobian = information[np.ix_(kept, kept)], jacobian[np.ix_(kept, kept)]
        if unknown := unidentified(information, [names[at] for at in kept]) if kept else bounded:
            raise NoStandardErrors(
                f"the information matrix is singular, as the pairs do not identify {', '.join(unknown)}. "
                "Raise --neighbors, or hold a parameter with --fix."
            )
        warnings = [
            f"{name} is on a bound and has no standard error. The others treat it as fixed."
            for name in bounded
        ]
        solved = np.linalg.solve((information + information.T) / 2 * estimate.pairs, jacobian.T)
        return cls(tuple(names[at] for at in kept), (jacobian, np.asarray(solved, np.float64)), warnings)

    def around(
        self, deviations: Floats, method: str, estimate: PairwiseEstimate, warnings: list[str]
    ) -> PairwiseEstimate:
        """The estimate with its covariance matrix, for J = deviations' · deviations."""
        steps = deviations @ self.inverse[0] @ self.inverse[1]
        matrix = steps.T @ steps
        if not np.isfinite(matrix).all():
            raise NoStandardErrors("the score is not finite at these estimates. Hold a parameter with --fix.")
        # Overlapping pairs tell less than independent ones, unless the curvature is an accident of the sample.
        shares = np.diag(matrix) / np.diag(self.inverse[0] @ self.inverse[1])
        if doubtful := [name for name, share in zip(self.names, shares, strict=True) if share < _LEAST_SHARE]:
            warnings = [
                *warnings,
                f"The standard errors of {', '.join(doubtful)} are too small to be believed: the pairs barely "
                "identify the model. Hold a parameter with --fix.",
            ]
        return replace(
            estimate,
            uncertainty=Uncertainty(method, self.names, matrix),
            warnings=[*estimate.warnings, *map(EstimateWarning, [*self.warnings, *warnings])],
        )


def _information(gradient: Callable[[Floats], Floats], point: Floats, low: Floats, high: Floats) -> Floats:
    """Minus the differences of the gradient. They are left asymmetric, which shows their error.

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
