"""Leave out a second variable that is uncorrelated with the first, since their shared scale could only do harm."""

from dataclasses import replace

from snnpl_dask.data.dataset import Data
from snnpl_dask.model.field import Field
from snnpl_dask.modelling.single_fit import estimate_model
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import by_vecchia, facts_of

_SURE = 3.0  # standard errors
_CONDITIONALS = 20_000
_UNCORRELATED = {"correlation": 0.0, "nugget_correlation": 0.0}


def shows_correlation(both: FittedModel, data: Data, options: FitOptions) -> bool:
    """Whether the two variables' correlation is clearly not 0, or has no standard error to judge it by."""
    slopes = {} if options.trend == "spline" else both.coefficients  # a spline fits them with itself
    fix = {**both.params, **slopes, **_UNCORRELATED}
    del fix["correlation"]
    names = ("covariance", "marginal", "anisotropic", "distance", "trend", "trend_size", "seed")
    held = FitOptions(fix=fix, **{name: getattr(options, name) for name in names})
    fit = estimate_model(data, by_vecchia(held, facts_of(data), _CONDITIONALS))
    error = (fit.stderr or {}).get("correlation")
    return error is None or not abs(fit.params["correlation"]) < _SURE * error


def for_the_first(options: FitOptions) -> FitOptions:
    own = options.family.parameters.keys() - options.family.spatial.parameters.keys()
    fix, start = (
        {name: value for name, value in given.items() if name not in own}
        for given in (options.fix, options.start)
    )
    return replace(options, structure="", fix=fix, start=start)


def with_no_correlation(alone: FittedModel, both: FittedModel, name: str) -> FittedModel:
    """The fit of the first variable alone. Where its form allows, it stays a model of both."""
    note = f"The second variable ({name}) shows no correlation with the first, so it takes no part in predictions."
    alone = replace(alone, notes=[*alone.notes, note], data=both.data)
    model, own = alone.model, alone.model.field.family
    if own.covariance.name not in ("matern", "exponential") or not (
        own.transformed.gaussian and own.marginal.exact
    ):
        return alone
    family = replace(own, structure=both.model.field.family.structure)
    params = {**both.params, **alone.params, **_UNCORRELATED}
    if model.windows is not None or not family.parameters.keys() <= params.keys():
        return alone
    return replace(
        alone, model=replace(model, field=Field(family, {key: params[key] for key in family.parameters}))
    )
