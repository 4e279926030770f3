"""`--auto`: from a simple model, try one change at a time, and keep it if it clearly predicts the targets better.

Candidates are fitted to a bounded sample and scored by matched validation, so choosing does not grow with n.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.effects import SAMPLE
from snnpl_dask.model.calibration import Calibration
from snnpl_dask.model.parameter import Params
from snnpl_dask.modelling.covariates import REMEMBERED
from snnpl_dask.modelling.matching import Evidence, design_for, predictions_of
from snnpl_dask.modelling.problem_setup import metric_for
from snnpl_dask.modelling.single_fit import estimate_model, with_local
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.results.fitted_model import DataRecord, FittedModel
from snnpl_dask.runtime import progress
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import accepted, facts_of, for_auto, plan, trial_size
from snnpl_dask.settings.refusals import Facts
from snnpl_dask.targets.sample import TargetSample
from snnpl_dask.validation.check import NEIGHBOURS
from snnpl_dask.validation.matched.design import PARTS, Design
from snnpl_dask.validation.matched.scoring import standard_error
from snnpl_dask.validation.scores import Scored
from snnpl_dask.wording import flag_of

Changes = dict[str, Any]

_SHOWN = (
    "covariance",
    "nugget",
    "marginal",
    "anisotropic",
    "trend",
    "local",
    "kriging",
    "time_model",
    "covariate_effects",
)
_AFTER_THE_FIT = {"local", "kriging"}
_MOST_FOR_A_TREND = 16_000  # observations; among more, kriging follows a plane by itself
_AMONG_REMOTE = 80  # neighbours of a candidate's remote values, at most
_LEAST_GAIN = 0.005
_FEW = 5000  # observations, below which the mean's own uncertainty matters


@dataclass(frozen=True, eq=False)
class _Trial:
    options: FitOptions
    stationary: FittedModel
    fit: FittedModel
    scored: Scored
    caution: float  # how many standard errors of the difference its gain must exceed


@dataclass(eq=False)
class _Search:
    design: Design
    neighbors: int
    facts: Facts  # of all the data
    trials: list[_Trial] = field(default_factory=list)
    tried: list[dict[str, Any]] = field(default_factory=list)

    def fitted(self, options: FitOptions, caution: float, near: Params | None = None) -> _Trial:
        """Fit and score, on the sample, the model that these options give."""
        progress.report("Choosing a model", len(self.tried))
        sample = self.design.sample
        options = options if self.design.whole else _without_flat_covariates(options, sample)
        stationary = estimate_model(sample, for_auto(options, facts_of(sample), final=False), near=near)
        return self.scored(options, stationary, _finished(stationary, sample, options), caution)

    def scored(
        self, options: FitOptions, stationary: FittedModel, fit: FittedModel, caution: float
    ) -> _Trial:
        """Score a candidate on the held-out values, after calibrating it as the chosen one will be."""
        design = self.design
        neighbors = min(self.neighbors, _AMONG_REMOTE if design.remote else NEIGHBOURS)
        predictions = predictions_of(
            design, _uncalibrated(fit, design), options, neighbors, min(neighbors, NEIGHBOURS)
        )
        forecast = predictions.with_noise(predictions.calibrated())
        return _Trial(options, stationary, fit, Scored.at(forecast, design.tested), caution)

    def improve(self, best: _Trial, changes: Changes, caution: float) -> _Trial:
        """The better of a model and the same with some changes."""
        options = replace(best.options, **changes)
        if changes.get("marginal") == "log" and best.scored.means.min() < 0:
            caution = -1.0  # the values are positive, so a model that predicts others must be clearly better
        if not options.family.marginal.exact and options.leaves_open("covariate_effects"):
            options = replace(options, covariate_effects="linear")
        # A change that only adds parameters can begin where the simpler model ended.
        adds = changes.keys() <= {"trend", "anisotropic"} or changes == {"covariance": "matern"}
        try:
            plan(for_auto(options, self.facts, final=True), self.facts)  # the last fit must be possible too
            if changes.keys() <= _AFTER_THE_FIT:
                fit = _finished(
                    best.stationary, self.design.sample, accepted(options, facts_of(self.design.sample))
                )
                trial = self.scored(options, best.stationary, fit, caution)
            else:
                trial = self.fitted(options, caution, _estimates(best.stationary) if adds else None)
        except InputError:  # the other options, or the data, rule this one out
            return best
        return self.compare(best, trial, _flags(changes))

    def compare(self, best: _Trial, trial: _Trial, label: str) -> _Trial:
        kept = self._beats(trial, best, np.ones(len(self.design.groups), np.bool_))
        gain, noise = self._gain(trial, best, self.design.weights)
        if kept:
            verdict = f"{gain:.1%} better" if gain > _LEAST_GAIN else "about as good"
        else:
            verdict = "no clear gain" if gain > -2 * noise else "worse"
        self.record(trial, kept, f"{label}: {verdict}")
        return trial if kept else best

    def record(self, trial: _Trial, kept: bool, reason: str) -> None:
        weights = self.design.weights
        scores = {
            "score": float(weights @ trial.scored.crps),
            "rmse": math.sqrt(weights @ trial.scored.errors**2),
        }
        shown = {name: value if math.isfinite(value) else None for name, value in scores.items()}
        self.trials.append(trial)
        self.tried.append({"options": _shown(trial.options), **shown, "kept": kept, "reason": reason})

    def _gain(self, trial: _Trial, best: _Trial, weights: Floats) -> tuple[float, float]:
        """The share by which a trial lowers the CRPS of the best so far, and the standard error of that."""
        gains = (best.scored.crps - trial.scored.crps) / (weights @ best.scored.crps or math.inf)
        return float(weights @ gains), standard_error(gains, weights, self.design.groups)

    def _beats(self, trial: _Trial, best: _Trial, rows: Mask) -> bool:
        """Whether a trial is clearly better than the best so far on some rows.

        Remote values are few. Where they lean its way but cannot decide, those beside the data do.
        """
        design = self.design
        weights, beside = design.weights * rows, (design.beside & rows).astype(np.float64)
        if not (weights.any() and beside.any() and np.isfinite(trial.scored.crps).all()):
            return False
        gain, noise = self._gain(trial, best, weights)
        near, near_noise = self._gain(trial, best, beside)
        least = _LEAST_GAIN * np.sign(trial.caution)
        clear = (
            gain > max(trial.caution * noise, least)
            if trial.caution > 0
            else gain > trial.caution * noise + least
        )
        clear |= gain > 0 and near > max(trial.caution * near_noise, _LEAST_GAIN)
        squares = [weights @ each.scored.errors**2 for each in (trial, best)]
        as_accurate = trial.caution < 0 or squares[0] < 1.02**2 * squares[1]
        return bool(clear and as_accurate and _earned(best.fit, trial.fit))

    def optimism(self, best: _Trial) -> float:
        """How much larger the errors are when each part of the values is predicted by the choice of the others."""
        weights, squares = self.design.weights, best.scored.errors**2
        honest = squares.copy()
        for part in range(PARTS):
            own, chosen = self.design.parts == part, self.trials[0]
            for trial in self.trials[1:]:
                chosen = trial if self._beats(trial, chosen, ~own) else chosen
            honest[own] = chosen.scored.errors[own] ** 2
        return math.sqrt(max(float(weights @ honest / (weights @ squares or math.inf)), 1.0))


def choose_and_fit(data: Data, options: FitOptions, targets: TargetSample) -> tuple[FittedModel, FitOptions]:
    """The chosen model, fitted to all the data and calibrated, and the options that give it."""
    design, facts = design_for(data, options, targets), facts_of(data)
    search = _Search(design.first_sweeps(), targets.neighbors, facts)
    best = search.fitted(_simplest(data, options), 0.0)
    search.record(best, True, f"{_flags(_shown(best.options))}: the start")
    for changes, caution in _changes(data, design, options):
        if all(map(options.leaves_open, changes)) and any(
            getattr(best.options, name) != value for name, value in changes.items()
        ):
            best = search.improve(best, changes, caution)
    chosen = replace(best.options, fix=options.fix)
    if design.whole and data.n <= trial_size(facts) and data.grid is None and not options.estimator_chosen:
        fit = replace(best.fit, data=DataRecord.of(data))
    else:
        final = estimate_model(data, for_auto(chosen, facts, final=True), near=_estimates(best.stationary))
        fit = _finished(final, data, chosen, best.fit)
    if (plain := _with_no_options(data, options, search, best, fit)) is not None:
        best, fit, chosen = plain, plain.fit, plain.options
    predictions = predictions_of(design, _uncalibrated(fit, design), chosen, targets.neighbors)
    lines = [f"  CRPS {each['score'] or math.inf:<10.4g} {each['reason']}" for each in search.tried]
    count = len(np.unique(search.design.rows))
    return replace(
        fit,
        model=replace(fit.model, calibration=predictions.calibration()),
        candidates=search.tried,
        notes=[
            f"Chosen by {count:,} held-out values that match the targets: {_flags(_shown(chosen))}",
            *lines,
        ],
        settings=fit.settings | _shown(chosen),
        evidence=Evidence(targets, predictions, search.optimism(best)),
    ), chosen


def _with_no_options(
    data: Data, options: FitOptions, search: _Search, best: _Trial, fit: FittedModel
) -> _Trial | None:
    """The fit that `--auto` would otherwise replace, if it predicts the targets better than the chosen one."""
    # Vecchia's likelihood of all of a small table in space cannot lose much to some of its pairs.
    small = data.n < _FEW and options.time_model is None
    if small or options.estimator_chosen or options.local == "all":
        return None
    with suppress(InputError):
        plain = replace(options, local="variance" if best.options.varies else options.local)
        stationary = estimate_model(data, plain)
        trial = search.scored(plain, stationary, _finished(stationary, data, plain, fit), 1.0)
        if search.compare(search.scored(best.options, fit, fit, 0.0), trial, "no options") is trial:
            return trial
    return None


def _uncalibrated(fit: FittedModel, design: Design) -> FittedModel:
    """The fit before its calibration. For remote targets, its variance goes on growing outside the data."""
    return replace(fit, model=replace(fit.model, calibration=Calibration.neutral(design.remote)))


def _estimates(fit: FittedModel) -> Params:
    return fit.params | fit.coefficients


def _shown(options: FitOptions) -> Changes:
    return {name: getattr(options, name) for name in _SHOWN if name != "time_model" or options.time_model}


def _earned(simpler: FittedModel, other: FittedModel) -> bool:
    """Whether the larger model's likelihood justifies its extra parameters.

    Held-out values helped to fit the covariance, so more parameters must also pass Schwarz's criterion.
    """
    alike = all(simpler.settings.get(name) == other.settings.get(name) for name in ("marginal", "neighbors"))
    more = len(other.estimated) - len(simpler.estimated)
    if not alike or other.settings["likelihood"] != "vecchia" or more < 2:
        return True
    return other.loglik - simpler.loglik > more * math.log(other.n) / 2 + 1


def _without_flat_covariates(options: FitOptions, sample: Data) -> FitOptions:
    """Fix at 0 the slope of each covariate that is constant in the sample, though it may vary in the data."""
    flat = zip(sample.source.covariate_names, sample.summary.sd[1:] == 0, strict=True)
    return replace(options, fix={name: 0.0 for name, same in flat if same} | dict(options.fix))


def _simplest(data: Data, options: FitOptions) -> FitOptions:
    shaped = not {"smoothness", "secondary_smoothness", "long_scale", "long_sill"}.isdisjoint(
        {*options.fix, *options.start}
    )
    start: Changes = {"nugget": data.n > 8, "covariance": "matern" if shaped else "exponential"}
    if options.family.marginal.counted:  # counts have noise of their own
        del start["nugget"]
    # Among more observations, free slopes use data that shrunk ones cannot.
    # Shrinking is sure to gain only from three slopes on (James and Stein 1961). Fewer, such as a lapse rate, are
    # better carried on beyond the data's range.
    if _can_shrink(data, options) and data.n <= SAMPLE and len(data.source.covariate_names) >= 3:
        start["covariate_effects"] = "shrunk"
    start = {name: value for name, value in start.items() if options.leaves_open(name)}
    if options.kriging is None and options.family.marginal.exact:
        start["kriging"] = (
            "universal" if options.trend == "spline" else "ordinary" if data.n < _FEW else "simple"
        )
    return replace(options, **start)


def _can_shrink(data: Data, options: FitOptions) -> bool:
    plain = options.family.marginal.exact and options.trend != "spline" and options.time_model is None
    return plain and bool(data.source.covariate_names)


def _changes(data: Data, design: Design, options: FitOptions) -> Iterator[tuple[Changes, float]]:
    """Each change to try, and how many standard errors its gain must exceed. More parameters need more caution."""
    n, values = design.sample.n, design.points.values
    skew = float(np.mean((values - values.mean()) ** 3)) / max(values.std() ** 3, 1e-300)
    yield {"covariance": "matern"}, 0.7
    if options.time_model is not None:
        yield from (({"time_model": name}, 2.0) for name in ("separable", "gneiting"))
    if options.family.marginal.counted:
        pass
    elif np.mean(values == data.summary.least[0]) > max(0.1, 3 / n):
        # Beside many zeros a Gaussian model predicts negative values, so it stays only if it is clearly better.
        caution = 1.0 if data.summary.least[0] else -2.0
        yield {"marginal": "censored"} | ({"kriging": "simple"} if options.kriging is None else {}), caution
    elif skew > 0.5 and data.summary.least[0] > 0:
        yield {"marginal": "log"}, 0.7
        if n >= 100 and skew > 1:
            yield {"marginal": "box-cox"}, 1.5
    elif abs(skew) > 1 and 200 <= n <= _FEW:
        yield {"marginal": "sinh-arcsinh"}, 2.0
    if 30 <= n <= _MOST_FOR_A_TREND:
        yield {"trend": "linear"}, 2.0
    if n >= 80 and not metric_for(data, options.distance, True)[1] and options.distance != "chordal":
        yield {"anisotropic": True}, 2.0
    if design.remote and n >= 100:  # it is the costliest to fit, so it comes after the other forms
        yield {"covariance": "two-matern"}, -1.0
    if options.trend != "spline":  # only universal kriging allows for a spline's error
        yield {"kriging": "ordinary"}, 2.0
    if data.source.covariate_names:
        yield {"kriging": "universal"}, 2.0
    if n >= 200:
        yield {"local": "variance"}, 2.0 if options.time_model is None else 0.7
    if n >= _FEW and not design.remote:  # windows know nothing of long lags, and cost the most
        yield {"local": "all"}, 4.0
    if _can_shrink(data, options) and 50 <= data.n <= REMEMBERED:  # last, as it slows every later candidate
        yield {"covariate_effects": "smooth"}, 1.0


def _finished(
    stationary: FittedModel, data: Data, options: FitOptions, like: FittedModel | None = None
) -> FittedModel:
    """Complete a stationary fit with its kind of kriging, its inflation and any local variation.

    With few observations the covariance's own error adds to a prediction's, about as in a regression.
    """
    count = len(set(stationary.estimated) - stationary.coefficients.keys())
    inflation = (data.n + count) / max(data.n - count, data.n / 2) if data.n < _FEW else 1.0
    model = replace(stationary.model, kriging=options.kriging or "simple", inflation=inflation)
    known = like.model.local.smoothing if like and like.model.local and options.local == "variance" else None
    return with_local(replace(stationary, model=model), data, options, known)


def _flags(changes: Changes) -> str:
    usual = FitOptions().as_json() | {"kriging": "simple"}
    shown = {name: value for name, value in changes.items() if value != usual[name] or name == "covariance"}
    return " ".join(
        flag_of(name) + ("" if value is True else f" {value}")
        for name, value in shown.items()
        if value is not None
    )
