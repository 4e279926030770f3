"""The likelihood at one point, as the optimiser sees it."""

from dataclasses import dataclass

import numpy as np

from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class State:
    """The score and the information are by the problem's free parameters, in their order."""

    params: dict[str, float]
    loglik: float
    score: Floats
    information: Floats
    dependence: float  # what the correlation is expected to add to twice the log-likelihood
    jitter: float
    least_pivot: float  # of any factor, as a share of the typical decorrelation in its matrix

    @property
    def finite(self) -> bool:
        return bool(np.isfinite([self.loglik, *self.score, *self.information.ravel()]).all())


@dataclass(frozen=True, eq=False)
class Sums:
    """Arrays that add across blocks."""

    arrays: tuple[Floats, ...]
    least_pivot: float

    def __add__(self, other: "Sums") -> "Sums":
        arrays = tuple(mine + theirs for mine, theirs in zip(self.arrays, other.arrays, strict=True))
        return Sums(arrays, min(self.least_pivot, other.least_pivot))


def selection(names: list[str], among: tuple[str, ...]) -> Floats:
    """The matrix that carries derivatives by `among` to those by `names`."""
    return np.array([[float(name == other) for other in among] for name in names]).reshape(
        len(names), len(among)
    )
