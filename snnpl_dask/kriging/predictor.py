"""The predictive distributions of a whole model: its kriged field, trend, local variance and calibration."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.folds import Fold
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.beyond import Beyond
from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.kriging.kriger import Kriger, Latent, WindowKriger
from snnpl_dask.kriging.local_variance import LocalErrors, coarse_levels
from snnpl_dask.kriging.neighbourhoods import neighbour_count
from snnpl_dask.kriging.patch_kriger import in_patches
from snnpl_dask.kriging.propagation import check_observations, needs_propagation, pseudo_data
from snnpl_dask.kriging.spline_error import SplineError
from snnpl_dask.model.axes import NO_AXIS
from snnpl_dask.model.spatial import Model
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.wording import opt

_FOLDS = 8


@dataclass(frozen=True, eq=False)
class _Standardise:
    """Maps observations to the standard Gaussian field.

    The covariates become drift terms of order one, or are dropped.
    """

    model: Model
    centre: Floats | None = None
    unit: Floats | float = 1.0

    @classmethod
    def with_drift(cls, model: Model, data: Data) -> Self:
        centre, unit, frame = data.summary.mean[1:], data.summary.sd[1:], data.frame
        if model.trend.plane is not None:
            middle = np.array([[frame.west + frame.east, frame.south + frame.north]]) / 2
            centre = np.append(centre, model.trend.plane.columns(middle))
            unit = np.append(unit, [frame.east - frame.west, frame.north - frame.south])
        return cls(model, centre, np.where(unit > 0, unit, 1.0))

    def drift(self, points: Points) -> Floats:
        if self.centre is None:
            return np.empty((len(points), 0))
        plane, points = self.model.trend.plane, self.model.trend.clipped(points)
        return ((points if plane is None else plane(points)).covariates - self.centre) / self.unit

    def __call__(self, points: Points) -> Points:
        return replace(self.model.standardise(points), covariates=self.drift(points))


@dataclass(frozen=True, eq=False)
class Predictor:
    """Predicts at any targets, which carry the covariates of the model's trend as the data do."""

    model: Model
    kriging: str
    kriger: Kriger
    standardise: _Standardise
    data: Data  # standardised, with no covariates
    seed: int
    errors: LocalErrors | None
    spline_error: SplineError | None
    noise_free: bool
    beyond: Beyond | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        data: Data,
        neighbors: int | str,
        seed: int = 0,
        kriging: str | None = None,
        noise_free: bool = False,
    ) -> Self:
        propagated = needs_propagation(model.field.family, data)
        kriging, model = kriging or model.kriging, model.as_needed
        if model.transform is not None:
            model.transform.check(data.summary.least[0])
        if propagated:
            check_observations(model.field.family.marginal, data)
            latent, pseudo = replace(model.latent, local=None), pseudo_data(model, data)
            return replace(cls.of(latent, pseudo, neighbors, seed, kriging, noise_free), model=model)
        standardise = _Standardise.with_drift(model, data) if kriging == "universal" else _Standardise(model)
        standard, count = data.thinned(standardise, 1.0), neighbour_count(neighbors)
        kriger = kriger_for(model).of(model, standard, count, seed, kriging != "simple")
        if kriging == "universal":
            kriger = kriger.with_slope_prior(data, count, seed)
        if neighbors == "auto":
            kriger = in_patches(kriger, standard, seed)
        plain, spline = data.thinned(model.standardise, 1.0), model.trend.spline
        errors = None if model.local is None else LocalErrors.of(kriger, plain, seed)
        beyond = None
        # Under a skewed marginal, a wider variance would carry the mean away with it.
        if _grows_outside(model) and model.field.family.gaussian:
            sample = coarse_levels(plain, seed)[-1] if errors is None else errors.levels[-1][0]
            beyond = Beyond.of(model.field, model.metric, data, sample)
        return cls(
            model,
            kriging,
            kriger,
            standardise,
            plain,
            seed,
            errors,
            None if spline is None else SplineError(spline),
            noise_free,
            beyond,
        )

    def __call__(self, targets: Points, latent: Latent | None = None) -> Forecast:
        """The predictive distributions at the targets. Pass `latent` if the field is kriged already."""
        latent = latent or self.latent_at(targets)
        sd = self.local_sd(targets, latent.variances if _for_gaps(self.model) else None)
        if self.beyond is not None:
            sd *= np.sqrt(self.beyond(targets.coords))
        return self._forecast(targets, sd, latent)

    def left_out(self, observations: Points) -> Forecast:
        """Leave-one-out predictions: each of some observations, predicted from all the others."""
        sd = np.ones(len(observations))
        if self.errors is not None:
            # Its neighbours' errors would betray a value, so its local variance comes from data without its fold.
            for fold in range(_FOLDS):
                inside = Fold(self.data.frame, self.seed, "left out", fold, _FOLDS)
                if len(rows := np.flatnonzero(inside.contains(observations.identity))):
                    errors = LocalErrors.of(
                        self.kriger, self.data.thinned(inside.rest(), 1 - 1 / _FOLDS), self.seed
                    )
                    nearest = errors.levels[0][1]  # which interpolates nothing
                    sd[rows] = replace(self, errors=errors, kriger=nearest).local_sd(observations.take(rows))
        return self._forecast(observations, sd, self.latent_at(observations, leave_out=True))

    def local_sd(self, targets: Points, variances: Floats | None = None) -> Floats:
        """The field's standard deviation at each target, as a multiple of the model's own or its windows'.

        Given the targets' kriging variances, it is that of their errors, which may lie at longer lags.
        """
        if self.errors is None or self.model.local is None:
            return np.ones(len(targets))
        smoothing = self.model.local.smoothing
        return np.sqrt(self.errors.variance(self.kriger, targets.identity, smoothing, variances))

    def latent_at(self, targets: Points, leave_out: bool = False) -> Latent:
        """The kriged Gaussian field, before any local variance or calibration."""
        return self.kriger(self.with_drift(targets), leave_out)

    def with_drift(self, targets: Points) -> Points:
        """The targets with the kriger's drift terms in place of their covariates."""
        return replace(targets, covariates=self.standardise.drift(targets))

    def _forecast(self, targets: Points, sd: Floats, latent: Latent) -> Forecast:
        model, extrapolated = self.model, 0
        own = np.maximum(latent.variances - latent.nuggets, 0)
        # A held-out mean of repeats is forecast as that mean.
        averaged, centres = model.averaged(targets), model.mean_at(targets)
        if model.transform is not None and averaged.any():
            z = centres + model.field.from_gaussian(latent.means)
            centres = centres + model.transform.rise(z, averaged * model.field.variance)
        variances = (
            (own if self.noise_free else np.maximum(latent.variances - averaged, 0)) * sd**2 * model.inflation
        )
        if model.calibration is not None:
            variances *= model.calibration(latent.variances)
        if self.spline_error is not None:
            # Near observations, kriging corrects the spline's error as it does the field's.
            far = np.flatnonzero(own > (0 if self.kriging == "universal" else 0.5 * (1 - latent.nuggets)))
            more = self.spline_error(targets.coords[far]) / model.field.variance
            if self.kriging == "universal":
                variances[far] += more * np.minimum(own / np.maximum(1 - latent.nuggets, 1e-9), 1)[far]
            else:
                extrapolated = int((more > 4).sum())
        return Forecast(
            model.field,
            centres,
            latent.means,
            np.sqrt(variances),
            latent.regularised,
            extrapolated,
        )


