"""`--auto`: from a simple model, try one change at a time, and keep it if it clearly lowers the CRPS.

Candidates are fitted to a bounded sample and scored by leaving each value out, so choosing does not grow with n.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from snnpl_dask.analysis.estimation import by_vecchia, estimate_model, with_local
from snnpl_dask.analysis.options.fit import FitOptions
from snnpl_dask.analysis.preparation import metric_for
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.kriging.kriger import Kriger
from snnpl_dask.options import flag_of
from snnpl_dask.results.fit import DataRecord, FittedModel
from snnpl_dask.runtime import progress
from snnpl_dask.validation.check import NEIGHBOURS
from snnpl_dask.validation.gap_trial import gap_trial
from snnpl_dask.validation.held_out import Scorer
from snnpl_dask.validation.patches import Patches
from snnpl_dask.validation.scores import Scored

Changes = dict[str, Any]

_PATCHES, _PATCH, _TARGETS = 10, 1600, 4000
_SHOWN = ("covariance", "nugget", "marginal", "anisotropic", "trend", "local", "kriging", "time_model")
_AFTER_THE_FIT = {"local", "kriging"}
_GAP_NEIGHBOURS = 150
_FOR_GAPS: Changes = {
    "covariance": "two-matern",
    "anisotropic": False,
    "trend": "none",
    "kriging": "simple",
    "local": "variance",
}
_GAP_CONDITIONALS, _GAP_CONDITIONING = 20_000, 15  # spread over all the data, so that they see long lags
_GAP_DOUBT = 0.1  # of the CRPS: a few patches cannot tell less, as the errors in one go together
_TRIAL_IN_TIME = 3000  # conditionals, each of which has a dozen slopes
_LEAST_GAIN = 0.005
_FEW = 5000  # observations, below which the mean's own uncertainty matters


@dataclass(frozen=True, eq=False)
class _Trial:
    options: FitOptions
    stationary: FittedModel
    fit: FittedModel
    scored: Scored

    @property
    def crps(self) -> float:
        return float(self.scored.crps.mean())

    @property
    def rmse(self) -> float:
        return math.sqrt(np.mean(self.scored.errors**2))


@dataclass(eq=False)
class _Search:
    sample: Data
    targets: Points
    in_gaps: bool = False  # the targets are held out in patches, and are not among the sample
    tried: list[dict[str, Any]] = field(default_factory=list)

    def trial(self, options: FitOptions, stationary: FittedModel | None = None) -> _Trial:
        progress.report("Choosing a model", len(self.tried))
        stationary = stationary or estimate_model(self.sample, _estimator(self.sample, options, final=False))
        fit, sample = _finished(stationary, self.sample, options), self.sample
        kriger = Kriger.of(fit.model, sample, _GAP_NEIGHBOURS if self.in_gaps else NEIGHBOURS, options.seed)
        scorer = Scorer(kriger, sample, sample.frame, left_out=not self.in_gaps)
        return _Trial(options, stationary, fit, Scored.of(scorer.forecast(self.targets), self.targets.values))

    def record(self, trial: _Trial, kept: bool, reason: str) -> None:
        options = _shown(trial.options)
        scores = {
            name: value if math.isfinite(value) else None
            for name, value in (("score", trial.crps), ("rmse", trial.rmse))
        }
        self.tried.append(
            {"options": options, **scores, "kept": kept, "reason": reason + " in gaps" * self.in_gaps}
        )

    def improve(self, best: _Trial, changes: Changes, caution: float) -> _Trial:
        """`caution` is how many standard errors of the difference the gain must exceed."""
        try:
            trial = self.trial(
                replace(best.options, **changes),
                best.stationary if changes.keys() <= _AFTER_THE_FIT else None,
            )
        except InputError:  # the other options, or the data, rule this one out
            return best
        gains = (best.scored.crps - trial.scored.crps) / best.crps
        gain, noise = float(gains.mean()), float(gains.std()) / math.sqrt(len(gains))
        kept = (
            gain > max(caution * noise, _LEAST_GAIN)
            and trial.rmse < 1.02 * best.rmse
            and _earned(best.fit, trial.fit)
        )
        verdict = f"{gain:.1%} better" if kept else "worse" if not gain > -2 * noise else "no clear gain"
        self.record(trial, kept, f"{_flags(changes)}: {verdict}")
        return trial if kept else best


def _shown(options: FitOptions) -> Changes:
    return {name: getattr(options, name) for name in _SHOWN if name != "time_model" or options.time_model}


def _earned(simpler: FittedModel, other: FittedModel) -> bool:
    """Left-out values helped to fit the parameters, so more of those must also pass Schwarz's criterion."""
    alike = (
        simpler.settings["marginal"] == other.settings["marginal"]
        and other.settings["likelihood"] == "vecchia"
    )
    more = len(other.estimated) - len(simpler.estimated)
    return not alike or more < 2 or other.loglik - simpler.loglik > more * math.log(other.n) / 2 + 1


