"""The sampling covariance of an estimate, however it was found."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.model.family import Family
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats

_NORMAL_QUANTILE = 1.959963984540054


@dataclass(frozen=True, eq=False)
class Uncertainty:
    method: str
    names: tuple[str, ...]  # the estimated parameters and coefficients
    matrix: Floats

    @property
    def stderr(self) -> dict[str, float]:
        return dict(zip(self.names, np.sqrt(np.diag(self.matrix)).tolist(), strict=True))

    def of_function(self, function: Callable[[Params], Params], values: Params) -> "Uncertainty":
        """The uncertainty of a function of the parameters that keeps their names, by the delta method."""
        jacobian, centre = np.eye(len(self.names)), function(values)
        rows = [
            at for at, name in enumerate(self.names) if name != "azimuth" and centre[name] != values[name]
        ]
        for column, name in enumerate(self.names if rows else ()):
            step = 1e-7 * (abs(values[name]) or 1.0)
            moved = function({**values, name: values[name] + step})
            jacobian[rows, column] = [
                (moved[self.names[row]] - centre[self.names[row]]) / step for row in rows
            ]
        return replace(self, matrix=jacobian @ self.matrix @ jacobian.T) if rows else self

    def intervals(self, values: Params, family: Family) -> dict[str, list[float]]:
        """95% intervals, on the log scale for positive parameters, and cut at the ends of the valid range."""
        intervals = {}
        for name, error in self.stderr.items():
            value, half, parameter = values[name], _NORMAL_QUANTILE * error, family.parameters.get(name)
            low, high = value - half, value + half
            if parameter is not None and parameter.unit != "degrees":
                if (
                    parameter.valid[0] == 0
                    and value > 0
                    and (parameter.positive or parameter.unit == "variance")
                ):
                    factor = math.exp(min(half / value, 100))
                    low, high = value / factor, value * factor
                low, high = max(low, parameter.valid[0]), min(high, parameter.valid[1])
            intervals[name] = [low, high]
        return intervals
