"""One fit by one estimator, with nothing chosen, checked or mended."""

import time
from dataclasses import asdict, replace
from functools import partial

from snnpl_dask.data.dataset import Data
from snnpl_dask.estimate.diagnose import range_warnings
from snnpl_dask.estimate.estimator import Estimator, estimate
from snnpl_dask.estimate.problem import Estimate, Problem
from snnpl_dask.io.storage.journal import Journal
from snnpl_dask.model.axes import NO_AXIS
from snnpl_dask.model.field import Field
from snnpl_dask.model.local import Local, Smoothing
from snnpl_dask.model.parameter import Params
from snnpl_dask.model.spatial import Model
from snnpl_dask.modelling.problem_setup import Prepared, prepare, uses_repeats
from snnpl_dask.results.fitted_model import DataRecord, FittedModel
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import Plan, facts_of, plan
from snnpl_dask.wording import opt


def estimate_model(
    data: Data, options: FitOptions, prepared: Prepared | None = None, near: Params | None = None
) -> FittedModel:
    """Fit the model that the options give. The search may begin `near` the estimate of a similar model."""
    started, planned = time.perf_counter(), plan(options, facts_of(data))
    options, estimator = planned.options, planned.estimator
    prepared = prepared or prepare(data, options)
    problem = prepared.problem
    near = {name: value for name, value in (near or {}).items() if name in problem.free}
    fit = _fitted(data, options, prepared, _estimate(replace(problem, near=near), estimator, options))
    if uses_repeats(data, options):
        from snnpl_dask.modelling.noise import with_noise

        fit = with_noise(fit, data, options.seed, partial(_with_nugget, fit, data, planned, prepared))
    return replace(fit, seconds=time.perf_counter() - started)


def _with_nugget(
    fit: FittedModel, data: Data, planned: Plan, prepared: Prepared, nugget: float
) -> FittedModel:
    """Fit again with the nugget fixed, and with it any power of a transform, which sets the nugget's unit."""
    options = planned.options
    held = {"nugget": nugget} | {name: fit.params[name] for name in prepared.problem.free if name == "lambda"}
    start = {name: value for name, value in options.start.items() if name not in held}
    problem = replace(prepared.problem, fixed={**prepared.problem.fixed, **held}, start=start)
    holding = replace(options, nugget=False, fix={**options.fix, **held}, start=start)
    return _fitted(data, options, prepared, _estimate(problem, planned.estimator, holding))


def _fitted(data: Data, options: FitOptions, prepared: Prepared, found: Estimate) -> FittedModel:
    problem = prepared.problem
    warnings = [
        *data.warnings,
        *prepared.warnings,
        *found.warnings,
        *range_warnings(problem, found.params, options.trend),
    ]
    if options.thinning == "none" and (options.pairs_per_obs or options.fraction):
        warnings.append(f"{opt('thinning', 'none')} keeps every pair, so the budget was not used.")
    if not found.converged:
        warnings.append(
            f"The optimiser did not converge. Try other values with {opt('start')}, or fix a parameter."
        )
    return FittedModel(
        model=_model(prepared, found, options),
        loglik=found.loglik,
        n=data.n,
        pairs=found.pairs,
        converged=found.converged,
        warnings=warnings,
        estimated=[
            *problem.free,
            *(["lambda"] if "lambda" in prepared.transform.keys() - options.fix else []),
        ],
        settings=options.as_json() | found.details,
        trend=prepared.details,
        data=DataRecord.of(data),
        uncertainty=found.uncertainty,
        seconds=0.0,
    )


def with_local(
    fit: FittedModel, data: Data, options: FitOptions, smoothing: Smoothing | None = None
) -> FittedModel:
    """The stationary fit, with whatever local variation the options ask for. A `smoothing` spares choosing one."""
    if not options.varies:
        return fit
    from snnpl_dask.estimate.windows import fit_windows
    from snnpl_dask.validation.smoothing import FLAT, choose_smoothing

    model, windows = fit.model, None
    if options.local == "all":
        fixed = {name: value for name, value in model.field.params.items() if name not in fit.estimated}
        fixed |= {name: options.fix[name] for name in ("azimuth", "ratio") if name in options.fix}
        fixed |= {"nugget": fit.params["nugget"]} if model.noise else {}  # means take their share from it
        windows = fit_windows(model, data, fixed, options.anisotropic, options.seed)
    smoothing = smoothing or choose_smoothing(replace(model, local=Local(FLAT, windows)), data, options.seed)
    return replace(
        fit,
        model=replace(model, local=Local(smoothing, windows)),
        settings=fit.settings | {"local": options.local},
    )


def with_slope_errors(fit: FittedModel, data: Data, options: FitOptions) -> FittedModel:
    """Add the standard errors of the covariates in a model with a spline trend.

    Covariates beside a spline are fitted before the covariance, so their standard errors come after it.
    """
    model = fit.model
    if fit.uncertainty is None or model.trend.spline is None or not model.trend.coefficients:
        return fit
    if model.field.family.axis != NO_AXIS:
        return replace(
            fit, notes=[*fit.notes, "Beside a spline, this model gives covariates no standard errors."]
        )
    from snnpl_dask.estimate.spline import fit_spline
    from snnpl_dask.estimate.stderr.spline_slopes import with_slopes

    data = data if model.transform is None else data.then(model.transform)
    spline = fit_spline(
        data, model.plain_metric, fit.trend["size"], options.seed, tuple(model.trend.coefficients)
    )
    return replace(
        fit, uncertainty=with_slopes(fit.uncertainty, model, data, spline.influences, options.seed)
    )


def _estimate(problem: Problem, estimator: Estimator, options: FitOptions) -> Estimate:
    if estimator.likelihood == "vecchia" and not problem.family.marginal.exact:
        from snnpl_dask.modelling.latent_fit import estimate_latent

        return estimate_latent(problem, estimator)
    data, second = problem.data, problem.data.source.secondary
    facts = (
        asdict(data.summary),
        data.origin,
        second and second.summary.checksum,
        options.as_json(),
        problem.near,
    )
    return estimate(problem, estimator, Journal.about(*facts))


def _model(prepared: Prepared, found: Estimate, options: FitOptions) -> Model:
    problem, trend = prepared.problem, prepared.trend
    if problem.coefficients:
        trend = replace(
            trend, coefficients={name: float(found.params[name]) for name in problem.coefficients}
        )
    family, values = (
        replace(problem.family, marginal=options.family.marginal),
        found.params | prepared.transform,
    )
    params = {name: float(values[name]) for name in family.parameters}
    model = Model(Field(family, params), problem.metric, trend, kriging=options.kriging or "simple")
    return replace(
        model, clock=problem.data.source.clock, secondary_transformed=prepared.secondary_transformed
    )
