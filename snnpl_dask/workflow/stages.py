"""The stages of one analysis: what each depends on, and what it writes."""

import json
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

from snnpl_dask.analysis.fitting import fit_data
from snnpl_dask.analysis.options.predict import PredictOptions
from snnpl_dask.analysis.options.validate import ValidateOptions
from snnpl_dask.analysis.predicting import check_covariates, predict_data
from snnpl_dask.analysis.preparation import prepare
from snnpl_dask.analysis.reading import as_data
from snnpl_dask.analysis.reopening import as_table, coordinate_columns
from snnpl_dask.analysis.validating import validate_data
from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError, announce
from snnpl_dask.io.loading.covariates import covariate_rasters
from snnpl_dask.io.loading.ingest import write_store
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files, journal
from snnpl_dask.io.storage.formats import identify
from snnpl_dask.results.fit import FittedModel, load
from snnpl_dask.workflow import trend_file
from snnpl_dask.workflow.analyses import Analysis
from snnpl_dask.workflow.ledger import Ledger, fingerprints, write_json
from snnpl_dask.workflow.paths import STORE
from snnpl_dask.workflow.plan import Plan, raster_files, target_files
from snnpl_dask.workflow.record import scrubbed

_TREND_SETTINGS = ("trend_size", "seed", "distance", "anisotropic")
_FORM_SETTINGS = (*_TREND_SETTINGS, "trend", "covariance", "marginal")
_FIT_FACTS = "n converged params coefficients stderr distance_unit practical_range loglik warnings"


