"""Choose a fit's estimator, or refuse it, from its options and a few facts about its data. It reads no data."""

from contextlib import suppress
from dataclasses import dataclass, replace

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import SIDE, SIZES
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.estimator import Estimator
from snnpl_dask.estimate.vecchia.condensed.lattice import fills_its_grid
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.refusals import KIND_OF_SIZE, Facts, only_vecchia, propagated, refuse, uncondensed
from snnpl_dask.wording import opt

_MOST_CONDITIONALS = 200_000  # of a fit that the user did not ask for by name
_MOST_BESIDE_TABLES = 50_000  # on a grid, whose complete cells all go into tables
_MOST_COSTLY = 20_000  # with a marginal they need many more passes, and in time each has a dozen derivatives
_MOST_CENSORED_PAIRS = 40_000  # by default: each costs a bivariate probability
_TRIAL, _TRIAL_IN_TIME = 16_000, 3000  # conditionals of a candidate of --auto
_LONG, _LONG_CONDITIONING = (
    20_000,
    15,
)  # of its long-range model: spread over all the data, they see long lags
_FEW = 5000  # observations
_FOR_PAIRS = ("likelihood", "thinning", "pairs_per_obs", "lag_power", "evaluation", "stderr")


@dataclass(frozen=True)
class Plan:
    options: FitOptions  # as the estimator takes them
    estimator: Estimator


def facts_of(data: Data) -> Facts:
    source, second = data.source, data.source.secondary
    grid = data.cube.grid if data.cube else data.grid
    return Facts(
        True,
        data.n,
        None if source.clock is None else len(data.slices),
        None if second is None else second.n,
        "error" in source.attribute_names,
        source.detection_limit is not None or SIDE in source.attribute_names,
        float(data.summary.least[0]),
        grid is not None,
        source.geographic,
        grid is not None and grid.rotated,
        fills_its_grid(data),
        len(source.covariate_names),
        size=next((name for name in SIZES if name in source.attribute_names), None),
        own_limits=SIDE in source.attribute_names,
        binary=_only_0_and_1(data),
    )


def _only_0_and_1(data: Data) -> bool:
    """Values from 0 to 1 have the variance mean · (1 - mean) only if each is 0 or 1."""
    summary = data.summary
    mean, ends = summary.mean[0], (summary.least[0], summary.greatest[0])
    return bool(ends == (0, 1) and summary.sd[0] ** 2 > mean * (1 - mean) * (1 - 1e-10))


def set_aside(options: FitOptions, facts: Facts) -> list[str]:
    """The options that values with different limits cannot use. Earlier releases took them, so they are not refused."""
    names = ("thinning", "pairs_per_obs", "lag_power", "evaluation", "local")
    return [name for name in names if name in options.chosen and facts.own_limits and not facts.sliced]


def accepted(options: FitOptions, facts: Facts) -> FitOptions:
    """Complete the options with the structure and the marginal that the data imply, or raise a refusal."""
    changes: dict = {name: getattr(FitOptions(), name) for name in set_aside(options, facts)}
    if facts.sliced:
        in_time = facts.steps is not None
        changes["time_model"] = options.time_model or ("persistent" if in_time else None)
        changes["structure"] = changes["time_model"] if in_time else "bivariate"
    elif facts.read:
        changes["structure"] = ""
    if options.auto and options.leaves_open("marginal") and (facts.limit or options.censor_below is not None):
        changes["marginal"] = "censored"
    if options.leaves_open("marginal") and facts.size is not None:
        changes["marginal"] = KIND_OF_SIZE[facts.size]
    elif options.auto and options.leaves_open("marginal") and facts.binary and "marginal" not in changes:
        with suppress(InputError):  # the other options may rule it out
            refuse(replace(options, **changes, marginal="binomial"), facts)
            changes["marginal"] = "binomial"
    # Places differ by more than their trials explain, which single trials cannot show.
    if (
        changes.get("marginal", options.marginal) == "binomial"
        and facts.size
        and options.leaves_open("nugget")
    ):
        changes["nugget"] = not facts.binary
    if any(getattr(options, name) != value for name, value in changes.items()):
        options = replace(options, **changes)
    refuse(options, facts)
    return options


