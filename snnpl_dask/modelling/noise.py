"""The noise of a measurement, from the repeats at one place, and the nugget that follows from it.

With noise of variance t, a mean of k values has t (1 - 1/k) less of the nugget than one value has. A fit to the means
therefore finds a nugget that is too small by the average of that, and that should be at least the average of t / k.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.kriging.predictor import kriger_for
from snnpl_dask.model.spatial import Model
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.runtime import run
from snnpl_dask.validation.patches import Patches

_MOST_PLACES = 20_000  # which give the noise's variance to 1%
_BLUNDER = 1e-6  # the chance under Gaussian noise of a scatter that is left out as a mistake
_CONTRADICTION = 0.01  # the level of the test that repeats differ by more than neighbours allow


@dataclass(frozen=True)
class _Noise:
    variance: float  # in the unit of the nugget
    freedom: float
    left: float  # the share of it in the average mean

    @classmethod
    def of(cls, model: Model, data: Data, seed: int) -> Self | None:
        """Estimate the noise from the repeats. None if they differ by no more than their stated errors."""
        from scipy.special import chdtri

        places, averaged = run.map_reduce(partial(_tally, data), data.tiles)
        some = data.thinned(draw_share(data.frame, min(1.0, _MOST_PLACES / max(places, 1)), seed, "noise"), 1)
        points = concatenate(run.map_each(partial(_repeated, some), data.tiles))
        if not len(points):
            return None
        freedom = points.attributes["repeats"]
        variances, stated = _variances(model, points)
        if not stated.any() and (variances > 0).any():
            typical = np.median((variances * freedom / chdtri(freedom, 0.5))[variances > 0])
            sound = variances * freedom <= typical * chdtri(freedom, _BLUNDER)
            freedom, variances, stated = freedom[sound], variances[sound], stated[sound]
        total = float(freedom.sum())
        variance = float(freedom @ (variances - stated)) / total
        chance = np.sqrt(2 * freedom @ stated**2) / total  # its SD if the stated errors are all
        return cls(variance, total, 1 - float(averaged) / data.n) if variance > 2 * chance else None


def _tally(data: Data, tile: int) -> Floats:
    repeats = data.read(tile).attributes.get("repeats", np.empty(0))
    return np.array([np.count_nonzero(repeats), (repeats / (repeats + 1)).sum()])


def _repeated(data: Data, tile: int) -> Points:
    points = data.read(tile)
    if not len(points):
        return points
    # A table of a global grid repeats its poles and its edge, which are no new measurements.
    seam: Mask = (np.abs(points.coords) == [180, 90]).any(axis=1) & data.source.geographic
    return points.take((points.attributes["repeats"] > 0) & ~seam)


def _variances(model: Model, points: Points) -> tuple[Floats, Floats]:
    """By place, on the scale of the nugget: the variance among its values, and what their stated errors explain."""
    scatter, field = points.attributes["scatter"], model.field
    if model.transform is not None:
        scatter, points = model.transform.scatter(points), model.transform(points)
    residuals = (points.values - model.mean_at(points)) / np.sqrt(field.variance)
    derivatives = np.exp(field.family.marginal.to_gaussian(residuals, field.params)[1])
    stated = points.attributes.get("error", 0.0) ** 2 * (points.attributes["repeats"] + 1)
    return (scatter * derivatives) ** 2, stated


def with_noise(fit: FittedModel, data: Data, seed: int, refit: Callable[[float], FittedModel]) -> FittedModel:
    """Convert a fit to merged observations into a model of single ones. `refit` fits again with a given nugget."""
    from scipy.special import fdtri

    noise = _Noise.of(fit.model, data, seed)
    if noise is None:
        return fit
    # The mode under Jeffreys's prior, so that a few repeats force little.
    least, at_odds = noise.left * noise.variance * noise.freedom / (noise.freedom + 2), False
    if fit.params["nugget"] < least:
        most, count = _error_from_neighbours(fit.model, data, seed)
        at_odds = noise.left * noise.variance > most * fdtri(noise.freedom, count, 1 - _CONTRADICTION)
        fit = fit if at_odds else refit(min(least, most))
    if at_odds:
        warning = (
            "The values at one place differ by more than neighbouring places do, so that is not noise alone. "
            "Check those rows: they may be of different times, depths or variables, or one may be wrong."
        )
        fit = replace(fit, warnings=[*fit.warnings, warning])
        if noise.left > 0.5:  # the repeats are too few to stand for all places
            return fit
    field, before = fit.model.field, fit.params["nugget"]
    nugget = before + noise.variance * (1 - noise.left)
    params = {**field.params, "nugget": nugget}
    if "nugget_correlation" in params:  # the covariance with the second variable stays
        params["nugget_correlation"] *= (before / nugget) ** 0.5
    variance = noise.variance if at_odds else min(noise.variance, nugget)
    return replace(
        fit,
        model=replace(fit.model, field=replace(field, params=params), noise=variance),
        estimated=list(dict.fromkeys([*fit.estimated, "nugget"])),
    )


def _error_from_neighbours(model: Model, data: Data, seed: int) -> tuple[float, int]:
    """The leave-one-out mean squared error of some means, which their noise cannot exceed; and their number."""
    patches = Patches.of(data, model.plain_metric, 8, 300, seed)
    kriger = kriger_for(model).of(model, patches.data.thinned(model.standardise, 1.0), 30, seed, True)
    points = model.standardise(patches.some(400, seed))
    errors = points.values - kriger(points, leave_out=True).means
    return float(np.mean(errors**2)) * model.field.variance, len(points)
