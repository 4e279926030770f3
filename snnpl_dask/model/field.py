"""A stationary random field: a family, with a value for each parameter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from snnpl_dask.data.metric import Metric
from snnpl_dask.model.family import Family
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.numerics.lookup import LagTable

_LEAST_DECORRELATION = 1e-150  # its square is still a number


@dataclass(frozen=True, eq=False)
class Field:
    """A family with a value for each parameter. Lags are positive, and in the metric that `stretch` gives."""

    family: Family
    params: Params

    @property
    def variance(self) -> float:
        return sum(self.params[name] for name in self.family.variances)

    @property
    def nugget_share(self) -> float:
        return self.params["nugget"] / self.variance

    def stretch(self, metric: Metric) -> Metric:
        """The metric in which this field is isotropic."""
        if not self.family.anisotropic:
            return metric
        return metric.stretched(self.params["azimuth"], self.params["ratio"])

    def decorrelation(self, lags: Floats) -> Floats:
        """1 - ρ(h) of the underlying Gaussian field within one slice, the nugget included."""
        family = self.family
        total = family.structure.semivariance(family.covariance, lags, self.params) + self.params["nugget"]
        return np.maximum(total / self.variance, _LEAST_DECORRELATION)

    def with_derivatives(self, lags: Floats, names: Sequence[str]) -> Floats:
        """Rows: the decorrelation, then its derivative by each named parameter of the covariance."""
        covariance, variances = self.family.covariance, self.family.variances
        rows = [self.decorrelation(lags)]
        for name in names:
            if name == "nugget":
                change = 1 - rows[0]
            elif name in variances:
                alone = {**self.params, **dict.fromkeys(variances, 0.0), name: 1.0}
                change = covariance.semivariance(lags, alone) - rows[0]
            else:
                value = self.params[name]
                step = self.family.parameters[name].step(value)
                above = covariance.semivariance(lags, {**self.params, name: value + step})
                below = covariance.semivariance(lags, {**self.params, name: value - step})
                change = (above - below) / (2 * step)
            rows.append(change / self.variance)
        return np.array(rows)

    def table(self, shortest: float, longest: float, names: Sequence[str] = ()) -> LagTable:
        """The rows of `with_derivatives`, for kernels to look up between two lags."""
        return LagTable.of(lambda lags: self.with_derivatives(lags, names), shortest, longest)

    def to_gaussian(self, residuals: Floats) -> Floats:
        """The standard Gaussian field behind observations less their mean."""
        return self.family.marginal.to_gaussian(residuals / np.sqrt(self.variance), self.params)[0]

    def from_gaussian(self, g: Floats) -> Floats:
        return np.sqrt(self.variance) * self.family.marginal.from_gaussian(g, self.params)

    @property
    def practical_range(self) -> float:
        """The lag at which the correlation, nugget aside, has fallen to 0.05."""
        own = self.family.covariance.parameters
        lengths = [self.params[each.name] for each in own if each.unit == "length"]
        low, high = min(lengths) * 1e-9, max(lengths) * 1e3
        wanted = 0.95 * sum(self.params[each.name] for each in own if each.unit == "variance")
        for _ in range(8):
            lags = np.geomspace(low, high, 33)
            found = np.searchsorted(self.family.covariance.semivariance(lags, self.params), wanted)
            at = int(np.clip(found, 1, 32))
            low, high = lags[at - 1], lags[at]
        return float(high)
