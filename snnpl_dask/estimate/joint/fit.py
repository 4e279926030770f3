"""The fit of a joint model, from the data to the estimate."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.errors import InputError
from snnpl_dask.estimate.joint.conditionals import JointLikelihood, find_conditionals
from snnpl_dask.estimate.joint.cube_pairs import CubePairs
from snnpl_dask.estimate.joint.pair_likelihood import PairLikelihood
from snnpl_dask.estimate.joint.pairs import Pairs, SearchedPairs, offsets_of, second_share
from snnpl_dask.estimate.joint.setting import Setting
from snnpl_dask.estimate.joint.starts import rough_starts
from snnpl_dask.estimate.joint.station_pairs import StationPairs
from snnpl_dask.estimate.joint.stderr import Groups, by_blocks, by_bootstrap
from snnpl_dask.estimate.joint.tables import LagTables
from snnpl_dask.estimate.problem import Estimate, Problem, check_columns
from snnpl_dask.estimate.space import SearchSpace, Units
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.estimate.vecchia.fit import check_enough, inverse_information, state_warnings
from snnpl_dask.estimate.vecchia.maximise import maximise
from snnpl_dask.estimate.vecchia.scoring import CONVERGED, FisherScoring, Maximum
from snnpl_dask.model.field import Field
from snnpl_dask.model.joint.bivariate import check_valid
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.runtime import run

_LEAST_PAIRS = 100_000  # by default; so few cost less than the search for their maximum
_START_PAIRS = 100_000
_TOLERANCE, _QUICK_TOLERANCE = 1e-8, 5e-3  # in log-likelihood
# For each pair. Rounding steers a search along a ridge, so only one that goes to the very top ends in one place.
_PER_PAIR, _FINAL = 1e-9, 1e-14


def pair_design(
    setting: Setting, design: Design, pairs_per_obs: float | None, fraction: float | None
) -> Design:
    """The budget as a share of the candidates, which are `design.neighbors` in each of several slices."""
    candidates, n = design.neighbors * len(offsets_of(setting)), _targets(setting)
    if design.thinning == "none" or fraction is not None:
        return design
    return replace(design, fraction=min(1.0, (pairs_per_obs or max(2, _LEAST_PAIRS // n)) / candidates))


def _targets(setting: Setting) -> int:
    data = setting.data
    if not setting.problem.family.bivariate:
        return data.n
    return round(float(data.slices.counts @ [second_share(data), 1]))


def draw_pairs(setting: Setting, design: Design) -> Pairs:
    return (
        CubePairs.of(setting, design)
        or StationPairs.of(setting, design)
        or SearchedPairs.draw(setting, design)
    )


def fit_by_pairs(
    setting: Setting, design: Design, conditional: bool, stderr: str, **bootstrap: Any
) -> Estimate:
    groups = Groups.of(setting, design.seed) if stderr == "blocks" else None
    pairs = draw_pairs(setting, design)
    tables = run.map_reduce(partial(pairs.tables, groups=groups), pairs.parts, stage="Finding neighbours")
    with run.one_blas_thread(), np.errstate(all="ignore"):
        likelihood, _, space, maximum = _maximise_pairs(setting, tables, _FINAL, conditional)
        state, uncertainty = maximum.state, None
        warnings: list[str] = []
        details: dict[str, Any] = {"evaluation": "condensed", "neighbors": design.neighbors}
        if groups is not None and space.names:
            uncertainty, warnings = by_blocks(
                PairLikelihood(setting, tables, conditional), groups, state, space
            )
            details["blocks"] = groups.count
        elif stderr == "bootstrap" and space.names:
            uncertainty, details["simulator"] = by_bootstrap(pairs, conditional, state, space, **bootstrap)
    converged = maximum.promise < CONVERGED + 10 * _PER_PAIR * likelihood.pairs
    warnings = state_warnings(setting.problem, state, space) + warnings
    return _reported(
        setting,
        Estimate(state.params, state.loglik, likelihood.pairs, converged, warnings, details),
        uncertainty,
    )


def _maximise_pairs(
    setting: Setting, tables: LagTables, per_pair: float, conditional: bool = False
) -> tuple[PairLikelihood, Units, SearchSpace, Maximum]:
    problem, likelihood = setting.problem, PairLikelihood(setting, tables.whole(), conditional)
    if likelihood.pairs <= len(problem.free):
        raise InputError(
            f"There are {likelihood.pairs} pairs, too few for {len(problem.free)} parameters. A fit needs more data."
        )
    if problem.coefficients:
        check_columns(likelihood.products[:2].sum(axis=(0, 1)), problem.coefficients, problem.fixed)
    units, starts = rough_starts(likelihood)
    space = SearchSpace(problem, problem.free, units, starts[0])
    states = [state for start in starts if (state := likelihood(start)).finite]
    if not states:
        raise InputError("The pairwise likelihood overflows. Check the values given to --fix and --start.")
    best = max(states, key=lambda state: state.loglik)
    if not problem.free:
        return likelihood, units, space, Maximum(best, 0.0)
    scoring = FisherScoring(space, list(problem.centring.linear))
    return likelihood, units, space, scoring.maximise(likelihood, best, per_pair * likelihood.pairs)


def fit_by_vecchia(setting: Setting, design: Design, quick: bool = False) -> Estimate:
    """A pairwise fit of bounded size gives the start, and says which slices should condition each value."""
    problem = setting.problem
    with run.one_blas_thread(), np.errstate(all="ignore"):
        units, starts = (
            _pairwise_starts(setting, design.seed) if problem.free else (None, [dict(problem.fixed)])
        )
        conditionals = find_conditionals(setting, design, Field(problem.family, starts[0]))
        likelihood, space = JointLikelihood(problem, setting=setting), None
        if units is None:
            maximum = Maximum(likelihood.ranked(conditionals, starts)[0], 0.0)
        else:
            check_enough(problem, conditionals.count)
            space = SearchSpace(problem, problem.free, units, starts[0])
            tolerance = (
                min(max(conditionals.count / 1e7, _QUICK_TOLERANCE), CONVERGED) if quick else _TOLERANCE
            )
            maximum = maximise(
                likelihood, conditionals, space, starts, max(tolerance, _FINAL * conditionals.pairs)
            )
    state = maximum.state
    details = {
        "neighbors": design.neighbors,
        "conditionals": conditionals.count,
        "passes": likelihood.passes,
        "jitter": state.jitter,
    }
    warnings = state_warnings(problem, state, space)
    estimate = Estimate(
        state.params, state.loglik, conditionals.pairs, maximum.promise < CONVERGED, warnings, details
    )
    return _reported(setting, estimate, None if space is None else inverse_information(state, space))


def _pairwise_starts(setting: Setting, seed: int) -> tuple[Units, list[dict[str, float]]]:
    """Pairs are condensed by their lag, and so see no direction."""
    problem = setting.problem
    plain = replace(setting, problem=replace(problem, family=replace(problem.family, anisotropic=False)))
    fraction = min(1.0, _START_PAIRS / (_targets(setting) * 10 * len(offsets_of(setting))))
    pairs = CubePairs.of(plain, Design(10, 1 / (10 * len(offsets_of(setting))), "fixed", seed))
    drawn = pairs or draw_pairs(plain, Design(10, fraction, "bernoulli", seed))
    tables = run.map_reduce(drawn.tables, drawn.parts, stage="Finding neighbours")
    likelihood, units, _, maximum = _maximise_pairs(plain, tables, _PER_PAIR)
    starts = [maximum.state.params, *rough_starts(likelihood)[1]]
    if not problem.family.anisotropic:
        return units, starts
    turns = [
        {"azimuth": azimuth, "ratio": 0.8, **problem.start, **problem.fixed}
        for azimuth in (0.0, 45.0, 90.0, 135.0)
    ]
    return units, [
        start | {name: turn[name] for name in ("azimuth", "ratio")} for start in starts[:2] for turn in turns
    ]


def _reported(setting: Setting, estimate: Estimate, uncertainty: Uncertainty | None) -> Estimate:
    """With the correlation of two variables itself, in place of its share of the bound."""
    params = setting.reported(estimate.params)
    if "azimuth" in params:
        params["azimuth"] = params["azimuth"] % 180 % 180  # a tiny negative angle first rounds to 180
    if uncertainty is not None and "correlation" in uncertainty.names:
        jacobian, row = np.eye(len(uncertainty.names)), uncertainty.names.index("correlation")
        for column, name in enumerate(uncertainty.names):
            moved = setting.reported(estimate.params | {name: estimate.params[name] + 1e-7})
            jacobian[row, column] = (moved["correlation"] - params["correlation"]) / 1e-7
        uncertainty = replace(uncertainty, matrix=jacobian @ uncertainty.matrix @ jacobian.T)
    return replace(estimate, params=params, uncertainty=uncertainty)


def setting_of(problem: Problem) -> Setting:
    fixed = problem.fixed
    smoothnesses = [name for name in problem.family.parameters if name.endswith("smoothness")]
    if "correlation" in fixed and all(name in fixed for name in smoothnesses):
        check_valid(fixed, problem.metric.flat)
    return Setting.of(problem)
