"""The report's section on validation, and its cards of held-out scores."""

from collections.abc import Mapping
from typing import Any

from snnpl_dask.plots.calibration import draw_calibration, draw_fifths
from snnpl_dask.plots.maps import Maps
from snnpl_dask.report.layout import columns, figures, numbers
from snnpl_dask.results import markup
from snnpl_dask.results.markup import number
from snnpl_dask.units import with_unit

_SCORES = {
    "rmse": "RMSE",
    "mae": "MAE",
    "crps": "CRPS",
    "interval_score": "Interval score",
    "coverage": "Inside the 95% interval",
    "coverage_50": "Inside the 50% interval",
}
_METHODS = {
    "holdout": "by a fit to the others, after they were held out at random",
    "test": "from a separate file",
    "folds": "in folds, each by a fit to the other folds",
    "block_size": "in whole squares, each by a fit that had not seen it",
    "leave_one_out": "one by one, each from all the others",
    "matched": "from as far away as the map's targets are from the data, and weighted to stand for them",
    "gaps": "from as far away as the gaps are from the data, and weighted to stand for them",
}


def held_out_cards(validation: Mapping[str, Any] | None, unit: str | None) -> dict[str, str]:
    """The scores that head the report, by their labels."""
    if not validation:
        return {}
    scores = validation["scores"]
    return {
        "typical error (RMSE)": with_unit(number(scores["rmse"], 3), unit),
        "inside the 95% interval": f"{scores['coverage']:.1%}",
    }


def validation_section(validation: Mapping[str, Any] | None, maps: Maps) -> str:
    if validation is None:
        return ""
    scores = validation["scores"]
    baselines = [validation.get("baselines", {}).get(name, {}) for name in ("idw", "mean")]

    def cell(name: str, values: Mapping[str, float]) -> str:
        if name not in values:
            return ""
        value = values[name]
        return f"{value:.1%}" if name.startswith("coverage") else with_unit(number(value, 4), maps.unit)

    rows = [[label, *(cell(name, each) for each in (scores, *baselines))] for name, label in _SCORES.items()]
    if "log_score" in scores:
        rows.append(["Log score of the counts", number(scores["log_score"], 4), "", ""])
    table = markup.table([["score", "this map", "inverse distance", "plain mean"], *rows])
    method = validation.get("method", "holdout")
    notes = [
        f"{validation['n_test']:,} values were predicted {_METHODS[method]}.",
        "RMSE and MAE are the root mean squared and the mean absolute error. CRPS is the error of the whole "
        "predictive distribution. The interval score is the 95% interval's width, plus a penalty for misses. "
        "Lower is better for all four.",
    ]
    if thirds := validation.get("validation", {}).get("coverage_by_distance"):
        notes.append(
            f"The 95% intervals held {thirds[0]:.0%} in the third of the targets that is nearest to the data, "
            f"and {thirds[-1]:.0%} in the farthest third."
        )
    else:
        notes.append(
            "Scores hold for places as close to the data as these were. Farther away, errors are larger."
        )
    charts = draw_calibration(validation["pit"]) if sum(validation["pit"]) else []
    if "coverage_by_fifth" in scores:
        charts.insert(0, draw_fifths(scores["coverage_by_fifth"]))
    places = maps.coverage(validation.get("coverage_by_place", []))
    return (
        columns(numbers(table, "numbers scores"), markup.bullets(notes))
        + figures(charts)
        + figures(places, "maps")
    )
