"""The report: one HTML file that needs no other, and runs no script."""

import base64
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from importlib import resources
from typing import Any

from snnpl_dask.data.dataset import Data
from snnpl_dask.io.storage import files
from snnpl_dask.plots.calibration import draw_calibration
from snnpl_dask.plots.drawing import Picture
from snnpl_dask.plots.fit_charts import Comparison, draw_marginal, draw_variograms
from snnpl_dask.plots.maps import draw_maps
from snnpl_dask.plots.overview import Overview
from snnpl_dask.results import markup, summary
from snnpl_dask.results.fit import FittedModel
from snnpl_dask.results.markup import number
from snnpl_dask.version import VERSION

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MEDIA = {"png": "image/png", "svg": "image/svg+xml"}
_SCORES = {
    "mae": ("MAE", "mean absolute error"),
    "rmse": ("RMSE", "root mean squared error"),
    "crps": ("CRPS", "error of the whole predictive distribution"),
    "coverage": ("Coverage", "share inside their 95% interval"),
    "interval_score": ("Interval score", "width of that interval, plus a penalty for misses"),
}


@dataclass(frozen=True, eq=False)
class Contents:
    fit: FittedModel
    data: Data
    title: str | None = None
    validation: Mapping[str, Any] | None = None  # as `snnpl validate --json` prints it
    predicted: tuple[Data, Data] | None = None  # the prediction and its variance
    warnings: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    timings: Mapping[str, float] = field(default_factory=dict)


def write_report(contents: Contents, output: files.Address) -> None:
    page = _page(contents)
    with files.atomic_write(output) as file:
        file.write(page.encode(errors="replace"))


def _page(contents: Contents) -> str:
    fit, model = contents.fit, contents.fit.model
    overview = Overview.of(contents.data)
    predicted = contents.predicted and (
        Overview.of(contents.predicted[0]),
        Overview.of(contents.predicted[1]),
    )
    residuals = overview.points.values - model.mean_at(overview.points)
    checks = [*draw_variograms(Comparison.of(contents.data, model)), draw_marginal(model.field, residuals)]
    sections = {
        "Warnings": _warnings([*fit.warnings, *contents.warnings]),
        "Estimates": _estimates(fit),
        "Maps": _figures(draw_maps(overview, model, predicted)),
        "Model and data": _figures(checks),
        "Validation": _validation(contents.validation),
        "Settings and timings": _provenance(contents),
    }
    body = "\n".join(f"<section><h2>{name}</h2>{part}</section>" for name, part in sections.items() if part)
    title = escape(contents.title or fit.data.name)
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<header><h1>{title}</h1><p>{escape(summary.title(fit))}</p>{_headlines(contents)}</header>
{body}
<footer>Written by snnpl-dask {VERSION}.</footer>
</body>
</html>
"""


def _headlines(contents: Contents) -> str:
    fit, unit = contents.fit, contents.fit.data.value_unit or ""
    facts = {
        "observations": f"{fit.n:,}",
        "practical range": f"{number(fit.practical_range, 3)} {fit.distance_unit}",
    }
    if fit.trend:
        facts["R² of the trend"] = f"{fit.trend['r_squared']:.3f}"
    if contents.validation:
        scores = contents.validation["scores"]
        facts["held-out RMSE" + (unit and f" ({unit})")] = number(scores["rmse"], 3)
        facts["inside the 95% interval"] = f"{scores['coverage']:.1%}"
    cards = "".join(
        f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>" for name, value in facts.items()
    )
    return f"<dl>{cards}</dl>"


def _warnings(warnings: Sequence[str]) -> str:
    lines = dict.fromkeys(map(files.scrub, warnings))
    return f'<div class="warnings">{markup.bullets(lines)}</div>' if lines else ""


def _estimates(fit: FittedModel) -> str:
    notes = summary.notes(fit)
    if fit.uncertainty is None and fit.estimated:
        notes.append("For standard errors, set stderr to blocks or bootstrap.")
    table = markup.table(summary.estimate_cells(fit))
    return _columns(_numbers(table), markup.bullets(notes))


def _validation(validation: Mapping[str, Any] | None) -> str:
    if validation is None:
        return ""
    scores = validation["scores"]
    cells = [[label, number(scores[name], 4), meaning] for name, (label, meaning) in _SCORES.items()]
    table = markup.table([["score", "value", "meaning"], *cells])
    notes = [
        f"{validation['n_test']:,} values were predicted from a fit to {validation['fit']['n']:,} others.",
        "Coverage should be near 0.95. For the other scores, lower is better.",
        "Scores hold for places as close to the data as these were. Across wide gaps, errors are larger.",
    ]
    return _columns(_numbers(table), markup.bullets(notes)) + _figures(draw_calibration(validation["pit"]))


def _provenance(contents: Contents) -> str:
    used = {**contents.settings, "fit": contents.fit.settings}  # with the defaults that applied
    settings = markup.table([["setting", "value"], *_flattened(used)])
    rows = [[stage, f"{seconds:,.1f}"] for stage, seconds in contents.timings.items()]
    timings = markup.table([["stage", "seconds"], *rows])
    return _columns(f'<div class="settings">{settings}</div>', _numbers(timings))


def _columns(left: str, right: str) -> str:
    return f'<div class="columns">{left}{right}</div>'


def _numbers(table: str) -> str:
    return f'<div class="numbers">{table}</div>'


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterable[list[str]]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif value is not None and value is not False:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield [f"{prefix}{name}", files.scrub(text)]


def _figures(pictures: Iterable[Picture]) -> str:
    def figure(picture: Picture) -> str:
        source = f"data:{_MEDIA[picture.kind]};base64,{base64.b64encode(picture.content).decode()}"
        title, caption = escape(picture.title), escape(picture.caption)
        image = f'<img alt="{title}" src="{source}">'
        return f"<figure><figcaption><h3>{title}</h3>{caption}</figcaption>{image}</figure>"

    return '<div class="figures">' + "\n".join(map(figure, pictures)) + "</div>"
