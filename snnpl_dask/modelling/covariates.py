"""The covariates' part of a fit: which of them are redundant, their effects, and their importance."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import draw_exactly, shuffled
from snnpl_dask.estimate.centring import Centring, redundant_columns
from snnpl_dask.model.smooth import Smooth
from snnpl_dask.model.trend import Trend
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.runtime import run
from snnpl_dask.settings.fitting import FitOptions

REMEMBERED = 20_000  # observations, up to which a smooth term is evaluated only once at each

_SHUFFLED = 300  # observations behind the importance


def _sample(data: Data, size: int, seed: int) -> Points:
    """At most `size` observations, in a random order that does not depend on that of the input."""
    some = data.thinned(draw_exactly(data, size, seed, "effects"), 1.0)
    return shuffled(concatenate(run.map_each(some.read, some.tiles)), data.frame, seed, "effects")


def redundant(data: Data, names: tuple[str, ...], fixed: Collection[str]) -> dict[str, str]:
    """Each free covariate that is constant, or that earlier ones determine, with that cause in words."""
    summary = data.summary
    flat = (summary.greatest - summary.least <= 4 * np.spacing(np.abs(summary.greatest)))[1:]
    causes = {name: "constant" for name, same in zip(names, flat, strict=True) if same and name not in fixed}
    if len(set(names) - {*fixed, *causes}) > 1:
        gram = Centring(summary.mean, names).gram(data)
        causes |= redundant_columns(gram, names, {*fixed, *causes})
    return causes


def with_effects(
    trend: Trend,
    data: Data,
    metric: Metric,
    options: FitOptions,
    names: tuple[str, ...],
    fixed: Mapping[str, float],
    tuning: tuple[float, ...],
) -> Trend:
    """The trend with shrunk slopes for the covariates that are not `fixed`, and any smooth term."""
    from snnpl_dask.estimate.effects import SAMPLE, fit_effects

    points = _sample(data, SAMPLE, options.seed)
    given = np.array([fixed.get(name, 0.0) for name in names])
    free = np.array([name not in fixed for name in names])
    points = replace(points, values=points.values - points.covariates @ given)
    effects = fit_effects(points, metric, options.covariate_effects == "smooth", tuning, free)
    smooth = effects.smooth
    if smooth is not None and data.n <= REMEMBERED:
        smooth = smooth.remembering(concatenate(run.map_each(data.read, data.tiles)))
    # A slope that the user gave holds beyond the data too.
    limits = np.where(given == 0, [data.summary.least[1:], data.summary.greatest[1:]], [[-1e300], [1e300]])
    slopes = dict(zip(names, (given + effects.slopes).tolist(), strict=True))
    return replace(trend, coefficients=slopes, limits=limits, smooth=smooth, tuning=effects.tuning)


def with_importance(fit: FittedModel, data: Data, seed: int) -> FittedModel:
    """Add each covariate's share of the mean squared change in the trend when one at a time is shuffled."""
    trend = fit.model.trend
    if not trend.covariates:
        return fit
    slopes = np.array(list(trend.coefficients.values()))[: len(trend.covariates)]
    if trend.smooth is None:
        changes = (slopes * data.summary.sd[1 : 1 + len(slopes)]) ** 2
    else:
        changes = _changes_by_shuffling(slopes, trend.smooth, _sample(data, _SHUFFLED, seed))
    shares = changes / (changes.sum() or 1.0) * (not _within_chance(fit))
    notes = [] if shares.any() else ["The covariates add nothing to what the places alone predict."]
    importance = dict(zip(trend.covariates, shares.tolist(), strict=True))
    return replace(fit, importance=importance, notes=[*fit.notes, *notes])


def _changes_by_shuffling(slopes: Floats, smooth: Smooth, points: Points) -> Floats:
    """The mean squared change in a trend at points in a random order, as each covariate moves on by one point."""
    changes, bends = np.zeros(len(slopes)), smooth(points)
    for at, slope in enumerate(slopes):
        moved = points.covariates.copy()
        moved[:, at] = np.roll(moved[:, at], 1)
        change = slope * (moved - points.covariates)[:, at]
        changes[at] = np.mean((change + smooth(replace(points, covariates=moved)) - bends) ** 2)
    return changes


def _within_chance(fit: FittedModel) -> bool:
    """Whether free slopes together fail Akaike's criterion: Wald's statistic is under twice their number."""
    spread, slopes = fit.uncertainty, fit.coefficients
    names = [name for name in list(slopes)[: len(fit.model.trend.covariates)] if slopes[name]]
    if spread is None or not names or not set(names) <= set(spread.names):
        return False
    rows = [spread.names.index(name) for name in names]
    matrix = spread.matrix[np.ix_(rows, rows)]
    sds = np.sqrt(np.diag(matrix))
    if not (np.isfinite(matrix).all() and sds.all()):
        return False
    scores = np.array([slopes[name] for name in names]) / sds
    return bool(scores @ np.linalg.pinv(matrix / np.outer(sds, sds)) @ scores < 2 * len(names))
