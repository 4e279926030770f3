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
        """The transformed value z of the floor, or of 0 if there is none."""
        return float(self.forward(np.array(self.floor or 0.0)))

    def forward(self, values: Floats) -> Floats:
        """Transform values. Those below the floor count as the floor, and with no floor negative ones as 0."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(values, self.floor or 0.0) - self.origin)
        return np.expm1(self.power * logs) / self.power if self.power else logs

    def inverse(self, z: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log1p(np.maximum(self.power * z, -1)) / self.power if self.power else z
            return np.maximum(np.exp(logs) + self.origin, -math.inf if self.floor is None else self.floor)

    def log_derivative(self, values: Floats) -> Floats:
        """log dz/dvalue, above the floor."""
        return (self.power - 1) * np.log(values - self.origin)

    def scatter(self, points: Points) -> Floats:
        """The SD of z among the values behind each mean. It is exact at the powers 0 and 1."""
        plain, logs = points.attributes["scatter"], points.attributes["log_scatter"]
        above = points.values > (self.floor or 0.0)
        with np.errstate(all="ignore"):
            linearised = np.where(above, plain * np.exp(self.log_derivative(points.values)), 0)
            return np.where(
                (logs > 0) & (self.floor is None), logs * (plain / logs) ** self.power, linearised
            )

    def of_means(self, points: Points) -> Points:
        """Before the transform, move each mean of repeats to about the value whose z is the mean z of those repeats."""
        if self.floor is not None or "repeats" not in points.attributes:
            return points
        repeats = points.attributes["repeats"]
        # The arithmetic mean over the geometric one: exact for two values, and to second order for more.
        ratios = np.cosh(points.attributes["log_scatter"] * np.sqrt(repeats / (repeats + 1)))
        return replace(points, values=points.values * ratios ** (self.power - 1))

    def rise(self, z: Floats, variances: Floats) -> Floats:
        """How far the z of a mean is expected to lie above the mean of z, where the z have these variances."""
        unit = np.maximum(1 + self.power * z, 1e-100)  # the slope of z by log value
        ratios = np.cosh(np.minimum(np.sqrt(variances) / unit, 3))
        return (1 - self.power) * unit * np.log(ratios) * (self.floor is None)

    def check(self, least: float) -> None:
        if self.floor is None and least <= 0:
            raise InputError(
                f"The model is of positive values, and the data has {least:g}. Correct that, or fit again."
            )

    def __call__(self, points: Points) -> Points:
        """Transform points. Measurement errors are carried through by the derivative at each value."""
        self.check(points.values.min())
        attributes = dict(points.attributes)
        if self.floor is not None:
            attributes["censored"] = (points.values <= self.floor).astype(np.float64)
        elif "error" in attributes:
            attributes["error"] = attributes["error"] * np.exp(self.log_derivative(points.values))
        return replace(points, values=self.forward(points.values), attributes=attributes)
