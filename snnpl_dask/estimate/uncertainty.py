"""The sampling covariance of an estimate, however it was found."""

import math
from dataclasses import dataclass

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
