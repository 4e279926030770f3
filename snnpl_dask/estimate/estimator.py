"""Fit any problem by any estimator, from the data to the estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from snnpl_dask.errors import EstimateWarning, InputError
from snnpl_dask.estimate import starts as starting
from snnpl_dask.estimate.centring import check_columns
from snnpl_dask.estimate.diagnose import lag_warnings, state_warnings
from snnpl_dask.estimate.kinds.censored import CensoredProblem
from snnpl_dask.estimate.kinds.registry import KINDS
from snnpl_dask.estimate.maximise import maximise, ranked
from snnpl_dask.estimate.objective import Objective
from snnpl_dask.estimate.pairwise.lag_tables import LagTables
from snnpl_dask.estimate.pairwise.nearest_pairs import NearestPairs
from snnpl_dask.estimate.pairwise.pairs import PairLikelihood, Pairs
from snnpl_dask.estimate.pairwise.pairset import Groups
from snnpl_dask.estimate.pairwise.raw import RawLikelihood, hold
from snnpl_dask.estimate.pairwise.table_likelihood import TableLikelihood
from snnpl_dask.estimate.problem import Estimate, Problem, Units
from snnpl_dask.estimate.resuming import Remembered
from snnpl_dask.estimate.scoring import CONVERGED, Maximum
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.estimate.vecchia.likelihood import VecchiaLikelihood
from snnpl_dask.model.marginals import MARGINALS
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.runtime import run
from snnpl_dask.runtime.resume import Resumable
from snnpl_dask.wording import opt

# In log-likelihood. The last digits of a small fit cost several passes.
_TOLERANCE, _GRID_TOLERANCE, _QUICK_TOLERANCE = 1e-8, 1e-4, 2e-3
# For each pair. Rounding steers a search along a ridge, so only one that goes to the very top ends in one place.
_ROUGHLY, _EXACTLY = 1e-9, 1e-14
_TOLERATED_ERROR = 1e-7  # per pair, of a table's interpolation at its worst
_CLEARLY_HIGHER = 0.1


@dataclass(frozen=True)
class Estimator:
    """How a problem is fitted. `design` gives the pairs, or for Vecchia's likelihood the conditionals."""

    design: Design
    likelihood: str = "marginal"
    evaluation: str | None = (
        None  # "pairs" keeps them one by one; "condensed" puts a grid's conditionals in tables
    )
    quick: bool = False  # Vecchia's makes no pairwise fit first, and stops well within a standard error
    stderr: str = "none"
    replicates: int = 100
    simulator: str | None = None
    hold_thinning: bool = False


class Found(NamedTuple):
    """The result of a search: the objective, its maximum, and details and warnings for the fit."""

    objective: Objective
    units: Units
    maximum: Maximum
    pairs: int
    details: dict[str, Any]
    warnings: list[str]

    @property
    def space(self) -> SearchSpace:
        problem = self.objective.problem
        return SearchSpace(problem, problem.free, self.units, self.maximum.state.params)


def estimate(problem: Problem, estimator: Estimator, journal: Resumable | None = None) -> Estimate:
    """Estimate a problem's parameters, after converting it to the kind of problem that its model needs."""
    problem = (KINDS[problem.family.axis].problem if problem.family.marginal.exact else CensoredProblem.of)(
        problem
    )
    with run.one_blas_thread(), np.errstate(all="ignore"):
        if estimator.likelihood == "vecchia":
            found, uncertainty = _with_information(by_vecchia(problem, estimator, journal))
        else:
            found, uncertainty = _with_sandwich(problem, estimator, journal)
    state = found.maximum.state
    warnings = [*state_warnings(problem, state, found.space), *found.warnings]
    converged = found.maximum.decrement < CONVERGED + _ROUGHLY * found.pairs * (
        estimator.likelihood != "vecchia"
    )
    uncertainty = uncertainty and uncertainty.of_function(problem.reported, state.params)
    params, details = (
        problem.reported(state.params),
        {"neighbors": estimator.design.neighbors, **found.details},
    )
    return Estimate(params, state.loglik, found.pairs, converged, warnings, details, uncertainty)


def _with_information(found: Found) -> tuple[Found, Uncertainty | None]:
    from snnpl_dask.estimate.stderr.sandwich import inverse_information

    return found, inverse_information(
        found.maximum.state, found.space
    ) if found.objective.problem.free else None


