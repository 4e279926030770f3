"""The map from observations to a standard Gaussian field, with its derivatives by the parameters."""

from dataclasses import dataclass

import numpy as np

from snnpl_dask.estimate.centring import Centring
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats, Mask

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Standardiser:
    """Gives each observation's g and log dg/dvalue, and their derivatives. It holds no data, so it is cheap to send."""

    field: Field
    centring: Centring
    names: list[str]

    def limits(self, columns: Floats) -> Mask:
        """Which values are only upper limits."""
        return np.zeros(len(columns), np.bool_)

    def transformed(self, columns: Floats, params: Params) -> tuple[Floats, Floats | float]:
        """The columns after any transform of the values, and the logarithm of its derivative."""
        return columns, 0.0

    def __call__(self, columns: Floats, noise: Floats | float = 0.0) -> dict[str, Floats]:
        """Map observations to g and log dg/dvalue.

        The two rows under the name "", then their derivatives under each name that they depend on.
        """
        family, params, v = self.field.family, self.field.params, self.field.variance + noise
        sd, densities = np.sqrt(v), np.array([np.ones(len(columns)), ~self.limits(columns)])

        def mapped(shift: float = 0.0, **changes: float) -> Floats:
            own, log_derivative = self.transformed(columns, {**params, **changes})
            g, more = family.marginal.to_gaussian(own @ residual / sd + shift, {**params, **changes})
            return np.array([g, more + log_derivative - np.log(sd)]) * densities

        residual = self.centring.residual(params)
        maps, y = {"": mapped()}, self.transformed(columns, params)[0] @ residual / sd
        by_y = (mapped(_STEP) - mapped(-_STEP)) / (2 * _STEP)
        for name in self.names:
            if name in self.centring.linear:
                maps[name] = by_y * (columns @ self.centring.direction(name) / sd)
            elif name in family.variances:
                maps[name] = -(by_y * y + [[0], [1]] * densities) / (2 * v)
            elif family.parameters[name] in family.marginal.parameters:
                step = family.parameters[name].step(params[name])
                above, below = (mapped(**{name: params[name] + shift}) for shift in (step, -step))
                maps[name] = (above - below) / (2 * step)
        return maps
