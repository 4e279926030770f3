"""One fit by one estimator, with nothing chosen, checked or mended."""

import time
from dataclasses import asdict, replace
from functools import partial

from snnpl_dask.analysis.options.fit import FitOptions
from snnpl_dask.analysis.preparation import Prepared, for_data, prepare, uses_repeats
from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.diagnose import range_warnings
from snnpl_dask.estimate.pairwise.fit import fit_pairwise
from snnpl_dask.estimate.pairwise.pairset import Blocks
from snnpl_dask.estimate.problem import Estimate, Problem
from snnpl_dask.estimate.stderr.sandwich import Method, with_errors
from snnpl_dask.io.storage.journal import Journal
from snnpl_dask.model.field import Field
from snnpl_dask.model.local import Local
from snnpl_dask.model.spatial import Model
from snnpl_dask.neighbours.pairs import Design, PairGraph
from snnpl_dask.options import flag_of
from snnpl_dask.results.fit import DataRecord, FittedModel

_MOST_CONDITIONALS = 200_000  # of a fit that the user did not ask for by name
_MOST_BESIDE_TABLES = 50_000  # on a grid, whose complete cells all go into tables
_MOST_WITH_A_MARGINAL = 20_000  # those cost many more passes
_MOST_IN_TIME = 20_000  # each has a dozen slopes


def by_vecchia(data: Data, options: FitOptions, most: int = _MOST_CONDITIONALS) -> FitOptions:
    """The same model, by Vecchia's likelihood of a bounded share of the data."""
    most = most if options.family.transformed.gaussian else min(most, _MOST_WITH_A_MARGINAL)
    most = most if data.source.clock is None else min(most, _MOST_IN_TIME)
    return replace(options, likelihood="vecchia", fraction=most / data.n if data.n > most else None)


def estimate_model(data: Data, options: FitOptions, prepared: Prepared | None = None) -> FittedModel:
    started, options = time.perf_counter(), _for_vecchia(data, for_data(data, options))
    design = _design(data, options)
    prepared = prepared or prepare(data, options)
    fit = _fitted(data, options, prepared, _estimate(prepared.problem, design, options))
    if uses_repeats(data, options):
        from snnpl_dask.analysis.noise import with_noise

        fit = with_noise(fit, data, options.seed, partial(_with_nugget, fit, data, options, prepared))
    return replace(fit, seconds=time.perf_counter() - started)


def _with_nugget(
    fit: FittedModel, data: Data, options: FitOptions, prepared: Prepared, nugget: float
) -> FittedModel:
    """The same fit with the nugget held, and with it any power that sets its unit."""
    held = {"nugget": nugget} | {name: fit.params[name] for name in prepared.problem.free if name == "lambda"}
    start = {name: value for name, value in options.start.items() if name not in held}
    problem = replace(prepared.problem, fixed={**prepared.problem.fixed, **held}, start=start)
    holding = replace(options, nugget=False, fix={**options.fix, **held}, start=start)
    return _fitted(data, options, prepared, _estimate(problem, _design(data, options), holding))


def _fitted(data: Data, options: FitOptions, prepared: Prepared, estimate: Estimate) -> FittedModel:
    problem = prepared.problem
    warnings = [
        *data.warnings,
        *prepared.warnings,
        *estimate.warnings,
        *range_warnings(problem, estimate.params, options.trend),
    ]
    if options.thinning == "none" and (options.pairs_per_obs or options.fraction):
        warnings.append("--thinning none keeps every pair, so the budget was not used.")
    if not estimate.converged:
        warnings.append("The optimiser did not converge. Try other values with --start, or fix a parameter.")
    return FittedModel(
        model=_model(prepared, estimate, options),
        loglik=estimate.loglik,
        n=data.n,
        pairs=estimate.pairs,
        converged=estimate.converged,
        warnings=warnings,
        estimated=[
            *problem.free,
            *(["lambda"] if "lambda" in prepared.transform.keys() - options.fix else []),
        ],
        settings=options.as_json() | estimate.details,
        trend=prepared.details,
        data=DataRecord.of(data),
        uncertainty=estimate.uncertainty,
        seconds=0.0,
    )


def with_local(fit: FittedModel, data: Data, options: FitOptions) -> FittedModel:
    """The stationary fit, with whatever local variation the options ask for."""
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
    smoothing = choose_smoothing(replace(model, local=Local(FLAT, windows)), data, options.seed)
    return replace(
        fit,
        model=replace(model, local=Local(smoothing, windows)),
        settings=fit.settings | {"local": options.local},
    )


def with_slope_errors(fit: FittedModel, data: Data, options: FitOptions) -> FittedModel:
    """Covariates beside a spline are fitted before the covariance, so their standard errors come after it."""
    model = fit.model
    if fit.uncertainty is None or model.trend.spline is None or not model.trend.coefficients:
        return fit
    if model.field.family.joint is not None:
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


