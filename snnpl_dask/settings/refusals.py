"""Every combination of a fit's options and data that is refused, with its reason and what to do instead."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

from snnpl_dask.errors import InputError
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.wording import opt

Changes = dict[str, Any]  # to the options; None drops one

KIND_OF_SIZE = {"exposure": "counts", "trials": "binomial"}


@dataclass(frozen=True)
class Facts:
    """All that a plan knows of the data. The defaults, which refuse nothing, are for data that is not yet read."""

    read: bool = False
    n: int = 2**62
    steps: int | None = None  # in time
    second: int | None = None  # observations of a second variable
    errors: bool = False
    limit: bool = False  # some values are only known to be below one
    least: float = math.inf
    grid: bool = True  # the values are the cells of one regular grid
    geographic: bool = False
    rotated: bool = False
    dense: bool = False  # the cells are many, and fill much of their bounds
    covariates: int = 0
    coupled: bool = False  # two variables are to be simulated together
    size: str | None = None  # "exposure" or "trials", if the values were read as counts
    own_limits: bool = False  # values are below or above limits that one floor cannot stand for
    binary: bool = False  # every value is 0 or 1

    @property
    def sliced(self) -> bool:
        return self.steps is not None or self.second is not None


class Refusal(InputError):
    """A refusal by the plan. The same call with its `changes` is not refused for that reason."""

    changes: Changes


Test = Callable[[FitOptions, Facts], Any]


class Rule(NamedTuple):
    test: Test
    reason: str
    changes: Changes

    @property
    def advice(self) -> str:
        dropped = [FitOptions.named(name) for name, value in self.changes.items() if value is None]
        used = [opt(name, value) for name, value in self.changes.items() if value is not None]
        parts = [
            f"{verb} {' and '.join(flags)}" for verb, flags in (("drop", dropped), ("use", used)) if flags
        ]
        advice = ", and ".join(parts)
        return f"{advice[:1].upper()}{advice[1:]}." * bool(parts)


def refuse(options: FitOptions, facts: Facts, among: Callable[[], list[Rule]] | None = None) -> None:
    """Raise the first refusal that applies, among all the rules or some."""
    among = among or rules
    for at, test in enumerate(_tests(among)):
        if test(options, facts):
            rule = among()[at]
            # There is no need to drop an option of the fit that was not given.
            idle = {name for name, value in rule.changes.items() if value is None and name in vars(options)}
            idle -= options.given().keys()
            rule = rule._replace(changes={k: v for k, v in rule.changes.items() if k not in idle})
            error = Refusal(f"{rule.reason} {rule.advice}".strip())
            error.changes = rule.changes
            raise error


def refuse_simulator(simulator: str | None, structure: str, conditional: bool) -> None:
    """Refuse a simulator that cannot draw the fields of a model with this structure."""
    options = FitOptions(simulator=simulator, time_model="gneiting" if structure == "gneiting" else None)
    refuse(options, Facts(coupled=conditional and structure == "bivariate"), _drawing_rules)


@cache
def _tests(among: Callable[[], list[Rule]]) -> list[Test]:
    """The rules' tests alone. Wording all their reasons would take a tenth of a quick fit's time."""
    return [rule.test for rule in among()]


def _both(first: Test, second: Test) -> Test:
    return lambda options, facts: first(options, facts) and second(options, facts)


def _unsuited(owner: Test, what: str, cases: list[tuple[str, Any, str]]) -> Iterator[Rule]:
    """For each option, or one value of it, the rule that it does not apply to `what`."""
    for name, value, reason in cases:

        def given(options: FitOptions, _: Facts, name: str = name, value: Any = value) -> bool:
            return name in options.given() if value is None else getattr(options, name) == value

        shown = FitOptions.named(name) if value is None else opt(name, value)
        yield Rule(_both(owner, given), f"{shown} does not apply to {what}: {reason}.", {name: None})


def _vecchia(options: FitOptions, _: Facts) -> bool:
    return options.likelihood == "vecchia"


def _censored(options: FitOptions, _: Facts) -> bool:
    return options.marginal == "censored"


def _has_size(size: str, _: FitOptions, facts: Facts) -> bool:
    return facts.size == size


def propagated(options: FitOptions, facts: Facts) -> bool:
    """Whether the values can be fitted and kriged only as pseudo-values."""
    return options.family.propagated or facts.own_limits


def _sliced(_: FitOptions, facts: Facts) -> bool:
    return facts.sliced


def only_vecchia(options: FitOptions, facts: Facts) -> bool:
    """Whether no pairs can fit the model: across slices they are condensed by lag, which loses all else."""
    return facts.sliced and (facts.errors or options.anisotropic or not options.family.transformed.gaussian)


def _condensed_vecchia(options: FitOptions, _: Facts) -> bool:
    return options.likelihood == "vecchia" and options.evaluation == "condensed"


def uncondensed(options: FitOptions, facts: Facts) -> Rule | None:
    """Why Vecchia's likelihood of this model cannot be condensed, if it cannot."""
    return next((rule for rule in _condensing_rules() if rule.test(options, facts)), None)