class Stages:
    """A stage reads what earlier ones wrote, so it makes no difference whether they ran or were skipped."""

    def __init__(self, plan: Plan, analysis: Analysis, ledger: Ledger, entry: dict[str, Any]) -> None:
        self._plan, self._analysis, self._ledger, self._entry = plan, analysis, ledger, entry
        self._source, self._read = analysis.at(STORE), ReadOptions()
        self._announced: set[str] = set()

    def run(self) -> None:
        plan, ledger = self._plan, self._ledger
        data, settings = self._ingest(), plan.fit.as_json()
        if plan.fit.trend == "spline":
            depends = [data, {name: settings[name] for name in _TREND_SETTINGS}]
            ledger.run("trend", depends, "trend.json", self._trend)
        stamps = [ledger.run("fit", [data, settings], "model.json", self._fit)]
        self._entry.update(ledger.facts("fit"))
        if plan.validate is not None:
            depends = [data, settings, asdict(plan.validate), fingerprints([plan.validate.test])]
            stamps.append(
                ledger.run("validate", depends, "validation.json", partial(self._validate, plan.validate))
            )
            self._add(ledger.facts("validate"))
        if plan.predict is not None:
            # The estimates, not the file: asking for standard errors changes no prediction.
            model = [
                self._entry["params"],
                self._entry["coefficients"],
                [settings[name] for name in _FORM_SETTINGS],
            ]
            depends = [data, model, asdict(plan.predict), fingerprints(target_files(plan.predict))]
            stamps.append(
                ledger.run("predict", depends, str(plan.predict.output), partial(self._predict, plan.predict))
            )
            self._add(ledger.facts("predict"))
        if plan.report is not None:
            ledger.run("report", [stamps, self._settings], "report.html", self._report)

    def _ingest(self) -> list[Any]:
        """Gives all that the observations depend on. An input that is a store is read where it is."""
        inputs, read = self._analysis.inputs, self._analysis.read
        self._entry["inputs"] = stamps = fingerprints([*inputs, *raster_files(read.layers)])
        if len(inputs) == 1 and identify(inputs[0]).kind == "store":
            self._source, self._read = inputs[0], read
            rasters = [files.split_layer(address)[0] for address in covariate_rasters(self._data).values()]
            return [stamps, read.given(), fingerprints(rasters)]
        store = self._ledger.run("ingest", [list(stamps.items()), scrubbed(read.given())], STORE, self._store)
        return [self._source, store, fingerprints(raster_files(read.layers))]

    def _store(self, output: str) -> None:
        self._announce(write_store(self._analysis.inputs, output, self._analysis.read)["warnings"])

    def _trend(self, output: str) -> None:
        trend_file.save(prepare(self._data, self._plan.fit), output)

    def _fit(self, output: str) -> dict[str, Any]:
        options, trend = self._plan.fit, self._analysis.at("trend.json")
        with journal.keeping(output):
            prepared = trend_file.load(trend, self._data, options) if options.trend == "spline" else None
            fit = fit_data(self._data, options, prepared)
            fit.save(output)
        self._announce(fit.warnings)
        return {name: getattr(fit, name) for name in _FIT_FACTS.split()}

    def _validate(self, options: ValidateOptions, output: str) -> dict[str, Any]:
        settings = replace(self._plan.fit, stderr="none", simulator=None, hold_thinning=False)
        with journal.keeping(output):
            result = validate_data(self._data, settings, options, fit=self._model)
            write_json(output, result.to_dict())
        warnings = [each for each in result.warnings if each not in self._entry["warnings"]]
        warnings = [f"In validation: {each}" for each in warnings]
        self._announce(warnings)
        return {
            "n_test": result.n_test,
            "scores": result.scores,
            "converged": result.fit.converged,
            "warnings": warnings,
        }

    def _predict(self, options: PredictOptions, output: str) -> dict[str, Any]:
        warnings = predict_data(self._model, self._data, replace(options, output=output))["warnings"]
        self._announce(warnings)
        return {"warnings": warnings}

    def _report(self, output: str) -> None:
        from snnpl_dask.report.page import Contents, write_report

        plan, validation, predicted = self._plan, None, None
        warnings = list(self._entry["warnings"])
        if plan.validate is not None:
            validation = json.loads(files.read_bytes(self._analysis.at("validation.json")))
        if plan.predict is not None:
            try:
                address = self._analysis.at(str(plan.predict.output))
                predicted = _predicted(address, plan.predict, self._analysis.read)
            except InputError as error:
                warnings.append(f"The prediction is not mapped here. {error}")
        title = plan.report.title if plan.report else None
        if self._analysis.folder != plan.output:
            title = f"{title}: {self._analysis.name}" if title else self._analysis.name
        timings = {name: stage["seconds"] for name, stage in self._ledger.stages.items() if name != "report"}
        contents = Contents(
            self._model, self._data, title, validation, predicted, warnings, self._settings, timings
        )
        write_report(contents, output)

    @cached_property
    def _data(self) -> Data:
        data = as_data(self._source, self._read)
        if self._plan.predict is not None:  # now, and not after the fit and the validation
            check_covariates(data, self._plan.predict)
        return data

    @cached_property
    def _model(self) -> FittedModel:
        """With the input as its origin, not the store: test data and targets are read as the input was."""
        fit = load(self._analysis.at("model.json"))
        origin = {"input": self._analysis.inputs[0], "options": self._analysis.read.given()}
        return replace(fit, data=replace(fit.data, origin=origin))

    @property
    def _settings(self) -> dict[str, Any]:
        """Those that bear on this analysis's results."""
        stages = {name: self._plan.settings.get(name) for name in ("fit", "validate", "predict", "report")}
        inputs = self._analysis.inputs
        own = {"input": inputs[0] if len(inputs) == 1 else inputs, "open": self._analysis.read.given()}
        return scrubbed(own | stages)

    def _add(self, facts: dict[str, Any]) -> None:
        entry = self._entry
        converged = entry["converged"] and facts.get("converged", True)
        entry.update(facts, converged=converged, warnings=[*entry["warnings"], *facts["warnings"]])

    def _announce(self, warnings: Iterable[str]) -> None:
        new = [each for each in warnings if each not in self._announced]
        self._announced.update(new)
        announce(files.scrub(f"{self._analysis.name}: {each}") for each in new)


def _predicted(address: str, options: PredictOptions, read: ReadOptions) -> tuple[Data, Data]:
    """The prediction and its variance, opened from the predict stage's output."""
    kind = identify(address).kind
    if kind == "raster":
        layers = [ReadOptions(band=band) for band in (1, 2)]
    elif kind in ("zarr", "netcdf"):
        layers = [ReadOptions(variable=name) for name in options.names[:2]]
    else:
        columns = {"x": options.x, "y": options.y}
        if not (options.x or options.y):
            columns |= coordinate_columns(as_table(address), read.given())
        layers = [ReadOptions(columns["x"], columns["y"], name, options.crs) for name in options.names[:2]]
    return as_data(address, layers[0]), as_data(address, layers[1])