def kriger_for(model: Model) -> type[Kriger]:
    """The kriger that a model's kind of observation and local windows need."""
    if not model.field.family.marginal.exact:
        from snnpl_dask.kriging.censored import CensoredKriger

        return CensoredKriger
    return Kriger if model.windows is None else WindowKriger


def _grows_outside(model: Model) -> bool:
    """Whether the model was made for targets far from the data, by `--auto` or by its own form."""
    chosen = (
        model.calibration is not None and model.calibration.growing and model.field.family.axis == NO_AXIS
    )
    return chosen or (model.local is not None and _for_gaps(model))


def _for_gaps(model: Model) -> bool:
    return model.field.family.covariance.for_gaps and model.field.family.axis == NO_AXIS


class KrigingWarning(str):
    """A warning about the kriging of some targets. That of a validation is dropped if the map gives its own."""


def kriging_warnings(counts: Counter[str]) -> list[str]:
    """Warnings about jitter and extrapolation, from the counts "targets", "regularised" and "extrapolated"."""
    warnings = []
    if counts["regularised"]:
        warnings.append(
            f"The kriging system was nearly singular at {counts['regularised']:,} of {counts['targets']:,} "
            "targets (a very smooth field, or observations that nearly coincide), so it was regularised there "
            "with the nugget that best fits the neighbours."
        )
    if counts["extrapolated"]:
        warnings.append(
            f"At {counts['extrapolated']:,} of {counts['targets']:,} targets the spline trend is carried "
            f"far beyond the data, and the variance leaves out its error. Use {opt('kriging', 'universal')} "
            "to include it."
        )
    return list(map(KrigingWarning, warnings))