def _condensing(test: Test, reason: str) -> Rule:
    return Rule(
        test,
        f"With {opt('likelihood', 'vecchia')}, {opt('evaluation', 'condensed')} {reason}.",
        {"evaluation": None},
    )


_MOST_ENTRIES = 512  # of a condensed conditional: its neighbours times its columns


def _condensing_rules() -> list[Rule]:
    return [
        _condensing(
            lambda _, f: not f.grid or f.sliced,
            "needs the cells of a regular grid, in one step and of one variable",
        ),
        _condensing(
            lambda _, f: f.rotated and f.geographic,
            "needs rows that follow the parallels, and no rotated grid",
        ),
        _condensing(
            lambda o, _: not o.family.transformed.gaussian,
            f"cannot hold {opt('marginal', 'sinh-arcsinh')} or tukey-h",
        ),
        _condensing(lambda _, f: f.errors, f"cannot hold {opt('error')}, which differs from cell to cell"),
        _condensing(
            lambda o, f: (
                ((o.neighbors or 30) + 1) * (1 + f.covariates + 2 * (o.trend == "linear")) > _MOST_ENTRIES
            ),
            "would gain nothing with so many neighbours and covariates",
        ),
    ]


_INFORMATION = "it is for pairs, and the standard errors come from the information matrix"
_EXACT = "it needs every value to be exact"
_PROPAGATED = "counts, trials, or censored values in time or with different limits"
_IN_SPACE = "it weighs lags in space alone"
_BY_LAG = "it is for pairs, which across steps or variables are kept only by their lag"


def _drawing_rules() -> list[Rule]:
    return [
        Rule(
            lambda o, _: o.simulator not in (None, "spectral") and o.time_model == "gneiting",
            f"{opt('time_model', 'gneiting')} is drawn only by the spectral simulator.",
            {"simulator": None},
        ),
        Rule(
            lambda o, f: o.simulator not in (None, "sequential") and f.coupled,
            f"{opt('conditional', True)} with {opt('secondary')} is drawn only by the sequential simulator.",
            {"simulator": None, "components": None},
        ),
    ]


