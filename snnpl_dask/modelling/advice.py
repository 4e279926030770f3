"""Warnings and tips that follow from a fit's check. No option is suggested that the user gave."""

from dataclasses import replace

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import EstimateWarning
from snnpl_dask.estimate.diagnose import NoCorrelation
from snnpl_dask.modelling.problem_setup import has_repeats
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.validation.check import Check
from snnpl_dask.wording import opt

_SMALL_TABLE = 1000


def with_repeats_note(fit: FittedModel, data: Data, options: FitOptions) -> FittedModel:
    """Say what noise the repeats gave the model, or that they could give it."""
    if noise := fit.model.noise:
        scale = "" if fit.model.field.family.marginal.name == "gaussian" else " after the transform"
        note = f"From the repeated measurements, the noise has an SD of {noise**0.5:.3g}{scale}."
        return replace(fit, notes=[*fit.notes, note])
    if (
        options.auto
        or options.family.propagated
        or not options.leaves_open("nugget")
        or not has_repeats(data)
    ):
        return fit
    tip = (
        "Some places have several different values. "
        f"With {opt('nugget', True)} or {opt('auto', True)}, those tell the model the noise."
    )
    return replace(fit, notes=[*fit.notes, tip])


def with_kind_note(fit: FittedModel, data: Data, values: Floats, options: FitOptions) -> FittedModel:
    """Say that `--auto` took the values as presence and absence, or that some `values` of them look like counts."""
    if (
        not (options.auto and options.leaves_open("marginal"))
        or fit.model.field.family.marginal.name == "counts"
    ):
        return fit
    if options.marginal == "binomial":
        note = "The values are positives out of trials, or presence and absence, so a probability is mapped."
    elif data.grid is data.cube is None and 0 <= data.summary.least[0] <= 1 and not (values % 1).any():
        note = (
            f"The values are whole numbers. If they are counts, give {opt('marginal', 'counts')}, with any "
            f"{opt('exposure')}. If they are positives among those tested, give {opt('trials')}."
        )
    else:
        return fit
    return replace(fit, notes=[*fit.notes, note])


def advised(fit: FittedModel, check: Check | None, options: FitOptions) -> FittedModel:
    """The fit with its check, and with the warnings and tips that follow from it."""
    if check is None:
        return fit
    warnings = [each for each in fit.warnings if not (isinstance(each, NoCorrelation) and check.correlated)]
    if not check.passed and fit.estimated:
        remedy = _remedy(fit, check, options)
        warning = f"The fit failed its check: {check.faults}.{remedy}"
        # A map's verdict already says how well it predicts, so only a remedy is news to its reader.
        warnings.append(warning if remedy else EstimateWarning(warning))
    notes = list(fit.notes)
    if check.uneven and options.leaves_open("local") and not (options.auto or options.family.propagated):
        notes.append(
            "The intervals are too wide in smooth places and too narrow in rough ones. "
            f"Try {opt('local', 'variance')}."
        )
    elif (
        fit.n < _SMALL_TABLE
        and fit.settings["likelihood"] != "vecchia"
        and fit.estimated
        and not (options.auto or options.estimator_chosen)
    ):
        notes.append(
            f"With so few observations, {opt('auto', True)} takes seconds and usually predicts better."
        )
    return replace(fit, warnings=warnings, notes=notes, check=check.to_dict())


def _remedy(fit: FittedModel, check: Check, options: FitOptions) -> str:
    pairwise = fit.settings["likelihood"] != "vecchia" and "refitted" not in fit.settings and fit.model.exact
    no_nugget = (
        "nugget" not in fit.estimated and "nugget" not in options.fix and "refitted" not in fit.settings
    )
    if pairwise:
        nugget = f" with {opt('nugget', True)}" * no_nugget
        return f" Fit by {opt('likelihood', 'vecchia')}{nugget}, in place of the options for pairs."
    if no_nugget:
        return f" The values may be noisy: add {opt('nugget', True)}."
    if options.fix:
        return f" Leave out {opt('fix')}, so that those parameters are estimated."
    if options.auto:
        return ""
    return (
        f" Try {opt('local', 'variance')}."
        if check.overconfident and options.leaves_open("local") and not options.family.propagated
        else f" Try {opt('auto', True)}."
    )
