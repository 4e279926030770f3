"""Scores of a map's targets, from the weighted predictions of held-out values."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run
from snnpl_dask.validation.baselines import Baselines
from snnpl_dask.validation.held_out import HeldOut, as_rows
from snnpl_dask.validation.matched.design import Design, Fold
from snnpl_dask.validation.matched.predictions import Predictions

_KRIGED = 300  # targets at which the map's own variance is taken
_ERRORS = ("mae", "rmse", "crps", "interval_score")


def standard_error(terms: Floats, weights: Floats, groups: Ints) -> float:
    """The standard error of a weighted mean, where the terms of one group may go together."""
    weights = weights / weights.sum()
    rows = np.unique(groups, return_inverse=True)[1]
    totals, shares = np.bincount(rows, weights * (terms - weights @ terms)), np.bincount(rows, weights)
    # Leaving each group out in turn: the jackknife, which does not flatter a few large groups.
    return math.sqrt(np.sum(totals**2 / np.maximum(1 - shares, 1e-9)))


@dataclass(frozen=True, eq=False)
class MatchedScores:
    """The scores that a map should have at its targets.

    Held-out values match the targets in their distance from the data, and in little else.
    So their errors are scaled by the model's standard deviation at the targets, over that at the held-out values.
    """

    total: HeldOut
    scale: float
    optimism: float  # how much larger the errors are where the values had no part in choosing the model
    rows: Points  # see `as_rows`
    facts: dict[str, Any]

    @classmethod
    def of(
        cls,
        predictions: Predictions,
        predictor: Predictor,
        targets: Points | None,
        calibrated: bool,
        optimism: float,
    ) -> Self:
        """Score the map that `predictor` makes. With `calibrated`, its model was calibrated by these predictions."""
        design, model = predictions.design, predictor.model
        weights, tested, forecast = design.weights, design.tested, predictions.forecast
        if calibrated:
            forecast = predictions.calibrated()
        parts = run.map_local(partial(_baselines, design, model.plain_metric), design.folds)
        near = Baselines(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
        measured = predictions.with_noise(forecast)
        total, scored = HeldOut.of(
            tested, measured, near, design.sample.frame, predictor.seed, weights * len(weights)
        )
        scale = 1.0
        if targets is not None and design.targets is not None:
            held = predictions.forecast.spread**2 * (
                model.calibration(predictions.kriged) if model.calibration else 1
            )
            scale = math.sqrt(
                _mean_variance(predictor, targets, design.targets.own) / (weights @ held or math.inf)
            )
        squares, sizes = scored.errors**2, np.abs(predictions.errors) / np.maximum(measured.spread, 1e-150)
        error = standard_error(squares, weights, design.groups) / (weights @ squares or 1.0)
        spread, noise = (
            weights @ (sizes - weights @ sizes) ** 2,
            standard_error(sizes, weights, design.groups),
        )
        rmse = scale * optimism * math.sqrt(weights @ squares)
        # Two standard errors of the root; and the targets' own errors vary about as much again.
        doubt = math.sqrt(2) * error
        facts = {
            "rmse_interval": [rmse * math.exp(-doubt), rmse * math.exp(doubt)],
            "rmse_beside": math.sqrt(np.mean(squares[design.beside])),
            "coverage_by_distance": total.by_distance.in_groups(3),
            "independent": round(min(float(spread) / (noise**2 or math.inf), len(np.unique(design.rows)))),
        }
        return cls(total, scale, optimism, as_rows(tested, scored, near), facts)

    @property
    def scores(self) -> dict[str, Any]:
        scores: dict[str, Any] = self.total.scores
        return scores | {name: scores[name] * self.scale * self.optimism for name in _ERRORS}

    @property
    def baselines(self) -> dict[str, dict[str, float]]:
        """The baselines' scores, with those of inverse distance weighting scaled to the targets.

        The plain mean is as good at one distance as at another, so it is not scaled.
        """
        found = self.total.baselines
        return found | {"idw": {name: value * self.scale for name, value in found["idw"].items()}}


def _baselines(design: Design, metric: Metric, fold: Fold) -> Baselines:
    training, tested = design.split(fold)
    return Baselines.of(training, metric, tested)


def _mean_variance(predictor: Predictor, targets: Points, distances: Floats) -> float:
    """The mean variance of the Gaussian field at the targets, from some at every distance."""
    ranks = (np.arange(min(_KRIGED, len(targets))) + 0.5) * max(len(targets) / _KRIGED, 1)
    some = targets.take(np.argsort(distances.astype(np.float32), kind="stable")[ranks.astype(np.int64)])
    return float(np.mean(predictor(some).spread ** 2))
