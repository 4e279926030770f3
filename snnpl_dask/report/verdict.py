"""How good a map is, whether its intervals can be believed, and what could not be checked, in plain words."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.results.markup import number
from snnpl_dask.units import with_unit
from snnpl_dask.wording import opt

GOOD, FAIR, POOR = "good", "fair", "poor"

_ALIKE = 0.03  # a smaller share of the RMSE is no difference
_DIFFERENT = 1.25  # times the error beside the data
_FEWEST = 30  # independent values that can say anything of a 95% interval
_SOME, _MUCH, _MOST = 0.02, 0.1, 0.5  # shares of the map that are worth a word, and that lower the grade
_FARTHER = 1.5  # than the held-out values, where the targets' errors are clearly larger


class Finding(NamedTuple):
    grade: str
    statement: str
    evidence: str


@dataclass(frozen=True)
class Verdict:
    grade: str
    findings: list[tuple[str, str]]  # each a short statement, and its evidence

    @property
    def sentences(self) -> list[str]:
        return [" ".join(finding) for finding in self.findings]


def verdict(fit: FittedModel, validation: Mapping[str, Any] | None) -> Verdict:
    """Judge a map by its validation or, failing that, by the fit's check of itself."""
    facts = fit.check
    if validation is not None:
        baselines = {f"{name}_rmse": each["rmse"] for name, each in validation.get("baselines", {}).items()}
        facts = {
            "n": validation["n_test"],
            **validation["scores"],
            **baselines,
            **validation.get("validation", {}),
        }
    if not facts or facts.get("rmse") is None or "idw_rmse" not in facts:
        return Verdict(FAIR, [("This model has not been validated.", "Nothing is known of its errors.")])
    found = [
        _accuracy(facts, fit.data.value_unit),
        _intervals(facts, fit),
        *_unchecked(facts, fit),
        *_suspects(fit),
        *_impossible((validation or {}).get("impossible", 0.0), fit),
    ]
    if validation is None:
        evidence = "Farther from it, errors are larger. Add a matched validation to measure them."
        found.append(Finding(FAIR, "It was checked only beside the data.", evidence))
    grade = max((each.grade for each in found), key=[GOOD, FAIR, POOR].index)
    return Verdict(grade, [(each.statement, each.evidence) for each in found])


def _accuracy(facts: Mapping[str, Any], unit: str | None) -> Finding:
    def amount(value: float, digits: int = 3) -> str:
        return with_unit(number(value, digits), unit)

    rmse, idw, mean = facts["rmse"], facts["idw_rmse"], facts.get("mean_rmse")
    rivals = f"{amount(idw)} for inverse distance weighting"
    rivals += "" if mean is None else f" and {amount(mean)} for the plain mean"
    evidence = (
        f"On {facts['n']:,} held-out values its typical error (RMSE) is {amount(rmse)}, against {rivals}."
    )
    if "rmse_interval" in facts:
        low, high = facts["rmse_interval"]
        evidence = (
            f"Its typical error (RMSE) is about {amount(rmse)}, and probably {number(low, 2)} to {amount(high, 2)}, "
            f"against {rivals}. That is from {facts['n']:,} values, held out as far from the data as its targets are."
        )
        if rmse > _DIFFERENT * facts["rmse_beside"]:
            evidence += f" Beside the data the error is only {amount(facts['rmse_beside'])}."
    if mean is not None and rmse > (1 - _ALIKE) * mean:
        statement = "The map is no better than the plain mean, so its patterns should not be trusted."
        return Finding(POOR, statement, evidence)
    # With few independent values, a few percent either way is chance.
    alike = max(_ALIKE, 0.5 / math.sqrt(facts.get("independent", math.inf) or 1))
    if rmse > (1 + alike) * idw:
        return Finding(POOR, "The map is less accurate than inverse distance.", evidence)
    if rmse >= (1 - alike) * idw:
        return Finding(GOOD, "The map is about as accurate as inverse distance.", evidence)
    gain = min(1 - rmse / idw, 0.99)
    return Finding(GOOD, f"The map's errors are {gain:.0%} smaller than those of inverse distance.", evidence)


def _slack(n: float, least: float, errors: float) -> float:
    """How far from 0.95 a coverage may lie: the larger of `least` and some standard errors of chance."""
    return max(least, errors * math.sqrt(0.95 * 0.05 / n))


