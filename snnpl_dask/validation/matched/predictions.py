"""A model's predictions of the held-out values of a design, and the calibration of its variances by them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.kriging.local_variance import expected_squares
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.model.calibration import Calibration
from snnpl_dask.model.spatial import Model
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.runtime import run
from snnpl_dask.validation.matched.design import BESIDE, PARTS, Design, Fold
from snnpl_dask.validation.smoothing import OUTLIER

Refit = Callable[[Model, Data], Model]  # estimates a model's trend again, from other data

# The prior of the logarithms of the factors: a model's variance is seldom wrong by more than three times.
_PRIOR_SD, _PRIOR_CORRELATION = 0.6, 0.5
_APART = 0.4  # knots, in the logarithm of the kriging variance


@dataclass(frozen=True, eq=False)
class Predictions:
    """A model's predictions of a design's held-out values, neither calibrated nor inflated."""

    design: Design
    forecast: Forecast
    kriged: Floats  # the kriging variances, before any local variance
    errors: Floats  # of the Gaussian field
    noise: Floats  # the variances of the values' own measurement errors
    growing: bool  # as in `Calibration`

    @classmethod
    def of(
        cls, design: Design, model: Model, refit: Refit, neighbors: int, seed: int, beside: int | None = None
    ) -> Self:
        """Predict every fold. `beside` is a smaller number of neighbours, for the values that lie beside the data."""
        growing = model.calibration is not None and model.calibration.growing
        model = replace(model, calibration=Calibration.neutral(growing), inflation=1.0)
        work = partial(_predict, design, model, refit, (beside or neighbors, neighbors), seed)
        trend, centre, spread, kriged, errors, noise = np.hstack(run.map_local(work, design.folds))
        return cls(
            design, Forecast(model.as_needed.field, trend, centre, spread), kriged, errors, noise, growing
        )

    def calibration(self, rows: Mask | slice = slice(None)) -> Calibration:
        """The factors at up to three knots that make the errors likeliest, shrunk towards 1.

        Where few errors stand behind a factor, its own uncertainty raises it, as in Student's t.
        """
        design, knots = self.design, self._knots()
        logs = np.log(np.maximum(self.kriged[rows], 1e-300))
        basis = np.column_stack([np.interp(logs, knots, unit) for unit in np.eye(len(knots))])
        # The sweeps of holes test the same values again, so together they count once.
        sweeps = max(design.folds[-1].sweep, 1)
        counts = np.where(design.beside, 1.0, design.shares / sweeps)[rows]
        own, errors, noise = self.forecast.spread[rows] ** 2, self.errors[rows], self.noise[rows]
        errors = np.where(
            design.tested.sides[rows] > 0, -errors, errors
        )  # so that every limit is an upper one
        prior = np.linalg.inv(
            _PRIOR_SD**2 * (_PRIOR_CORRELATION + (1 - _PRIOR_CORRELATION) * np.eye(len(knots)))
        )
        censored, factors = self._censored[rows], np.zeros(len(knots))
        for _ in range(30):
            variances = np.maximum(own * np.exp(basis @ factors) + noise, 1e-30)
            squares = expected_squares(errors / np.sqrt(variances), censored)
            squares, shares = (
                np.minimum(squares, np.sqrt(OUTLIER * squares)),
                (own > 0) * (1 - noise / variances),
            )
            information = (basis.T * counts * shares**2 / 2) @ basis + prior
            gradient = basis.T @ (counts * shares * (squares - 1) / 2) - prior @ factors
            factors += np.clip(np.linalg.solve(information, gradient), -0.7, 0.7)
        # Student's 97.5% quantile is 1.96 (1 + 1.21 / ν), and a log variance has the variance 2 / ν.
        doubt = 1 + 1.21 * np.diag(np.linalg.inv(information))
        return Calibration(np.exp(knots), np.exp(factors) * doubt, self.growing)

    def calibrated(self) -> Forecast:
        """The forecast of each value, calibrated by the values of the other parts."""
        factors = np.ones(len(self.kriged))
        for part in range(PARTS):
            rows = self.design.parts == part
            factors[rows] = self.calibration(~rows)(self.kriged[rows])
        return replace(self.forecast, spread=self.forecast.spread * np.sqrt(factors))

    def with_noise(self, forecast: Forecast) -> Forecast:
        """Add the measurement noise to a forecast, so that it is one of the measured values."""
        return replace(forecast, spread=np.sqrt(forecast.spread**2 + self.noise))

    @property
    def _censored(self) -> Mask:
        floor = None if self.forecast.transform is None else self.forecast.transform.floor
        tested = self.design.tested
        return (tested.values <= (-np.inf if floor is None else floor)) | (tested.sides != 0)

    def _knots(self) -> Floats:
        """The knots of the calibration, as logarithms of the kriging variance.

        The usual kriging variance beside the data, that of the targets, and that of the most remote of them.
        """
        logs = np.log(np.maximum(self.kriged, 1e-300))
        order = np.argsort(logs)
        wanted = np.interp([0.5, 0.92], np.cumsum(self.design.weights[order]), logs[order])
        knots = [float(np.median(logs[self.design.beside]))]
        for knot in wanted[::-1].tolist():
            knots += [knot] * all(abs(knot - other) > _APART for other in knots)
        return np.sort(knots)


def _predict(
    design: Design, model: Model, refit: Refit, neighbors: tuple[int, int], seed: int, fold: Fold
) -> Floats:
    training, tested = design.split(fold)
    model = model if model.trend.constant else refit(model, training)
    predictor = Predictor.of(model, training, neighbors[fold.sweep != BESIDE], seed)
    latent, standard = predictor.latent_at(tested), model.standardise(tested)
    forecast = predictor(tested, latent)
    noise = np.square(standard.attributes.get("error", np.zeros(len(tested))))
    errors = standard.values - forecast.centre
    if (
        model.field.family.marginal.counted
    ):  # the field is not seen, so its error is the root of an expected square
        given, v = forecast.given(tested), model.field.variance
        errors = np.hypot(
            (given.means - forecast.trend) / v**0.5 - forecast.centre, np.sqrt(given.variances / v)
        )
    return np.array([forecast.trend, forecast.centre, forecast.spread, latent.variances, errors, noise])
