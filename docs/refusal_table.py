"""Write the table of docs/refusals.md from the plan's rules: python -m docs.refusal_table"""

import re
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

from snnpl_dask.model.covariances import COVARIANCES
from snnpl_dask.model.marginals import MARGINALS
from snnpl_dask.options import declarations
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.refusals import Rule, rules

PAGE = Path(__file__).with_name("refusals.md")
HEAD = "| Combination | Why | What to do |\n|---|---|---|\n"

# A rule goes under the first heading whose pattern is in its combination.
_GROUPS = {
    "Time and a second variable": r"--time\b(?!-)|--secondary|gneiting",
    "Counts, censored values, transforms and known errors": r"censor|--exposure|--trials|limit|--marginal log|^--error",
    "Vecchia's likelihood": "vecchia",
    "Other options": "",
}
# The combination that a phrase of a reason stands for. "A does not apply to B: why" needs no entry.
_COMBINATIONS = {
    "is for data in time": "--time-model without --time",
    "is the floor": "--censor-below with another marginal",
    "shows parameters that vary": "--parameter-map without --local",
    "the budget once": "--pairs-per-obs with --fraction",
    "--thinning does not apply to --likelihood": "With --likelihood vecchia: both --thinning none and --fraction",
    "With --likelihood vecchia": "With --likelihood vecchia: --evaluation condensed, in the cases given here",
    "one time step": "--time with one step",
    "Values below a limit": "Detection limits with --secondary",
    "needs values that are Gaussian": "--secondary with --marginal censored, counts, binomial, sinh-arcsinh or tukey-h",
    "only for a Matérn": "--time-model gneiting or --secondary with another covariance",
    "needs Gaussian errors": "--error with --marginal censored, counts, binomial, sinh-arcsinh or tukey-h",
    "known only to be below": "Detection limits with another marginal",
    "this data with --error": "--marginal log or box-cox of values ≤ 0, with --error or --secondary",
    "--exposure belongs": "--exposure with another marginal",
    "--trials belongs": "--trials with another marginal",
    "only positive values": "--marginal log or box-cox of values ≤ 0",
    "shrinks by a Gaussian": "--covariate-effects shrunk or smooth with values that are not exact",
    "fits the slopes with itself": "--covariate-effects shrunk or smooth with --trend spline",
    "no axis of time": "--covariate-effects smooth with --time",
    "weights Bernoulli": "--lag-power with other thinning",
    "the bootstrap only": "--simulator or --hold-thinning with no bootstrap",
    "cannot hold pairs": "--evaluation condensed, for pairs of the models given here",
    "needs a plane": "--anisotropic on the sphere",
    "by the sequential": "--conditional with --secondary and another simulator",
    "drawn only by": "--time-model gneiting with another simulator",
    "circulant needs": "--simulator circulant off a flat grid",
}
_CHOICES = {choice for each in declarations(FitOptions).values() for choice in each.kind.choices}
_VALUES = "|".join(sorted({*_CHOICES, *COVARIANCES, *MARGINALS}, key=lambda name: (-len(name), name)))
_FLAG = rf"--[a-z-]+(?: (?:{_VALUES})\b)?"


def table(listed: Iterable[Rule]) -> str:
    """A row for each rule, but rules that differ only in the option or only in the reason share one."""
    options: dict[tuple[str, str, str], list[str]] = {}
    reasons: dict[tuple[str, str], list[str]] = {}
    for rule in listed:
        named = next((each for phrase, each in _COMBINATIONS.items() if phrase in rule.reason), None)
        parts = re.fullmatch(r"(.+) does not apply to (?:models with )?(.+?): (.+)", rule.reason)
        if parts and not named:
            option, other, why = parts.groups()
            advice = "Drop that option." if rule.advice == f"Drop {option.split()[0]}." else rule.advice
            options.setdefault((other, why[0].upper() + why[1:], advice), []).append(option)
        else:
            combination = named or ", ".join(re.findall(_FLAG, rule.reason))
            reasons.setdefault((combination, rule.advice or "Change the data."), []).append(rule.reason)
    rows = [(f"With {other}: {_any_of(each)}", why, advice) for (other, why, advice), each in options.items()]
    rows += [(combination, _as_one(each), advice) for (combination, advice), each in reasons.items()]
    groups: dict[str, str] = dict.fromkeys(_GROUPS, "")
    for row in rows:
        heading = next(heading for heading, pattern in _GROUPS.items() if re.search(pattern, row[0]))
        groups[heading] += re.sub(
            rf"{_FLAG}|sinh-arcsinh|tukey-h|box-cox", r"`\g<0>`", f"| {' | '.join(row)} |\n"
        )
    return HEAD + "".join(f"| **{heading}** | | |\n{lines}" for heading, lines in groups.items() if lines)


def _any_of(options: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(options[:-1]), options[-1]]))


def _as_one(reasons: list[str]) -> str:
    """The sentences, with "It" for the opening that the later ones share with the first."""
    columns = zip(*(reason.split() for reason in reasons), strict=False)
    shared = " ".join(words[0] for words in takewhile(lambda words: len(set(words)) == 1, columns))
    return " ".join([reasons[0], *("It" * bool(shared) + each.removeprefix(shared) for each in reasons[1:])])


def page(listed: Iterable[Rule]) -> str:
    """The page's own introduction, and then the table."""
    return PAGE.read_text(encoding="utf-8").partition(HEAD)[0] + table(listed)


if __name__ == "__main__":
    PAGE.write_text(page(rules()), encoding="utf-8")
