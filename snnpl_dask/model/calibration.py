"""A factor on predictive variances that changes with the distance from the data."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Calibration:
    """A factor on predictive variances, as a function of the kriging variance.

    Its logarithm is piecewise linear in that of the kriging variance, and level beyond the knots.
    """

    knots: Floats  # rising kriging variances, as shares of the model's own variance
    factors: Floats
    growing: bool = False  # the variance that it scales goes on growing outside the data

    @classmethod
    def neutral(cls, growing: bool) -> Self:
        """The calibration whose factor is 1."""
        return cls(np.ones(1), np.ones(1), growing)

    def __call__(self, variances: Floats) -> Floats:
        if len(self.knots) == 1:
            return np.full(len(variances), self.factors[0])
        logs = np.log(np.maximum(variances, self.knots[0]))
        return np.exp(np.interp(logs, np.log(self.knots), np.log(self.factors)))

    def encode(self) -> dict[str, Any]:
        return {"knots": self.knots.tolist(), "factors": self.factors.tolist(), "growing": self.growing}

    @classmethod
    def decode(cls, stored: dict[str, Any]) -> Self:
        table = np.array([stored["knots"], stored["factors"]], float).reshape(2, -1)
        if not (
            table.size and np.isfinite(table).all() and (table > 0).all() and (np.diff(table[0]) > 0).all()
        ):
            raise ValueError("its calibration needs rising knots and positive factors.")
        return cls(table[0], table[1], bool(stored.get("growing")))
