"""The report: one HTML file that needs no other, and runs no script."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from importlib import resources
from typing import Any

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.errors import EstimateWarning
from snnpl_dask.io.source.crs import reprojector
from snnpl_dask.io.source.dates import text_of
from snnpl_dask.io.storage import files
from snnpl_dask.kriging.parameters import local_parameters
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.modelling.outliers import as_mapped, with_spikes
from snnpl_dask.plots.fit_charts import Comparison, draw_marginal, draw_variograms
from snnpl_dask.plots.maps import Maps, residuals_of
from snnpl_dask.plots.overview import Overview
from snnpl_dask.plots.style import Picture
from snnpl_dask.report.layout import columns, figures, numbers
from snnpl_dask.report.step import sample_of_all_steps, telling_time
from snnpl_dask.report.validation import held_out_cards, validation_section
from snnpl_dask.report.verdict import verdict
from snnpl_dask.report.zones import ZoneMeans
from snnpl_dask.results import markup, summary
from snnpl_dask.results.fitted_model import FittedModel, map_warnings_of
from snnpl_dask.results.markup import number
from snnpl_dask.units import with_unit
from snnpl_dask.version import VERSION
from snnpl_dask.wording import not_among, opt

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LOCAL_SIDE = 200  # pixels


@dataclass(frozen=True, eq=False)
class Contents:
    fit: FittedModel
    data: Data
    title: str | None = None
    validation: Mapping[str, Any] | None = None  # as `snnpl validate --json` prints it
    predicted: Mapping[str, Data] = field(default_factory=dict)  # the prediction's results, by name
    warnings: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    timings: Mapping[str, float] = field(default_factory=dict)
    zones: ZoneMeans | None = None


def write_report(contents: Contents, output: files.Address) -> None:
    page = _page(replace(contents, data=as_mapped(contents.fit, contents.data)))
    with files.atomic_write(output) as file:
        file.write(page.encode(errors="replace"))


def _page(contents: Contents) -> str:
    fit, model = contents.fit, contents.fit.model
    sample = time = None
    if contents.data.source.clock is not None:
        sample = sample_of_all_steps(contents.data)
        times = contents.predicted.get("prediction", contents.data).slices.keys
        time = telling_time(contents.data, sample, times)
    overview = Overview.of(contents.data, time=time)
    predicted = {name: Overview.of(data, time=time) for name, data in contents.predicted.items()}
    suspects = [(each["x"], each["y"]) for each in fit.suspects]
    maps = Maps(overview, model, fit.data.name, fit.data.value_unit, predicted, suspects)
    moved = reprojector(overview.crs, predicted["prediction"].crs if predicted else None)
    sections = {
        "Warnings": _warnings([*map_warnings_of(fit), *not_among(contents.warnings, fit.warnings)]),
        "Maps": _steps_shown(maps)
        + figures([*maps.results(moved), *maps.observations(), *_secondary(contents, maps)], "maps"),
        "Zones": contents.zones and contents.zones.section(fit.data.value_unit),
        "Validation": validation_section(contents.validation, maps),
        "Estimates": _estimates(fit),
        "Covariates": _importance(fit),
        "Local parameters": figures(_local_parameters(contents, maps, time), "maps"),
        "Model and data": figures(_checks(contents, overview.points if sample is None else sample)),
        "Settings and timings": _provenance(contents),
    }
    body = "\n".join(f"<section><h2>{name}</h2>{part}</section>" for name, part in sections.items() if part)
    title = escape(contents.title or fit.data.name)
    subtitle = escape(summary.title(fit)).removeprefix(f"{title}: ")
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
<header><h1>{title}</h1><p>{subtitle}</p>{_verdict(contents)}{_headlines(contents)}</header>
{body}
<footer>Written by snnpl-dask {VERSION}.</footer>
</body>
</html>
"""


def _steps_shown(maps: Maps) -> str:
    if (clock := maps.model.clock) is None:
        return ""
    data, *others = (
        text_of(float(each.points.keys[0]), clock) for each in (maps.data, *maps.predicted.values())
    )
    text = f"The maps show one step: {clock.name} {data}."
    if others and others[0] != data:
        text = f"The prediction is shown for {clock.name} {others[0]}, and the data for {data}."
    return f"<p>{escape(text)}</p>"