def choose_and_fit(data: Data, options: FitOptions) -> tuple[FittedModel, FitOptions]:
    metric = metric_for(data, options.distance)[0]
    patches = Patches.of(data, metric, _PATCHES, _PATCH, options.seed)
    search = _Search(_varying_covariates(patches.data), patches.some(_TARGETS, options.seed))
    search.targets = replace(
        search.targets, covariates=search.targets.covariates[:, patches.data.summary.sd[1:] > 0]
    )
    best = search.trial(_simplest(data, options))
    search.record(best, True, f"{_flags(_shown(best.options))}: the start")
    for changes, caution in _changes(data, patches, options):
        if all(map(options.leaves_open, changes)) and any(
            getattr(best.options, name) != value for name, value in changes.items()
        ):
            best = search.improve(best, changes, caution)
    chosen = _for_gaps(data, metric, best.options, search)
    whole = patches.whole and (options.time_model is None or data.n <= _TRIAL_IN_TIME)
    if whole and data.grid is None and search.sample is patches.data and not options.estimator_chosen:
        fit = replace(best.fit, data=DataRecord.of(data))
    else:
        fit = _finished(estimate_model(data, _estimator(data, chosen, final=True)), data, chosen)
    lines = [f"  CRPS {each['score'] or math.inf:<10.4g} {each['reason']}" for each in search.tried]
    summary = _flags(_shown(chosen))
    notes = [f"Chosen by leaving out each of {len(search.targets):,} values: {summary}", *lines]
    return replace(
        fit,
        candidates=search.tried,
        notes=notes,
        settings=fit.settings | _shown(chosen),
    ), chosen


def _for_gaps(data: Data, metric: Metric, options: FitOptions, search: _Search) -> FitOptions:
    """The model that is best between adjacent cells is seldom the best across a cloud."""
    if options.marginal == "censored" or not options.leaves_open("covariance") or options.family.joint:
        return options
    found = gap_trial(data, metric, options.seed)
    if found is None or not (found[0].summary.sd > 0).all():
        return options
    gaps = _Search(*found, in_gaps=True, tried=search.tried)
    # Windows know nothing of long lags, and cost the most.
    best = gaps.trial(
        replace(options, local="variance")
        if options.local == "all" and options.leaves_open("local")
        else options
    )
    gaps.record(best, True, "the same")
    changes = {name: value for name, value in _FOR_GAPS.items() if options.leaves_open(name)}
    if options.trend == "spline":
        changes.pop("kriging", None)
    try:
        trial = gaps.trial(replace(best.options, **changes))
    except InputError:
        return best.options
    gain = 1 - trial.crps / best.crps
    kept = gain > -_GAP_DOUBT
    verdict = f"{gain:.1%} better" if gain > 0 else "about as good" if kept else "worse"
    gaps.record(trial, kept, f"{_flags(changes)}: {verdict}")
    return (trial if kept else best).options


def _varying_covariates(sample: Data) -> Data:
    """A rare class can be absent from the patches."""
    varies = sample.summary.sd[1:] > 0
    if varies.all():
        return sample
    names = tuple(name for name, kept in zip(sample.source.covariate_names, varies, strict=True) if kept)
    return sample.then(
        lambda points: replace(points, covariates=points.covariates[:, varies]), covariate_names=names
    )


