"""The linear part of a model: the mean and the coefficients, as combinations of centred columns."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run


@dataclass(frozen=True, eq=False)
class Centring:
    """Centres the columns (value, 1, covariates), because values near 1e6 would lose digits in a square."""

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

    def gram(self, data: Data, stage: str | None = None) -> Floats:
        """The cross-products of the columns over all the observations, in one pass."""
        return run.map_reduce(partial(self._tile_gram, data), data.tiles, stage=stage)

    def _tile_gram(self, data: Data, tile: int) -> Floats:
        points = data.read(tile)
        columns = self.columns(points) if len(points) else np.empty((0, len(self.means) + 1))
        return columns.T @ columns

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


def _explained(gram: Floats, column: int, by: list[int], names: tuple[str, ...]) -> str | None:
    """The covariates among the columns `by` that determine a column, in words. None if they do not."""
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    gram = gram / sizes / sizes[:, None]
    weights = np.linalg.solve(gram[np.ix_(by, by)], gram[by, column])
    if gram[column, column] - weights @ gram[by, column] > 1e-12:
        return None
    return ", ".join(
        repr(names[at - 2]) for at, each in zip(by[1:], weights[1:], strict=True) if abs(each) > 1e-4
    )


def redundant_columns(gram: Floats, names: tuple[str, ...], fixed: Collection[str] = ()) -> dict[str, str]:
    """Each free covariate that earlier ones determine, and why. `gram` is of the columns (value, 1, covariates)."""
    kept, causes = [1], {}
    for at, name in enumerate(names, start=2):
        if name in fixed:
            continue
        if (others := _explained(gram, at, kept, names)) is None:
            kept.append(at)
        else:
            causes[name] = f"collinear with {others}" if others else "constant"
    return causes


def check_columns(gram: Floats, names: tuple[str, ...], fixed: Collection[str] = ()) -> None:
    """Refuse a free covariate that the others determine, and values that the covariates determine."""
    for name, cause in redundant_columns(gram, names, fixed).items():
        raise InputError(f"The covariate {name!r} is {cause}. Leave it out.")
    free = [at for at, name in enumerate(names, start=2) if name not in fixed]
    if (others := _explained(gram, 0, [1, *free], names)) is not None:
        raise InputError(f"The values are an exact linear function of {others}: nothing is left to model.")
