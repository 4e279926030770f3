"""The Box-Cox transform of the values themselves, before the trend, with a floor where they are censored."""

import math
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True)
class PowerTransform:
    """z = (u^power - 1) / power, or log u at power 0. u is the value, less any floor that is not positive."""

    power: float
    floor: float | None = None  # a value at or below it says only that z is no greater than the floor's

    @property
    def origin(self) -> float:
        return min(self.floor or 0.0, 0.0)

    @property
    def least(self) -> float:
        """The z at and below which values stop falling."""
        return float(self.forward(np.array(self.floor or 0.0)))

    def forward(self, values: Floats) -> Floats:
        """Values below the floor count as the floor, and with no floor negative ones as 0."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(values, self.floor or 0.0) - self.origin)
        return np.expm1(self.power * logs) / self.power if self.power else logs

    def inverse(self, z: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log1p(np.maximum(self.power * z, -1)) / self.power if self.power else z
            return np.maximum(np.exp(logs) + self.origin, -math.inf if self.floor is None else self.floor)

    def log_slope(self, values: Floats) -> Floats:
        """log dz/dvalue, above the floor."""
        return (self.power - 1) * np.log(values - self.origin)

    def check(self, least: float) -> None:
        if self.floor is None and least <= 0:
            raise InputError(
                f"The log and Box-Cox marginals take only positive values, and the data has {least:g}. "
                "For values that stop at a floor, such as rain, use --marginal censored."
            )

    def __call__(self, points: Points) -> Points:
        """As a step. Measurement errors are carried through by the slope at each value."""
        self.check(points.values.min())
        attributes = dict(points.attributes)
        if self.floor is not None:
            attributes["censored"] = (points.values <= self.floor).astype(np.float64)
        elif "error" in attributes:
            attributes["error"] = attributes["error"] * np.exp(self.log_slope(points.values))
        return replace(points, values=self.forward(points.values), attributes=attributes)