def _intervals(facts: Mapping[str, Any], fit: FittedModel) -> Finding:
    n, coverage = max(facts.get("independent", facts["n"]), 1), facts["coverage"]
    evidence = f"The 95% intervals held {coverage:.1%} of those values"
    slack = _slack(n, 0.025, 2)
    if coverage < 0.95 - slack:
        statement = "Its intervals are too narrow: the map is less certain than it says."
        return Finding(POOR if coverage < 0.9 else FAIR, statement, f"{evidence}.")
    if n < _FEWEST:
        worth = f", but values that lie together err together, so they count for only {n}" * (n < facts["n"])
        return Finding(FAIR, "Too few values were held out to judge its intervals.", f"{evidence}{worth}.")
    remedy = f" Try {opt('local', 'variance')}." if fit.model.local is None and not fit.candidates else ""
    remedy *= not fit.model.field.family.propagated
    for shares, first, last, advice in (
        (facts.get("coverage_by_distance"), "nearest to the data", "farthest from the data", ""),
        (facts.get("coverage_by_fifth"), "where the data is smoothest", "where the data is roughest", remedy),
    ):
        if shares and min(shares) < 0.95 - _slack(n / len(shares), 0.05, 3):
            where = {0: first, len(shares) - 1: last}.get(shares.index(min(shares)), "in some places")
            statement = "Its intervals are right on average, but not everywhere."
            return Finding(FAIR, statement, f"{evidence}, but only {min(shares):.0%} {where}.{advice}")
    floored = not fit.model.exact  # a value at the floor is inside nearly every interval
    if coverage > 0.95 + slack and not floored:
        return Finding(FAIR, "Its intervals are wider than they need to be.", f"{evidence}.")
    return Finding(GOOD, "Its intervals can be believed.", f"{evidence}.")


def _unchecked(facts: Mapping[str, Any], fit: FittedModel) -> Iterator[Finding]:
    if facts.get("farther", 0.0) > _FARTHER:
        evidence = (
            f"Its targets are typically {facts['farther']:.1f} times as far from the data as the held-out "
            f"values were, so its errors are larger. Use {opt('matched', True)} to measure them."
        )
        yield Finding(FAIR, "Those scores are not of this map.", evidence)
    if (share := facts.get("unchecked", 0.0)) >= _SOME:
        in_time = ", in space or in time" * (fit.model.clock is not None)
        causes = {
            "far": f"are farther from the data than any held-out value was{in_time} ({opt('max_distance')} or "
            f"{opt('mask')} leaves distant ones out)",
            "covariates": f"have {_names(facts['outside'])} outside the range of the data",
            "finer": "lie within the raster's own cells, whose finer detail no held-out cell can test",
        }
        parts = [f"{each:.0%} {causes[name]}" for name, each in facts["causes"].items() if each >= 0.005]
        evidence = f"Of its targets, {'; '.join(parts)}. There the predictions and intervals rest on the model alone."
        # A finer grid is what the user asked for, and its errors are no larger than those between cells.
        doubtful = share - facts["causes"].get("finer", 0.0)
        grade = POOR if doubtful > _MOST else FAIR if share > _MUCH else GOOD
        yield Finding(grade, f"{share:.0%} of the map could not be checked.", evidence)
    if facts.get("unlike") or facts.get("unlike_mask"):
        what = _names(facts["unlike"]) if facts.get("unlike") else "the values of the mask's raster"
        remedy = f" If those bear on the values, give it as {opt('covariate')} too." * (
            not facts.get("unlike")
        )
        evidence = f"They differ in {what}, so the errors may be larger than any hold-out shows.{remedy}"
        yield Finding(FAIR, "The targets are unlike the observations.", evidence)


def _names(covariates: list[str]) -> str:
    shown = ", ".join(map(repr, covariates[:3])) + " and others" * (len(covariates) > 3)
    return f"the covariate{'s' * (len(covariates) != 1)} {shown}".strip()


def _suspects(fit: FittedModel) -> Iterator[Finding]:
    if kept := [each for each in fit.suspects if not each["dropped"]]:
        first = kept[0]
        where = f"in row {first['row']}" if "row" in first else f"at {first['x']:.8g}, {first['y']:.8g}"
        statement = "One value is a suspect." if len(kept) == 1 else f"{len(kept):,} values are suspects."
        evidence = (
            f"{'It' if len(kept) == 1 else 'The first'} is {first['value']:.6g} {where}, "
            f"where about {first['expected']:.4g} was expected. If a suspect is an error, "
            f"the map is wrong around it: correct it, or give {opt('outliers', 'drop')}."
        )
        yield Finding(FAIR, statement, evidence)


def _impossible(share: float, fit: FittedModel) -> Iterator[Finding]:
    if share:
        amount = f"{share:.0%}" if share >= 0.01 else "Under 1%"
        remedy = (
            f" If they cannot be negative, try {opt('marginal', 'censored')} or {opt('marginal', 'log')}."
        )
        evidence = (
            f"{amount} of them are negative, or above 1 or 100%, although no observation is."
            + remedy * (fit.model.transform is None and fit.data.secondary is None)
        )
        yield Finding(
            POOR if share > _MUCH else FAIR, "Some predictions look impossible for this data.", evidence
        )
