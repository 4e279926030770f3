"""Fit a model."""

import time
from dataclasses import asdict, replace
from typing import Any

from snnpl_dask.analysis.options import jobs
from snnpl_dask.analysis.options.fit import FitOptions
from snnpl_dask.analysis.preparation import Prepared, prepare
from snnpl_dask.analysis.reading import as_data
from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import announce
from snnpl_dask.estimate.diagnose import range_warnings
from snnpl_dask.estimate.pairwise.fit import fit_pairwise
from snnpl_dask.estimate.pairwise.pairset import Blocks
from snnpl_dask.estimate.problem import Estimate, Problem
from snnpl_dask.estimate.stderr.sandwich import Method, with_errors
from snnpl_dask.io.storage.journal import Journal
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.neighbours.pairs import Design, PairGraph
from snnpl_dask.options import split_options
from snnpl_dask.results.fit import DataRecord, FittedModel
from snnpl_dask.runtime.cluster import connected


def fit(data: Any, **options: Any) -> tuple[FittedModel, Data]:
    """The fit, and the observations as they were read."""
    settings, read, cluster = split_options(options, *jobs.FIT)
    started = time.perf_counter()
    with connected(cluster):
        data = as_data(data, read)
        result = fit_data(data, settings)
    return replace(result, warnings=announce(result.warnings), seconds=time.perf_counter() - started), data


def fit_data(data: Data, options: FitOptions, prepared: Prepared | None = None) -> FittedModel:
    """The fit itself, on whatever cluster is current. It logs no warning: the result carries them."""
    started = time.perf_counter()
    design = options.design(data.n)
    prepared = prepared or prepare(data, options)
    problem = prepared.problem
    estimate = _estimate(problem, design, options)
    warnings = [
        *data.warnings,
        *prepared.warnings,
        *estimate.warnings,
        *range_warnings(problem, estimate.params),
    ]
    if options.thinning == "none" and (options.pairs_per_obs or options.fraction):
        warnings.append("--thinning none keeps every pair, so the budget was not used.")
    if not estimate.converged:
        warnings.append("The optimiser did not converge. Try other values with --start, or fix a parameter.")
    return FittedModel(
        model=_model(prepared, estimate),
        loglik=estimate.loglik,
        n=data.n,
        pairs=estimate.pairs,
        converged=estimate.converged,
        warnings=warnings,
        estimated=problem.free,
        settings=options.as_json() | estimate.details,
        trend=prepared.details,
        data=DataRecord.of(data),
        uncertainty=estimate.uncertainty,
        seconds=time.perf_counter() - started,
    )


def _estimate(problem: Problem, design: Design, options: FitOptions) -> Estimate:
    if options.likelihood == "vecchia":
        from snnpl_dask.estimate.vecchia.fit import fit_vecchia

        return fit_vecchia(problem, design)
    graph = PairGraph.draw(problem.data, problem.metric, design)
    blocks, method = _error_method(problem, graph, options)
    journal = Journal.about(asdict(problem.data.summary), problem.data.origin, options.as_json())
    estimate = fit_pairwise(
        problem, graph, options.likelihood == "conditional", options.evaluation == "pairs", blocks, journal
    )
    if method is not None:
        estimate = with_errors(method, problem, estimate)
    return replace(estimate, details=estimate.details | {"neighbors": design.neighbors})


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


def _model(prepared: Prepared, estimate: Estimate) -> Model:
    problem, trend = prepared.problem, prepared.trend
    if problem.coefficients:
        trend = replace(
            trend, coefficients={name: float(estimate.params[name]) for name in problem.coefficients}
        )
    params = {name: float(estimate.params[name]) for name in problem.family.parameters}
    return Model(Field(problem.family, params), problem.metric, trend)