def _with_sandwich(
    problem: Problem, estimator: Estimator, journal: Resumable | None
) -> tuple[Found, Uncertainty | None]:
    conditional, raw = estimator.likelihood == "conditional", estimator.evaluation == "pairs"
    pairs = KINDS[problem.family.axis].pairs(problem, estimator.design)
    if estimator.stderr == "none":
        return by_pairs(problem, pairs, conditional, raw, journal=journal), None
    from snnpl_dask.estimate.stderr import methods

    how = estimator.design.seed, estimator.replicates, estimator.simulator, estimator.hold_thinning
    method = methods.variability(problem, pairs, estimator.stderr, *how)
    found = by_pairs(problem, pairs, conditional, raw, method.groups, journal)
    assert isinstance(found.objective, PairLikelihood)
    uncertainty, details, warnings = methods.standard_errors(
        method, found.objective, found.maximum.state, found.space
    )
    return found._replace(details=found.details | details, warnings=[*found.warnings, *warnings]), uncertainty


def _search(
    objective: Objective, units: Units, starts: starting.Starts, tolerance: float, near: bool = False
) -> Maximum:
    """Maximise an objective from some starts, and again at right angles if the anisotropy has vanished."""
    problem = objective.problem
    if not problem.free:
        return Maximum(ranked(objective, starts[:1])[0], 0.0)
    maximum = maximise(
        objective, SearchSpace(problem, problem.free, units, starts[0]), starts, tolerance, near
    )
    return _look_again(
        objective, units, maximum, starting.across(problem, maximum.state.params), tolerance, True
    )


def _look_again(
    objective: Objective,
    units: Units,
    maximum: Maximum,
    starts: starting.Starts,
    tolerance: float,
    near: bool,
) -> Maximum:
    if not starts:
        return maximum
    space = SearchSpace(objective.problem, objective.problem.free, units, starts[0])
    other = maximise(objective, space, starts, max(tolerance, _QUICK_TOLERANCE), near)
    if not other.state.loglik > maximum.state.loglik + _CLEARLY_HIGHER:
        return maximum
    return maximise(objective, space, [other.state.params], tolerance, near=True)


def by_pairs(
    problem: Problem,
    pairs: Pairs,
    conditional: bool = False,
    raw: bool = False,
    groups: Groups | None = None,
    journal: Resumable | None = None,
    per_pair: float = _EXACTLY,
) -> Found:
    """Maximise the pairwise likelihood.

    One pass condenses the pairs. The table gives the estimate, or the start for a search on the pairs themselves.
    """
    held = None
    if isinstance(pairs, NearestPairs) and (raw or problem.noisy or not problem.family.condensable):
        held, tables = hold(pairs, groups)
    else:
        work = partial(pairs.table, groups=groups)
        total: Callable[..., LagTables] = (
            partial(journal.map_reduce, kind=LagTables) if journal else run.map_reduce
        )
        tables = total(work, pairs.parts, stage="Finding neighbours")
    count = tables.table.pairs
    if count <= len(problem.free) and (problem.free or not count):
        raise InputError(
            f"Thinning kept {count} pairs, too few for {len(problem.free)} parameters. "
            f"Raise {opt('pairs_per_obs')}."
        )
    family = replace(problem.family, marginal=MARGINALS["gaussian"], anisotropic=False)
    plain = starting.without_errors(replace(problem, family=family))
    table, tolerance, warnings = TableLikelihood(plain, tables, conditional), per_pair * count, []
    if problem.coefficients:
        check_columns(table.gram, problem.coefficients, problem.fixed)
    if isinstance(pairs, NearestPairs):
        warnings = lag_warnings(problem, *table.spread)
    if not isinstance(problem, CensoredProblem):
        units, linear = starting.from_pairs(table)
        maximum = _search(table, units, starting.starts(plain, units, {**linear, **plain.near}), tolerance)
        known = maximum.state.params
        if (
            held is None
            and isinstance(pairs, NearestPairs)
            and table.interpolation_error(known) > _TOLERATED_ERROR
        ):
            held = hold(pairs, groups)[0]
    if held is None:
        return Found(table, units, maximum, count, {"evaluation": "condensed"}, warnings)
    likelihood = RawLikelihood.of(problem, held, table)
    if isinstance(problem, CensoredProblem):
        units, known = problem.rough(likelihood.guide)
    objective = Remembered.of(likelihood, journal)
    near = problem.family.condensable and not problem.noisy
    maximum = _search(objective, units, starting.starts(problem, units, known), tolerance, near)
    return Found(likelihood, units, maximum, count, {"evaluation": "pairs"}, warnings)