def plan(options: FitOptions, facts: Facts) -> Plan:
    """Plan a fit. Where the user named no estimator, take the one that can fit the model, or fits it best."""
    options = accepted(options, facts)
    named = any(name in options.given() for name in _FOR_PAIRS)
    if propagated(options, facts) or (not named and (facts.errors or only_vecchia(options, facts))):
        asked = options.fraction or options.likelihood == "vecchia"
        options = replace(options, likelihood="vecchia") if asked else by_vecchia(options, facts)
    design, evaluation = _design(options, facts), options.evaluation
    unasked = options.likelihood == "vecchia" and not options.estimator_chosen
    if (
        unasked
        and design.fraction * facts.n > _MOST_BESIDE_TABLES
        and facts.dense
        and options.family.marginal.exact
        and not uncondensed(options, facts)
    ):
        design, evaluation = replace(design, fraction=_MOST_BESIDE_TABLES / facts.n), "condensed"
    quick = options.auto or not options.estimator_chosen
    errors = options.stderr, options.replicates, options.simulator, options.hold_thinning
    return Plan(options, Estimator(design, options.likelihood, evaluation, quick, *errors))


def by_vecchia(options: FitOptions, facts: Facts, most: int = _MOST_CONDITIONALS) -> FitOptions:
    """Options to fit the model by Vecchia's likelihood of a bounded share."""
    quick = options.family.transformed.gaussian and facts.steps is None and options.family.marginal.exact
    most = most if quick else min(most, _MOST_COSTLY)
    return replace(options, likelihood="vecchia", fraction=most / facts.n if facts.n > most else None)


def trial_size(facts: Facts) -> int:
    """The most conditionals from which `--auto` fits a candidate."""
    return _TRIAL if facts.steps is None else _TRIAL_IN_TIME


def for_auto(options: FitOptions, facts: Facts, final: bool) -> FitOptions:
    """Options for a fit by `--auto`: Vecchia's likelihood if that is open, and standard errors only if `final`."""
    if not final:
        options = replace(options, stderr="none", simulator=None, hold_thinning=False, evaluation=None)
    if options.chosen & {*_FOR_PAIRS} - {"evaluation"} or options.evaluation == "pairs":
        return options
    if options.fraction:
        return replace(options, likelihood="vecchia")
    most = _MOST_CONDITIONALS if final else trial_size(facts)
    if options.covariance == "two-matern" and options.leaves_open("covariance") and facts.n > _FEW:
        return by_vecchia(
            replace(options, neighbors=options.neighbors or _LONG_CONDITIONING), facts, min(most, _LONG)
        )
    return by_vecchia(options, facts, most)


def second_opinion(options: FitOptions, facts: Facts) -> FitOptions | None:
    """The fit to make if a pairwise one fails its check: by Vecchia, with a nugget. None if that is not open."""
    if options.estimator_chosen or options.auto or not options.family.marginal.exact:
        return None
    if plan(options, facts).options.likelihood == "vecchia":
        return None
    return replace(by_vecchia(options, facts), nugget="nugget" not in options.fix)


def _design(options: FitOptions, facts: Facts) -> Design:
    """The pairs to draw, or for Vecchia's likelihood the conditionals."""
    n, seed, every = facts.n + (facts.second or 0), options.seed, options.thinning == "none"
    if options.likelihood == "vecchia":
        if n < 2:
            raise InputError("There is only one observation. A fit needs more data.")
        return Design(min(options.neighbors or 30, n - 1), options.fraction or 1.0, seed=seed)
    if facts.sliced:
        each = None if every or options.fraction else options.pairs_per_obs or 0
        fraction = 1.0 if every else options.fraction or 1.0
        return Design(options.neighbors or 10, fraction, options.thinning, seed, per_target=each)
    # Ten neighbours span too few lags to tell a nugget from roughness.
    neighbors = options.neighbors or (10 if "nugget" in options.fixed else max(10, min(50, n - 1)))
    each, multiscale = options.pairs_per_obs or 2, options.family.covariance.multiscale
    if not options.family.marginal.exact:
        # Censored pairs say little each, so a small table keeps all of them. Those at long lags place the scale.
        neighbors = options.neighbors or max(1, min(20, n - 1))
        if not (options.pairs_per_obs or options.fraction or every):
            each, multiscale = _MOST_CENSORED_PAIRS / n, True
    if n <= neighbors:
        raise InputError(
            f"There are {n:,} observations, too few for {neighbors} neighbours each. "
            + (f"Use {opt('neighbors', n - 1)} or fewer." if n > 2 else "A fit needs more data.")
        )
    if (options.pairs_per_obs or 0) > neighbors:
        raise InputError(
            f"A budget of {options.pairs_per_obs:g} pairs per observation is above the {neighbors} "
            f"neighbours that each has. Lower {opt('pairs_per_obs')} or raise {opt('neighbors')}."
        )
    fraction = 1.0 if every else options.fraction or min(1.0, each / neighbors)
    return Design(neighbors, fraction, options.thinning, seed, options.lag_power, multiscale)
