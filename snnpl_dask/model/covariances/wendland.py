"""The Generalized Wendland covariance, which is zero beyond its scale."""

import numpy as np

from snnpl_dask.errors import InputError
from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.parameter import Parameter, Params, length, variance
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.wording import opt

# The tanh-sinh rule on (0, 1), which is not troubled by the integrand's corners at both ends.
_GRID = np.arange(-48, 49) / 16
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_GRID)))
_COMPLEMENTS = _NODES[::-1]
_WEIGHTS = np.pi / 16 * np.cosh(_GRID) * _NODES * _COMPLEMENTS


class Wendland(Covariance):
    """C(h) = sill · E[(1 - x² / U²)₊^κ], with x = h / scale and U ~ Beta(2κ + 1, q).

    κ ≥ 0 is the smoothness and q ≥ κ + 1.5 the power. This equals the usual form with ₂F₁;
    for κ = 1 it is sill · (1 - x)^(q+1) (1 + (q + 1) x).
    """

    name = "wendland"
    parameters = (
        length("scale", starts=(0.25, 1.0, 4.0)),
        variance("sill"),
        Parameter("smoothness", valid=(0.0, 20.0), ends="[]", search=(0.0, 10.0), starts=(0.3,)),
        Parameter("power", valid=(0.0, 100.0), ends="(]", search=(1.5, 100.0), starts=(4.0,), held_at=4.0),
    )

    def semivariance(self, lags: Floats, params: Params) -> Floats:
        from scipy.special import betainc, betaln

        kappa, power = params["smoothness"], params["power"]
        result = np.ones(len(lags))
        inside = lags < params["scale"]
        x = lags[inside] / params["scale"]
        span = -np.log(x)[:, None]
        log_u = -span * _COMPLEMENTS
        density = np.exp(
            (2 * kappa + 1) * log_u + (power - 1) * np.log(-np.expm1(log_u)) - betaln(2 * kappa + 1, power)
        )
        lost = -np.expm1(kappa * _log_one_minus_exp(-2 * span * _NODES))
        result[inside] = betainc(2 * kappa + 1, power, x) + (span * density * lost) @ _WEIGHTS
        return params["sill"] * np.minimum(result, 1)

    def limits(self, fixed: Params) -> dict[str, tuple[float, float]]:
        smoothness, power = fixed.get("smoothness"), fixed.get("power")
        if power is None:
            if smoothness is None:
                raise InputError(
                    f"To estimate the Wendland power, fix the smoothness: {opt('fix', {'smoothness': 1})}."
                )
            return {"power": (smoothness + 1.5, 100.0)}
        if power < (smoothness or 0.0) + 1.5:
            raise InputError(f"power = {power:g} is out of range: it must be at least smoothness + 1.5.")
        return {"smoothness": (0.0, min(power - 1.5, 10.0))}


def _log_one_minus_exp(t: Floats) -> Floats:
    return np.where(t > -1, np.log(-np.expm1(t)), np.log1p(-np.exp(np.minimum(t, -1))))