def _simplest(data: Data, options: FitOptions) -> FitOptions:
    censored = data.source.detection_limit is not None or options.censor_below is not None
    shaped = not {"smoothness", "secondary_smoothness", "long_scale", "long_sill"}.isdisjoint(
        {*options.fix, *options.start}
    )
    start: Changes = {"nugget": data.n > 8, "covariance": "matern" if shaped else "exponential"}
    start |= {"marginal": "censored"} if censored else {}
    start = {name: value for name, value in start.items() if options.leaves_open(name)}
    if options.kriging is None and start.get("marginal", options.marginal) != "censored":
        start["kriging"] = (
            "universal" if options.trend == "spline" else "ordinary" if data.n < _FEW else "simple"
        )
    return replace(options, **start)


def _changes(data: Data, patches: Patches, options: FitOptions) -> Iterator[tuple[Changes, float]]:
    """A change that adds parameters is scored on the values that fitted them, so it needs more caution."""
    n, values = patches.data.n, patches.points.values
    skew = float(np.mean((values - values.mean()) ** 3)) / max(values.std() ** 3, 1e-300)
    yield {"covariance": "matern"}, 0.7
    if options.time_model is not None:
        yield from (({"time_model": name}, 2.0) for name in ("separable", "gneiting"))
    if np.mean(values == data.summary.least[0]) > max(0.1, 3 / n):
        yield {"marginal": "censored"} | ({"kriging": "simple"} if options.kriging is None else {}), 1.0
    elif skew > 0.5 and data.summary.least[0] > 0:
        yield {"marginal": "log"}, 0.7
        if n >= 100 and skew > 1:
            yield {"marginal": "box-cox"}, 1.5
    elif abs(skew) > 1 and 200 <= n <= _FEW:
        yield {"marginal": "sinh-arcsinh"}, 2.0
    if patches.whole and n >= 30:
        yield {"trend": "linear"}, 2.0
    if n >= 80 and not metric_for(data, options.distance, True)[1] and options.distance != "chordal":
        yield {"anisotropic": True}, 2.0
    yield {"kriging": "ordinary"}, 2.0
    if data.source.covariate_names:
        yield {"kriging": "universal"}, 2.0
    if n >= 200:
        yield {"local": "variance"}, 2.0
    if n >= _FEW:
        yield {"local": "all"}, 4.0


def _estimator(data: Data, options: FitOptions, final: bool) -> FitOptions:
    """Vecchia's likelihood where the choice is open. A trial needs no standard errors."""
    if not final:
        options = replace(options, stderr="none", simulator=None, hold_thinning=False, evaluation=None)
    if options.marginal == "censored" or options.chosen & {
        "likelihood",
        "thinning",
        "pairs_per_obs",
        "lag_power",
        "stderr",
    }:
        return options
    if options.evaluation == "pairs":
        return options
    if options.fraction:
        return replace(options, likelihood="vecchia")
    if options.covariance == "two-matern" and options.leaves_open("covariance"):
        few = replace(options, neighbors=options.neighbors or _GAP_CONDITIONING)
        return by_vecchia(data, few, _GAP_CONDITIONALS)
    most = _PATCHES * _PATCH if options.time_model is None else _TRIAL_IN_TIME
    return by_vecchia(data, options) if final else by_vecchia(data, options, most)


def _finished(stationary: FittedModel, data: Data, options: FitOptions) -> FittedModel:
    """With few observations the parameters' own errors add to a prediction's, about as in a regression."""
    count = len(stationary.estimated)
    inflation = (data.n + count) / max(data.n - count, data.n / 2) if data.n < _FEW else 1.0
    model = replace(stationary.model, kriging=options.kriging or "simple", inflation=inflation)
    return with_local(replace(stationary, model=model), data, options)


def _flags(changes: Changes) -> str:
    usual = FitOptions().as_json() | {"kriging": "simple"}
    shown = {name: value for name, value in changes.items() if value != usual[name] or name == "covariance"}
    return " ".join(
        flag_of(name) + ("" if value is True else f" {value}")
        for name, value in shown.items()
        if value is not None
    )