def by_vecchia(problem: Problem, estimator: Estimator, journal: Resumable | None = None) -> Found:
    """Maximise Vecchia's likelihood.

    `design.fraction` is a share of the conditionals. Where they are condensed, it limits only those in no table.
    """
    design, kind, condensed = (
        estimator.design,
        KINDS[problem.family.axis],
        estimator.evaluation == "condensed",
    )
    on_grid = None
    if condensed:
        from snnpl_dask.estimate.vecchia.condensed.find import condense

        on_grid = condense(problem, design, journal)
    if plain := (estimator.quick or bool(on_grid) or not problem.free) and kind.needs_no_pairs:
        conditionals = on_grid or _checked(problem, kind.conditionals(problem, design, problem.fixed))
        units, starts = Units(1.0, 1.0, 1.0), [dict(problem.fixed)]
        if problem.free:
            _check_enough(problem, conditionals.count)
            units, starts = starting.from_conditionals(problem, conditionals)
    else:
        units, starts = _pairwise_starts(problem, design.seed, journal)
        conditionals = kind.conditionals(problem, design, starts[0])
        _check_enough(problem, conditionals.count)
    least = _QUICK_TOLERANCE if estimator.quick else _GRID_TOLERANCE if on_grid else _TOLERANCE
    tolerance = float(np.clip((conditionals.count / 1e6) ** 2 * kind.needs_no_pairs, least, CONVERGED))
    likelihood = VecchiaLikelihood(problem, conditionals)
    objective = Remembered.of(likelihood, journal)
    maximum = _search(objective, units, starts, tolerance, bool(problem.near))
    if problem.free and kind.needs_no_pairs and not plain:  # the plain starts are at two scales already
        space = SearchSpace(problem, problem.free, units, starts[0])
        again = starting.at_two_scales(problem, units, space, maximum.state.params)
        maximum = _look_again(objective, units, maximum, again, tolerance, False)
    details: dict[str, Any] = {
        "conditionals": conditionals.count,
        "passes": likelihood.progress.passes,
        "jitter": maximum.state.jitter,
    }
    warnings: list[str] = []
    if on_grid:
        details |= {"evaluation": "condensed", "condensed": on_grid.count - on_grid.separate}
    elif condensed:
        details |= {"evaluation": None}
        warnings += [
            EstimateWarning(
                "The cells miss the grid's coarser lattices, so Vecchia's likelihood was not condensed."
            )
        ]
    return Found(likelihood, units, maximum, conditionals.pairs, details, warnings)


def _pairwise_starts(problem: Problem, seed: int, journal: Resumable | None) -> tuple[Units, starting.Starts]:
    """The units and the starting values for Vecchia's likelihood.

    A pairwise estimate of bounded cost, then the usual starts: the nearest pairs can be badly wrong about shape.
    """
    if not problem.free:
        return Units(1.0, 1.0, 1.0), [dict(problem.fixed)]
    _check_enough(problem, problem.sliced.n)
    rough = starting.without_errors(problem)
    pairs = KINDS[problem.family.axis].few_pairs(rough, seed)
    per_pair = (
        _ROUGHLY if not problem.near else np.inf
    )  # a like model's estimate leaves only the units to find
    found = by_pairs(rough, pairs, journal=journal and journal.within("start"), per_pair=per_pair)
    units, params = found.units, found.maximum.state.params
    linear = starting.linear_of(problem, params)
    if problem.near:
        return units, starting.starts(problem, units, {**linear, **problem.near})
    usual = starting.with_noise(problem, units, starting.starts(problem, units, linear))
    first = starting.starts(problem, units, params)
    return units, first + [start for start in usual if start not in first]


def _checked(problem: Problem, conditionals: Any) -> Any:
    """Refuse collinear covariates, where no table of pairs has shown them."""
    if problem.coefficients:
        gram = problem.centring.gram(problem.data)
        check_columns(gram, problem.coefficients, problem.fixed)
    return conditionals


def _check_enough(problem: Problem, count: int) -> None:
    if problem.free and count <= len(problem.free):
        remedy = f"Raise {opt('fraction')}." if count < problem.data.n else "A fit needs more data."
        raise InputError(f"{count} observations are too few for {len(problem.free)} parameters. {remedy}")
