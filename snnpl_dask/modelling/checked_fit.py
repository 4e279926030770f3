"""Fit a model, check it, and mend it if it fails."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.diagnose import OnBound
from snnpl_dask.model.axes import VARIABLE
from snnpl_dask.modelling.advice import advised, with_kind_note, with_repeats_note
from snnpl_dask.modelling.covariates import with_importance
from snnpl_dask.modelling.outliers import Screening
from snnpl_dask.modelling.problem_setup import Prepared
from snnpl_dask.modelling.single_fit import estimate_model, with_local, with_slope_errors
from snnpl_dask.numerics.waits import compile_seconds
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.runtime import run
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import accepted, facts_of, second_opinion, set_aside
from snnpl_dask.validation.check import Check, Sample
from snnpl_dask.wording import opt

if TYPE_CHECKING:
    from snnpl_dask.targets.sample import TargetSample

_CLEARLY_BETTER = 0.98  # in CRPS, to replace a fit that passed its check


def working_seconds() -> float:
    """A clock in seconds that leaves out the time spent compiling."""
    return time.perf_counter() - compile_seconds()


def for_data(data: Data, options: FitOptions) -> FitOptions:
    """The options as the plan accepts them for this data, whose least value may yet be left out as a suspect."""
    facts = facts_of(data)
    return accepted(
        options, replace(facts, least=math.inf) if options.auto or options.outliers == "drop" else facts
    )


def fit_data(
    data: Data, options: FitOptions, prepared: Prepared | None = None, targets: "TargetSample | None" = None
) -> FittedModel:
    """Fit, check and mend a model, on whatever cluster is current. It logs no warning: the result carries them.

    `--auto` chooses for the `targets`, or else for those that `map` would have.
    """
    started, options = working_seconds(), for_data(data, options)
    with run.one_blas_thread():
        screening = Screening.of(data, options)
    fitted = screening.fitted()
    result = _checked_fit(fitted, options, prepared if fitted is data else None, targets)
    if unused := " or ".join(map(options.named, set_aside(options, facts_of(data)))):
        warning = f"The values have different limits, so the fit is by Vecchia's likelihood, with no use for {unused}."
        result = replace(result, warnings=[*result.warnings, warning])
    return replace(screening.named(result), seconds=working_seconds() - started)


def _checked_fit(
    data: Data, options: FitOptions, prepared: Prepared | None, targets: "TargetSample | None"
) -> FittedModel:
    check, options = None, accepted(options, facts_of(data))
    with run.one_blas_thread():
        result = None
        if options.family.axis == VARIABLE and options.leaves_open("correlation") and not options.no_check:
            from snnpl_dask.modelling import unrelated
            from snnpl_dask.observations import second_variable

            result = estimate_model(data, replace(options, auto=False), prepared)
            if not unrelated.shows_correlation(result, data, options):
                first = second_variable.with_second(data, None)
                alone = _checked_fit(first, unrelated.for_the_first(options), None, targets)
                return unrelated.with_no_correlation(alone, result, data.source.secondary.source.name)
        if options.auto:
            from snnpl_dask.modelling.auto import choose_and_fit
            from snnpl_dask.targets.sample import TargetSample

            targets = targets or TargetSample.by_default(data, options.seed)
            result, options = choose_and_fit(data, options, targets)
        elif result is None:
            result = estimate_model(data, options, prepared)
        sample = (
            None
            if options.no_check or data.n < 3
            else Sample.of(data, result.model.plain_metric, options.seed)
        )
        if sample is not None:
            check = Check.of(result.model, sample)
            result, check = _mended(data, options, result, check, sample)
        result = with_importance(with_slope_errors(result, data, options), data, options.seed)
        open_to_it = (
            result.estimated and options.leaves_open("local") and not (options.varies or options.auto)
        )
        if open_to_it and check is not None and check.steps_differ and not options.family.propagated:
            options = replace(options, local="variance")
            note = (
                "The steps differ in how rough they are, so the variance is local. "
                f"For one variance, give {opt('local', 'none')}."
            )
            result = replace(result, notes=[*result.notes, note])
        if options.varies and result.model.local is None:
            result = with_local(result, data, options)
            check = None if sample is None else Check.of(result.model, sample)
    result = with_repeats_note(result, data, options)
    if sample is not None:
        result = with_kind_note(result, data, sample.targets.values, options)
    return advised(result, check, options)


def _mended(
    data: Data, options: FitOptions, first: FittedModel, check: Check, sample: Sample
) -> tuple[FittedModel, Check]:
    """The better of the fit and one by Vecchia's likelihood, if the first failed and the user left that open."""
    collapsed = any(isinstance(warning, OnBound) for warning in first.warnings) or not first.converged
    if not first.estimated or (check.passed and not collapsed):
        return first, check
    if (other := second_opinion(options, facts_of(data))) is None:
        return first, check
    nugget = other.nugget
    with suppress(InputError):  # too few observations for one more parameter
        second = estimate_model(data, other)
        again = Check.of(second.model, sample)
        cause = (
            f"failed its check: {check.faults}" if not check.passed else "did not settle inside its search"
        )
        method = "Vecchia's likelihood" + " with a nugget" * nugget
        if not again.crps >= check.crps * (_CLEARLY_BETTER if check.passed else 1):
            note = (
                f"The pairwise fit {cause}. This one is by {method}, "
                f"with a CRPS of {again.crps:.4g} against {check.crps:.4g}."
            )
            return replace(second, notes=[note], settings=second.settings | {"refitted": True}), again
        note = f"The pairwise fit {cause}. One by {method} predicted no better, so the first was kept."
        return replace(first, notes=[note], settings=first.settings | {"refitted": False}), check
    return first, check
