"""The coordinates that an optimiser moves in: free of the data's units, and of order one."""

import math
from collections.abc import Sequence

import numpy as np

from snnpl_dask.estimate.problem import Problem, Units
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats


class SearchSpace:
    """Some of a problem's parameters as a vector. The others keep their values in `base`."""

    def __init__(self, problem: Problem, names: Sequence[str], units: Units, base: Params) -> None:
        self.names, self.base = list(names), dict(base)
        size = len(self.names)
        # value = exp(u) - shift where `_logged`, else origin + matrix @ u
        self._logged, self._shift = np.zeros(size, np.bool_), np.zeros(size)
        self._origin, self._matrix = np.zeros(size), np.eye(size)
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        limits = problem.limits
        summary = problem.data.summary
        for at, name in enumerate(self.names):
            if name in problem.centring.linear:
                column = problem.centring.linear.index(name)
                self._origin[at] = base[name]
                self._matrix[at, at] = math.sqrt(units.variance) / (summary.sd[column] if column else 1.0)
                if column and "mean" in self.names:  # tilt about the covariate's mean, not about its zero
                    self._matrix[self.names.index("mean"), at] = -self._matrix[at, at] * summary.mean[column]
                continue
            parameter = problem.family.parameters[name]
            low[at], high[at] = np.multiply(limits.get(name, parameter.search), units.of(parameter.unit))
            self._logged[at] = parameter.positive or parameter.unit.endswith("variance")
            least = units.nugget * (units.second if parameter.unit == "second variance" else 1)
            self._shift[at] = least if self._logged[at] and not parameter.positive else 0.0
            self._matrix[at, at] = 180 / math.pi if parameter.unit == "degrees" else 1.0
        self._ends = low, high
        self.low, self.high = self._coordinates(low), self._coordinates(high)

    def _coordinates(self, bounds: Floats) -> Floats:
        result = bounds / np.diag(self._matrix)
        result[self._logged] = np.log((bounds + self._shift)[self._logged])
        return result

    def encode(self, params: Params) -> Floats:
        values = np.clip([params[name] for name in self.names], *self._ends)
        point = np.linalg.solve(self._matrix, values - self._origin)
        point[self._logged] = np.log((values + self._shift)[self._logged])
        return np.clip(point, self.low, self.high)

    def decode(self, point: Floats) -> dict[str, float]:
        values = self._origin + self._matrix @ point
        values[self._logged] = np.exp(point[self._logged]) - self._shift[self._logged]
        values = np.where(
            point <= self.low, self._ends[0], np.where(point >= self.high, self._ends[1], values)
        )
        return {**self.base, **dict(zip(self.names, np.clip(values, *self._ends).tolist(), strict=True))}

    def jacobian(self, point: Floats) -> Floats:
        """Element (i, j) is the derivative of parameter i by coordinate j."""
        jacobian = self._matrix.copy()
        logged = np.flatnonzero(self._logged)
        jacobian[logged, logged] = np.exp(point[logged])
        return jacobian

    def on_bounds(self, point: Floats) -> list[str]:
        ended = (point <= self.low + 1e-8) | (point >= self.high - 1e-8)
        return [name for name, at_end in zip(self.names, ended, strict=True) if at_end]
