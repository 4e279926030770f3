"""Matched validation of a fitted model: the design for its targets, its predictions, and what they say of the map."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.modelling.problem_setup import metric_for, prepare
from snnpl_dask.modelling.single_fit import estimate_model
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import by_vecchia, facts_of
from snnpl_dask.targets.sample import TargetSample
from snnpl_dask.validation.held_out import HeldOut
from snnpl_dask.validation.matched.design import Design
from snnpl_dask.validation.matched.predictions import Predictions
from snnpl_dask.validation.matched.remoteness import KNOWN_PLACE, NEW_PLACE, Remoteness
from snnpl_dask.validation.matched.scoring import MatchedScores
from snnpl_dask.validation.unchecked import unchecked

_CONDITIONALS, _CONDITIONING = 4000, 15  # behind the slopes of one fold


@dataclass(frozen=True, eq=False)
class Evidence:
    """What `--auto` learnt of the model that it chose, so that a validation need not predict it again."""

    targets: TargetSample
    predictions: Predictions
    optimism: float


def design_for(data: Data, options: FitOptions, targets: TargetSample) -> Design:
    return Design.of(data, metric_for(data, options.distance)[0], targets.points, options.seed)


def predictions_of(
    design: Design, fit: FittedModel, options: FitOptions, neighbors: int, beside: int | None = None
) -> Predictions:
    """The fit's predictions of the held-out values, with its slopes estimated again without them."""
    return Predictions.of(
        design, fit.model, partial(_with_own_trend, options), neighbors, options.seed, beside
    )


def _with_own_trend(options: FitOptions, model: Model, training: Data) -> Model:
    """Refit the mean, the slopes and any spline to the training data, keeping the covariance."""
    family, tuning = model.field.family, model.trend.tuning
    fix = {name: value for name, value in model.field.params.items() if name != "mean"}
    form = {
        "covariance": family.covariance.name,
        "marginal": family.marginal.name,
        "anisotropic": family.anisotropic,
        "covariate_effects": "shrunk" if tuning else "linear",  # the tuning holds any smooth term
    }
    kept = {name: getattr(options, name) for name in ("trend", "trend_size", "time_model", "seed")}
    held = FitOptions(**form, **kept, fix={**fix, **options.fix}, distance=model.plain_metric.name, auto=True)  # type: ignore[arg-type]
    held = by_vecchia(replace(held, neighbors=_CONDITIONING), facts_of(training), _CONDITIONALS)
    try:
        found = estimate_model(training, held, prepare(training, held, tuning=tuning)).model
    except InputError:  # too few values are left for so many slopes, so the fold has none
        mean = float(np.mean(model.mean_at(training.read(training.tiles[0]))))
        level = replace(
            model.trend, spline=None, smooth=None, coefficients=dict.fromkeys(model.trend.coefficients, 0.0)
        )
        return replace(model, trend=level, field=Field(family, {**model.field.params, "mean": mean}))
    params = {**model.field.params, "mean": found.field.params["mean"]}
    return replace(model, trend=found.trend, field=Field(family, params))


def score_map(
    fit: FittedModel, data: Data, options: FitOptions, targets: TargetSample
) -> tuple[MatchedScores, Design, dict[str, Any]]:
    """The scores that the fit should have at the targets, the design behind them, and what they leave unchecked."""
    evidence = fit.evidence
    own = evidence is not None and evidence.targets is targets
    if not own:
        predictions = predictions_of(design_for(data, options, targets), fit, options, targets.neighbors)
        evidence = Evidence(targets, predictions, 1.0)
    design, places = evidence.predictions.design, targets.points
    if places is not None:
        known = np.where(np.isnan(places.covariates), data.summary.mean[1:], places.covariates)
        places = replace(places, covariates=known)
    predictor = Predictor.of(fit.model, data, targets.neighbors, options.seed)
    scores = MatchedScores.of(evidence.predictions, predictor, places, own, evidence.optimism)
    facts: dict[str, Any] = {"unchecked": 0.0}
    if targets.points is not None and design.targets is not None:
        kinds, distances = design.held.kinds, design.held.own
        reach = {kind: float(distances[kinds == kind].max()) for kind in np.unique(kinds).tolist()}
        if data.source.clock is None:
            reach = dict.fromkeys(design.targets.kinds.tolist(), float(distances.max()))
        facts = unchecked(data, fit.model.plain_metric, targets.points, design.targets, reach)
    return scores, design, scores.facts | facts | {"unlike_mask": targets.unlike_mask}


def against_targets(
    total: HeldOut, singly: bool, fit: FittedModel, data: Data, targets: TargetSample
) -> dict[str, Any]:
    """What a validation that was not matched leaves unchecked. With `singly`, its values kept their own series."""
    if targets.points is None:
        return {"unchecked": 0.0}
    metric, tests = fit.model.plain_metric, total.by_distance
    remote = Remoteness.of(data, metric, targets.points)[0]
    kinds = [KNOWN_PLACE] if singly and data.source.clock else [NEW_PLACE, KNOWN_PLACE]
    facts = unchecked(data, metric, targets.points, remote, dict.fromkeys(kinds, tests.size_at(0.95)))
    return facts | {"farther": float(np.median(remote.own)) / tests.size_at(0.5)}
