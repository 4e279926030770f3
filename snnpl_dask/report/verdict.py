"""How good a map is, and whether its intervals can be believed, in plain words."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from snnpl_dask.results.fit import FittedModel
from snnpl_dask.results.markup import number

GOOD, FAIR, POOR = "good", "fair", "poor"

_ALIKE = 0.03  # a smaller share of the RMSE is no difference
_FEWEST = 30  # held-out values that can say anything of a 95% interval


@dataclass(frozen=True)
class Verdict:
    grade: str
    findings: list[tuple[str, str]]  # each a short statement, and its evidence

    @property
    def sentences(self) -> list[str]:
        return [" ".join(finding) for finding in self.findings]


def verdict(fit: FittedModel, validation: Mapping[str, Any] | None) -> Verdict:
    """From a validation or, failing that, from the fit's check of itself."""
    facts = fit.check
    if validation is not None:
        baselines = {f"{name}_rmse": each["rmse"] for name, each in validation.get("baselines", {}).items()}
        facts = {"n": validation["n_test"], **validation["scores"], **baselines}
    if not facts or facts.get("rmse") is None or "idw_rmse" not in facts:
        return Verdict(FAIR, [("This model has not been validated.", "Nothing is known of its errors.")])
    judged = [_accuracy(facts, fit.data.value_unit), _intervals(facts, fit)]
    grade = max((grade for grade, _, _ in judged), key=[GOOD, FAIR, POOR].index)
    return Verdict(grade, [(statement, evidence) for _, statement, evidence in judged])


def _accuracy(facts: Mapping[str, Any], unit: str | None) -> tuple[str, str, str]:
    def amount(value: float) -> str:
        return number(value, 3) + (f" {unit}" if unit else "")

    rmse, idw, mean = facts["rmse"], facts["idw_rmse"], facts.get("mean_rmse")
    evidence = (
        f"On {facts['n']:,} held-out values its typical error (RMSE) is {amount(rmse)}, "
        f"against {amount(idw)} for inverse distance weighting"
        + ("." if mean is None else f" and {amount(mean)} for the plain mean.")
    )
    if mean is not None and rmse > (1 - _ALIKE) * mean:
        return (
            POOR,
            "The map is no better than the plain mean, so its patterns should not be trusted.",
            evidence,
        )
    if rmse > (1 + _ALIKE) * idw:
        return POOR, "The map is less accurate than inverse distance.", evidence
    if rmse >= (1 - _ALIKE) * idw:
        return GOOD, "The map is about as accurate as inverse distance.", evidence
    return (
        GOOD,
        f"The map's errors are {min(1 - rmse / idw, 0.99):.0%} smaller than those of inverse distance.",
        evidence,
    )


def _slack(n: float, least: float, errors: float) -> float:
    """How far from 0.95 a coverage may lie: what does not matter, or what chance explains."""
    return max(least, errors * math.sqrt(0.95 * 0.05 / n))


def _intervals(facts: Mapping[str, Any], fit: FittedModel) -> tuple[str, str, str]:
    n, coverage, fifths = facts["n"], facts["coverage"], facts.get("coverage_by_fifth") or []
    evidence = f"The 95% intervals held {coverage:.1%} of those values"
    if n < _FEWEST:
        return FAIR, "Too few values were held out to judge its intervals.", f"{evidence}."
    slack = _slack(n, 0.025, 2)
    if coverage < 0.95 - slack:
        grade = POOR if coverage < 0.9 else FAIR
        return grade, "Its intervals are too narrow: the map is less certain than it says.", f"{evidence}."
    if fifths and min(fifths) < 0.95 - _slack(n / 5, 0.05, 3):
        place = {0: "where the data is smoothest", 4: "where the data is roughest"}
        where = place.get(fifths.index(min(fifths)), "in one fifth of the places")
        remedy = " Try --local variance." if fit.model.local is None else ""
        statement = "Its intervals are right on average, but not everywhere."
        return FAIR, statement, f"{evidence}, but only {min(fifths):.0%} {where}.{remedy}"
    floored = fit.model.censored
    if coverage > 0.95 + slack and not floored:  # a value at the floor is inside nearly every interval
        return FAIR, "Its intervals are wider than they need to be.", f"{evidence}."
    return GOOD, "Its intervals can be believed.", f"{evidence}."
