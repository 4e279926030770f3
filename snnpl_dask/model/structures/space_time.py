"""Covariances at a lag h in space and u in time. C is the spatial covariance, and the nugget is noise."""

from dataclasses import replace

import numpy as np

from snnpl_dask.model.axes import SPACE, TIME
from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.covariances.matern import SMOOTHNESS, Matern
from snnpl_dask.model.parameter import NUGGET, Parameter, Params, length, variance
from snnpl_dask.model.structures.base import Decorrelation, Structure, Term, elsewhere, shape_of, with_prefix
from snnpl_dask.numerics.arrays import Floats

# In steps. Below that an exponential has no slope left at the next step, and a search could not come back.
TIME_SCALE = Parameter("time_scale", "time", search=(0.15, 1e7))


def _fading(scale: float) -> Decorrelation:
    return lambda lags: -np.expm1(-lags / scale)


class Separable(Structure):
    """C(h) · exp(-u / time_scale)."""

    name, axis = "separable", TIME

    def parameters(self, covariance: Covariance) -> tuple[Parameter, ...]:
        return (TIME_SCALE,)

    def terms(self, covariance: Covariance, params: Params) -> list[Term]:
        field, nugget = super().terms(covariance, params)
        return [replace(field, factors={**field.factors, TIME.name: self._in_time(params)}), nugget]

    def semivariance(self, covariance: Covariance, lags: Floats, params: Params) -> Floats:
        terms = self.terms(covariance, params)
        return sum((term.weight * term.space(lags) for term in terms if term.space), 0 * lags)

    def _in_time(self, params: Params) -> Decorrelation:
        return _fading(params["time_scale"])


class Gneiting(Separable):
    """C(h · ψ^(-β/2)) · ψ^(-3/2), with ψ = 1 + u / time_scale and β the interaction (Gneiting 2002)."""

    name, only_matern = "gneiting", True

    def parameters(self, covariance: Covariance) -> tuple[Parameter, ...]:
        interaction = Parameter("interaction", valid=(0.0, 1.0), ends="[]", search=(0.0, 1.0))
        return replace(TIME_SCALE, search=(1e-2, 1e7)), interaction

    def _in_time(self, params: Params) -> Decorrelation:
        return lambda lags: -np.expm1(-1.5 * np.log1p(lags / params["time_scale"]))

    def shrinkage(self, lags: Floats, params: Params) -> Floats:
        return (1 + lags / params["time_scale"]) ** -params["interaction"]


class Persistent(Separable):
    """The separable model, plus a pattern that never changes, plus a level for each step.

    The pattern is a Matérn field with a nugget of its own, such as a station's bias. The level is the same
    everywhere, and has the covariance level_sill · exp(-u / level_time_scale).
    """

    name = "persistent"
    screening = 2.3  # a pattern is a mean over many steps, while what fades is screened by a few

    def parameters(self, covariance: Covariance) -> tuple[Parameter, ...]:
        return (
            TIME_SCALE,
            length("persistent_scale"),
            variance("persistent_sill"),
            replace(SMOOTHNESS, name="persistent_smoothness"),
            replace(NUGGET, name="persistent_nugget", held_at=None),
            replace(NUGGET, name="level_sill", held_at=None),
            replace(TIME_SCALE, name="level_time_scale", search=(0.15, 1e3)),
        )

    def terms(self, covariance: Covariance, params: Params) -> list[Term]:
        sill, pattern = shape_of(Matern(), with_prefix(params, "persistent_"))
        terms = [
            *super().terms(covariance, params),
            Term(sill, 0, {SPACE: pattern}),
            Term(params["persistent_nugget"], 0, {SPACE: elsewhere}),
            Term(params["level_sill"], 0, {TIME.name: _fading(params["level_time_scale"])}),
        ]
        total = sum(term.weight for term in terms)
        return [replace(term, unit=total) for term in terms]
