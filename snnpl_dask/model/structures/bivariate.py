"""The parsimonious bivariate Matérn (Gneiting, Kleiber and Schlather 2010).

Both variables have one scale. Their cross-covariance is correlation · √(sill · secondary_sill) times the Matérn
correlation of the mean of their smoothnesses. At one place, their nuggets may be correlated too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.errors import InputError
from snnpl_dask.model.axes import SPACE, VARIABLE
from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.covariances.matern import SMOOTHNESS, Matern
from snnpl_dask.model.parameter import MEAN, NUGGET, Parameter, Params, variance
from snnpl_dask.model.structures.base import Decorrelation, Structure, Term, elsewhere, shape_of

_CORRELATION = Parameter("correlation", valid=(-1.0, 1.0), ends="[]", search=(-0.999, 0.999))


def _smoothnesses(params: Params) -> tuple[float, float]:
    return params.get("smoothness", 0.5), params.get("secondary_smoothness", 0.5)


def correlation_bound(params: Params, flat: bool) -> float:
    """The greatest valid correlation, on a plane or in the three dimensions that hold the sphere."""
    half, (first, second) = 1.0 if flat else 1.5, _smoothnesses(params)
    logs = [math.lgamma(each + half) - math.lgamma(each) for each in (first, second, (first + second) / 2)]
    return math.exp((logs[0] + logs[1]) / 2 - logs[2])


def _only(total: int) -> dict[str, Decorrelation]:
    """The factor of a term that belongs to the pairs of variables whose keys have this sum."""
    return {VARIABLE.name: lambda totals: (np.clip(np.rint(totals), 0, 2) != total).astype(np.float64)}


@dataclass(frozen=True)
class Bivariate(Structure):
    """The structure of two correlated variables.

    In a search, `correlation` stands for its share of the bound, so that every trial is valid.
    """

    name, axis, only_matern = "bivariate", VARIABLE, True

    searching: bool = False
    flat: bool = True

    def parameters(self, covariance: Covariance) -> tuple[Parameter, ...]:
        return (
            replace(MEAN, name="secondary_mean", unit="second value"),
            replace(variance("secondary_sill"), unit="second variance"),
            *[replace(SMOOTHNESS, name="secondary_smoothness")] * (SMOOTHNESS in covariance.parameters),
            replace(NUGGET, name="secondary_nugget", unit="second variance"),
            _CORRELATION,
            replace(_CORRELATION, name="nugget_correlation", held_at=0.0),
        )

    def terms(self, covariance: Covariance, params: Params) -> list[Term]:
        sills, nuggets = ((params[name], params[f"secondary_{name}"]) for name in ("sill", "nugget"))
        first, second = sills[0] + nuggets[0], sills[1] + nuggets[1]
        between, own = math.sqrt(first * second), _smoothnesses(params)
        shapes = [
            shape_of(Matern(), {"scale": params["scale"], "sill": 1.0, "smoothness": each})[1]
            for each in (*own, sum(own) / 2)
        ]
        correlation = params["correlation"] * (correlation_bound(params, self.flat) if self.searching else 1)
        noises = math.sqrt(max(nuggets[0], 0) * max(nuggets[1], 0))
        return [
            Term(sills[0], first, {SPACE: shapes[0], **_only(2)}),
            Term(sills[1], second, {SPACE: shapes[1], **_only(0)}),
            Term(correlation * math.sqrt(sills[0] * sills[1]), between, {SPACE: shapes[2], **_only(1)}),
            Term(params["nugget_correlation"] * noises, between, {SPACE: elsewhere, **_only(1)}),
            Term(nuggets[0], first, _only(2), noise=True),
            Term(nuggets[1], second, _only(0), noise=True),
        ]

    def check(self, params: Params, flat: bool) -> None:
        if abs(params["correlation"]) > (bound := correlation_bound(params, flat)) * (1 + 1e-12):
            raise InputError(
                f"correlation = {params['correlation']:g} is out of range: with these two smoothnesses, "
                f"no field has one beyond ±{bound:.4g}."
            )

    def independent(self, params: Params) -> bool:
        return not (params["correlation"] or params["nugget_correlation"])