def _secondary(contents: Contents, maps: Maps) -> list[Picture]:
    second = contents.data.source.secondary
    if second is None:
        return []
    return [maps.secondary(Overview.of(second), second.source.name, second.source.value_unit)]


def _verdict(contents: Contents) -> str:
    judged = verdict(contents.fit, contents.validation)
    lines = (
        f"<p><strong>{escape(claim)}</strong> {escape(evidence)}</p>" for claim, evidence in judged.findings
    )
    return f'<div class="verdict {judged.grade}">{"".join(lines)}</div>'


def _checks(contents: Contents, sample: Points) -> list[Picture]:
    """Charts of the model over the data. Censored values are only bounds, so they get none."""
    model, unit = contents.fit.model, contents.fit.data.value_unit
    if not model.exact:
        return []
    marginal = draw_marginal(model.field, residuals_of(model, sample), unit, model.transform is not None)
    if not summary.range_is_measured(contents.fit):
        excuse = "The correlation reaches across the data, so the two may differ in centre and width."
        marginal = replace(marginal, caption=f"{marginal.caption} {excuse}")
    return [*draw_variograms(Comparison.of(contents.data, model), unit), marginal]


def _local_parameters(contents: Contents, maps: Maps, time: float | None) -> list[Picture]:
    fit, at = contents.fit, maps.data
    if fit.model.local is None:
        return []
    if len(at.points) > _LOCAL_SIDE**2:
        at = Overview.of(contents.data, _LOCAL_SIDE, time)
    predictor = Predictor.of(with_spikes(fit, contents.data), contents.data, 1, fit.settings.get("seed", 0))
    return maps.parameters(at, local_parameters(predictor, at.points))


def _headlines(contents: Contents) -> str:
    fit = contents.fit
    facts = {"observations": f"{fit.n:,}"}
    if summary.range_is_measured(fit):
        facts["practical range"] = with_unit(number(fit.practical_range, 3), fit.distance_unit)
    if fit.model.clock is not None:
        facts["steps"] = f"{len(contents.data.slices.steps):,}"
    if "correlation" in fit.params:
        facts["correlation of the two variables"] = f"{fit.params['correlation']:.2f}"
    if fit.trend:
        facts["R² of the trend"] = f"{fit.trend['r_squared']:.3f}"
    facts |= held_out_cards(contents.validation, fit.data.value_unit)
    cards = "".join(
        f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>" for name, value in facts.items()
    )
    return f"<dl>{cards}</dl>"


def _warnings(warnings: Sequence[str]) -> str:
    lines = dict.fromkeys(map(files.scrub, warnings))
    return f'<div class="warnings">{markup.bullets(lines)}</div>' if lines else ""


def _estimates(fit: FittedModel) -> str:
    notes = [*(each for each in fit.warnings if isinstance(each, EstimateWarning)), *summary.notes(fit)]
    if fit.estimated and fit.uncertainty is None and fit.settings["stderr"] == "none" and fit.model.exact:
        notes.append(f"For standard errors, add {opt('stderr', 'blocks')} or {opt('stderr', 'bootstrap')}.")
    table = markup.table(summary.estimate_cells(fit))
    return columns(numbers(table), markup.bullets(notes))


def _importance(fit: FittedModel) -> str:
    if not any(fit.importance.values()):
        return "<p>The covariates add nothing to what the places alone predict.</p>" * bool(fit.importance)
    rows = [[name, f"{share:.1%}"] for name, share in summary.ranked_covariates(fit)]
    meaning = [
        "A covariate's importance is its share of the change in the trend when each is shuffled in turn.",
        "Covariates that resemble one another share their importance, and none of it shows a cause.",
    ]
    return columns(numbers(markup.table([["covariate", "importance"], *rows])), markup.bullets(meaning))


def _provenance(contents: Contents) -> str:
    used = {**contents.settings, "fit": contents.fit.settings}  # with the defaults that applied
    settings = markup.table([["setting", "value"], *_flattened(used)])
    rows = [[stage, f"{seconds:,.1f}"] for stage, seconds in contents.timings.items()]
    timings = markup.table([["stage", "seconds"], *rows])
    return columns(f'<div class="settings">{settings}</div>', numbers(timings))


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterable[list[str]]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif value is not None and value is not False:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield [f"{prefix}{name}", files.scrub(text)]