def rules() -> list[Rule]:
    """Every rule, in the order in which they are tried, and in the caller's wording."""
    budget = f"it is for pairs, and {opt('fraction')} gives a share of the conditionals"
    return [
        # Options that lack what they belong to.
        Rule(
            lambda o, f: o.time_model and f.read and f.steps is None,
            f"{opt('time_model')} is for data in time. Name its dimension or its column with {opt('time')}.",
            {"time_model": None},
        ),
        Rule(
            lambda o, _: o.censor_below is not None and o.marginal != "censored",
            f"{opt('censor_below')} is the floor of censored values.",
            {"marginal": "censored"},
        ),
        Rule(
            lambda o, _: (
                o.parameter_map is not None and not (o.varies or (o.auto and o.leaves_open("local")))
            ),
            f"{opt('parameter_map')} shows parameters that vary.",
            {"local": "variance"},
        ),
        Rule(
            lambda o, _: o.pairs_per_obs is not None and o.fraction is not None,
            f"Give the budget once: {opt('pairs_per_obs')} or {opt('fraction')}, not both.",
            {"fraction": None},
        ),
        *_unsuited(
            _vecchia,
            opt("likelihood", "vecchia"),
            [
                ("pairs_per_obs", None, budget),
                ("lag_power", None, budget),
                ("thinning", "bernoulli", budget),
                ("thinning", "adaptive", budget),
                ("evaluation", "pairs", "it is for pairs"),
                ("stderr", None, _INFORMATION),
                ("simulator", None, _INFORMATION),
                ("hold_thinning", None, _INFORMATION),
            ],
        ),
        Rule(
            lambda o, _: o.likelihood == "vecchia" and o.thinning == "none" and o.fraction,
            f"{opt('thinning')} does not apply to {opt('likelihood', 'vecchia')}: {budget}.",
            {"thinning": None},
        ),
        *(rule._replace(test=_both(_condensed_vecchia, rule.test)) for rule in _condensing_rules()),
        # Time and a second variable.
        Rule(
            lambda _, f: f.steps is not None and f.steps < 2,
            "The data has one time step only, and a model in time needs several.",
            {"time": None},
        ),
        Rule(
            lambda _, f: f.second is not None and f.limit,
            f"Values below a limit, such as <1, cannot be modelled with {opt('secondary')}. "
            "Write numbers for them, or fit one variable.",
            {},
        ),
        Rule(
            lambda o, f: f.second is not None and o.marginal not in ("gaussian", "log", "box-cox"),
            f"{opt('secondary')} needs values that are Gaussian, or that a logarithm or a power makes so.",
            {"marginal": "gaussian", "censor_below": None},
        ),
        Rule(
            lambda o, _: o.family.structure.only_matern and o.covariance not in ("matern", "exponential"),
            f"{opt('time_model', 'gneiting')} and {opt('secondary')} are valid only for a Matérn.",
            {"covariance": "matern"},
        ),
        *_unsuited(
            _sliced,
            f"models with {opt('time')} or {opt('secondary')}",
            [
                ("evaluation", "pairs", "their pairs are always condensed"),
                ("thinning", "adaptive", _IN_SPACE),
                ("lag_power", None, _IN_SPACE),
            ],
        ),
        Rule(
            lambda o, f: f.sliced and o.local == "all",
            f"{opt('local', 'all')} does not apply to models with {opt('time')} or {opt('secondary')}: "
            "a window holds too few values for so many parameters.",
            {"local": "variance"},
        ),
        Rule(
            lambda o, f: f.second is not None and o.stderr == "bootstrap",
            f"{opt('stderr', 'bootstrap')} does not apply to models with {opt('secondary')}: "
            "it simulates one variable.",
            {"stderr": "blocks", "simulator": None, "hold_thinning": None},
        ),
        *_unsuited(
            lambda o, f: only_vecchia(o, f) and o.likelihood != "vecchia",
            f"{opt('error')}, {opt('anisotropic', True)}, "
            f"sinh-arcsinh or tukey-h with {opt('time')} or {opt('secondary')}",
            [
                (name, None, _BY_LAG)
                for name in ("likelihood", "thinning", "pairs_per_obs", "evaluation", "stderr")
            ],
        ),
        # Kinds of observation.
        *(
            Rule(
                _both(lambda o, f: f.size and o.marginal != KIND_OF_SIZE[f.size], partial(_has_size, size)),
                f"{opt(size)} belongs to {opt('marginal', kind)}.",
                {"marginal": kind, "censor_below": None},
            )
            for size, kind in KIND_OF_SIZE.items()
        ),
        Rule(
            lambda o, f: f.errors and not (o.family.transformed.gaussian and o.family.marginal.exact),
            f"{opt('error')} needs Gaussian errors, which the marginals censored, counts, binomial, "
            "sinh-arcsinh and tukey-h lack.",
            {"marginal": "gaussian", "censor_below": None},
        ),
        Rule(
            lambda o, f: f.limit and o.marginal != "censored",
            "Some values are known only to be below or above a limit, such as <1.",
            {"marginal": "censored"},
        ),
        *(
            Rule(
                _both(lambda o, f: o.marginal in ("log", "box-cox") and f.least <= 0, test),
                f"The log and Box-Cox marginals take only positive values, and {data} has others.",
                {"marginal": marginal},
            )
            for test, data, marginal in (
                (
                    lambda _, f: f.errors or f.second is not None,
                    f"this data with {opt('error')} or {opt('secondary')}",
                    "gaussian",
                ),
                (lambda *_: True, "the data", "censored"),
            )
        ),
        *_unsuited(
            _both(propagated, lambda o, _: o.likelihood != "vecchia"),
            _PROPAGATED,
            [
                (name, None, "they are fitted by Vecchia's likelihood")
                for name in ("likelihood", "thinning", "pairs_per_obs", "lag_power", "stderr")
            ],
        ),
        *_unsuited(
            propagated,
            _PROPAGATED,
            [
                ("evaluation", None, _EXACT),
                ("trend", "spline", _EXACT),
                ("local", "variance", _EXACT),
                ("local", "all", _EXACT),
            ],
        ),
        *_unsuited(
            _censored,
            opt("marginal", "censored"),
            [
                ("likelihood", "conditional", _EXACT),
                ("evaluation", "condensed", _EXACT),
                ("stderr", None, _EXACT),
                ("trend", "spline", _EXACT),
                ("local", "all", _EXACT),
                ("kriging", "ordinary", _EXACT),
                ("kriging", "universal", _EXACT),
            ],
        ),
        # Effects of covariates.
        Rule(
            lambda o, _: o.covariate_effects != "linear" and not o.family.marginal.exact,
            f"{opt('covariate_effects')} shrinks by a Gaussian likelihood, so {_EXACT}.",
            {"covariate_effects": None},
        ),
        Rule(
            lambda o, _: o.covariate_effects != "linear" and o.trend == "spline",
            f"{opt('trend', 'spline')} fits the slopes with itself, so {opt('covariate_effects')} cannot.",
            {"trend": None},
        ),
        Rule(
            lambda o, f: o.covariate_effects == "smooth" and f.steps is not None,
            f"{opt('covariate_effects', 'smooth')} has no axis of time, so it would take the steps for noise.",
            {"covariate_effects": "shrunk"},
        ),
        # Pairs.
        Rule(
            lambda o, _: o.lag_power and o.thinning != "bernoulli",
            f"{opt('lag_power')} weights Bernoulli thinning only.",
            {"thinning": "bernoulli"},
        ),
        Rule(
            lambda o, _: (o.simulator or o.hold_thinning) and o.stderr != "bootstrap",
            f"{opt('simulator')} and {opt('hold_thinning', True)} apply to the bootstrap only.",
            {"simulator": None, "hold_thinning": None},
        ),
        Rule(
            lambda o, f: (
                o.evaluation == "condensed"
                and o.likelihood != "vecchia"
                and (f.errors or not o.family.condensable)
            ),
            f"{opt('evaluation', 'condensed')} cannot hold pairs with {opt('anisotropic', True)}, "
            f"{opt('error')}, or {opt('marginal', 'sinh-arcsinh')} or tukey-h.",
            {"evaluation": "pairs"},
        ),
        Rule(
            lambda o, _: o.anisotropic and o.distance == "chordal" and o.local != "all",
            f"{opt('anisotropic', True)} needs a plane, and {opt('distance', 'chordal')} is not one.",
            {"distance": "equirectangular"},
        ),
        *_drawing_rules(),
        Rule(
            lambda o, f: (
                o.simulator == "circulant" and f.read and not (f.grid and not (f.geographic and not o.flat))
            ),
            f"{opt('simulator', 'circulant')} needs a regular grid on a plane, not points or the sphere.",
            {"simulator": "sequential"},
        ),
    ]