def _for_vecchia(data: Data, options: FitOptions) -> FitOptions:
    """Pairs that are condensed by lag can hold neither each observation's own error nor, across slices, a direction."""
    if "error" not in data.source.attribute_names and not (options.family.joint and options.anisotropic):
        return options
    if not options.family.transformed.gaussian or options.marginal == "censored":
        raise InputError(
            f"--error needs Gaussian errors, which --marginal {options.marginal} lacks. Use --marginal box-cox."
        )
    if options.likelihood == "vecchia":
        return options
    if name := options.for_pairs:
        raise InputError(
            f"Data with --error is fitted by Vecchia's likelihood, and {flag_of(name)} is for pairs. Drop it."
        )
    return replace(options, likelihood="vecchia") if options.fraction else by_vecchia(data, options)


def _design(data: Data, options: FitOptions) -> Design:
    if options.marginal != "censored":
        return options.design(data.n + (data.source.secondary.n if options.bivariate else 0))
    from snnpl_dask.estimate.censored import MOST_PAIRS

    # Censored pairs say little each, so a small table keeps all of them. Those at long lags place the scale.
    neighbors = options.neighbors or max(1, min(20, data.n - 1))
    design = replace(options, neighbors=neighbors).design(data.n)
    unset = options.pairs_per_obs is None and options.fraction is None and options.thinning != "none"
    return (
        replace(design, fraction=min(1.0, MOST_PAIRS / (data.n * neighbors)), multiscale=True)
        if unset
        else design
    )


def _estimate(problem: Problem, design: Design, options: FitOptions) -> Estimate:
    if problem.family.joint is not None:
        return _estimate_joint(problem, design, options)
    journal = Journal.about(asdict(problem.data.summary), problem.data.origin, options.as_json())
    if options.likelihood == "vecchia":
        from snnpl_dask.estimate.vecchia.fit import can_condense, fit_vecchia

        asked, n = options.evaluation == "condensed", problem.data.n
        quick = options.auto or not options.estimator_chosen
        many = design.fraction * n > _MOST_BESIDE_TABLES
        if many and not (asked or options.estimator_chosen) and can_condense(problem):
            design, asked = replace(design, fraction=_MOST_BESIDE_TABLES / n), True
        return fit_vecchia(problem, design, asked, journal, quick)
    graph = PairGraph.draw(problem.data, problem.metric, design)
    if options.marginal == "censored":
        from snnpl_dask.estimate.censored import fit_censored

        return replace(
            fit_censored(problem, graph), details={"evaluation": "pairs", "neighbors": design.neighbors}
        )
    blocks, method = _error_method(problem, graph, options)
    estimate = fit_pairwise(
        problem, graph, options.likelihood == "conditional", options.evaluation == "pairs", blocks, journal
    )
    if method is not None:
        estimate = with_errors(method, problem, estimate)
    return replace(estimate, details=estimate.details | {"neighbors": design.neighbors})


def _estimate_joint(problem: Problem, design: Design, options: FitOptions) -> Estimate:
    from snnpl_dask.estimate.joint import fit

    setting = fit.setting_of(problem)
    if options.likelihood == "vecchia":
        return fit.fit_by_vecchia(setting, design, quick=options.auto or not options.estimator_chosen)
    design = fit.pair_design(setting, design, options.pairs_per_obs, options.fraction)
    bootstrap = {"replicates": options.replicates, "simulator": options.simulator}
    return fit.fit_by_pairs(setting, design, options.likelihood == "conditional", options.stderr, **bootstrap)


def _error_method(
    problem: Problem, graph: PairGraph, options: FitOptions
) -> tuple[Blocks | None, Method | None]:
    """The blocks that the pass must keep apart, and what finds the standard errors after it."""
    if options.stderr == "blocks":
        from snnpl_dask.estimate.stderr.blocks import BlockSandwich

        sandwich = BlockSandwich.plan(problem, options.seed)
        return sandwich.blocks, sandwich
    if options.stderr == "bootstrap":
        from snnpl_dask.estimate.stderr.bootstrap import Bootstrap

        return None, Bootstrap(
            graph, options.seed, options.replicates, options.simulator, options.hold_thinning
        )
    return None, None


def _model(prepared: Prepared, estimate: Estimate, options: FitOptions) -> Model:
    problem, trend = prepared.problem, prepared.trend
    if problem.coefficients:
        trend = replace(
            trend, coefficients={name: float(estimate.params[name]) for name in problem.coefficients}
        )
    family, found = (
        replace(problem.family, marginal=options.family.marginal),
        estimate.params | prepared.transform,
    )
    params = {name: float(found[name]) for name in family.parameters}
    model = Model(Field(family, params), problem.metric, trend, kriging=options.kriging or "simple")
    return replace(
        model, clock=problem.data.source.clock, secondary_transformed=prepared.secondary_transformed
    )
