"""The stages of one analysis: what each depends on, and what it writes."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files, journal
from snnpl_dask.jobs import parameter_map
from snnpl_dask.jobs.predicting import predict_data
from snnpl_dask.jobs.validating import validate_data
from snnpl_dask.kriging.predictor import KrigingWarning
from snnpl_dask.modelling.checked_fit import fit_data
from snnpl_dask.modelling.problem_setup import prepare
from snnpl_dask.options import declarations
from snnpl_dask.results.fitted_model import FittedModel, load
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.settings.targets import FillOptions
from snnpl_dask.settings.validating import ValidateOptions
from snnpl_dask.targets.sample import TargetSample
from snnpl_dask.wording import not_among
from snnpl_dask.workflow import trend_file
from snnpl_dask.workflow.ledger import write_json
from snnpl_dask.workflow.pipeline_file import ReportOptions, target_files

MODEL, VALIDATION, REPORT, ZONES = "model.json", "validation.json", "report.html", "zones.csv"

_TREND_SETTINGS = ("trend_size", "seed", "distance", "anisotropic", "local")
_FIT_FACTS = "n converged params coefficients stderr distance_unit practical_range loglik"


@dataclass(frozen=True, eq=False)
class Work:
    """The options of each stage. None leaves a stage out."""

    fit: FitOptions
    validate: ValidateOptions | None
    predict: PredictOptions | None
    report: ReportOptions | None
    zones: PredictOptions | None = None  # means to write beside a map


class Keeper(Protocol):
    """Runs a stage, or skips one that is up to date."""

    stages: dict[str, dict[str, Any]]

    def run(self, stage: str, depends: Any, output: str, work: Callable[[str], Any]) -> str: ...

    def facts(self, stage: str) -> Any: ...


class Stages(ABC):
    """Runs the stages of one analysis in order.

    A stage reads what earlier ones wrote, so it makes no difference whether they ran or were skipped.
    """

    def __init__(self, work: Work, ledger: Keeper, entry: dict[str, Any], read: ReadOptions) -> None:
        self.work, self.ledger, self.entry, self.read = work, ledger, entry, read
        self.settings: dict[str, Any] = {}  # those that bear on the results, for the report
        self._told: set[str] = set()
        self._fitted: FittedModel | None = None  # in this run, with the evidence that its file lacks

    @abstractmethod
    def at(self, name: str) -> str:
        """The address of an output."""

    @abstractmethod
    def observe(self) -> list[Any]:
        """Make the observations ready to open, and give all that they depend on."""

    @abstractmethod
    def open(self) -> Data: ...

    @abstractmethod
    def stamps(self, addresses: Iterable[Any]) -> dict[str, str]:
        """A stamp for each of these files, which changes when the file does."""

    @abstractmethod
    def tell(self, warnings: Iterable[str]) -> None: ...

    @cached_property
    def data(self) -> Data:
        return self.open()

    @cached_property
    def model(self) -> FittedModel:
        return load(self.at(MODEL))

    @cached_property
    def targets(self) -> TargetSample | None:
        """A sample of the places to predict, which the model is chosen and validated for."""
        predict = self.work.predict
        if predict is None:
            return None
        if not predict.ways:  # the cells of a raster of zones
            return None
        wanted = replace(predict, **{"zones": None, "realizations": None, "output": None})  # type: ignore[arg-type]
        return TargetSample.of(self.data, wanted, self.work.fit.seed, self.read)

    def run(self) -> None:
        work, ledger = self.work, self.ledger
        data, settings = self.observe(), work.fit.as_json()
        if self._keeps_trend:
            # A transform comes before the trend, and many settings bear on it.
            plain = work.fit.marginal == "gaussian"
            depends = [data, {name: settings[name] for name in _TREND_SETTINGS} if plain else settings]
            ledger.run("trend", depends, "trend.json", self._trend)
        places = work.predict and [_places(work.predict), self.stamps(target_files(work.predict))]
        neighbors = work.predict and work.predict.krige_neighbors
        stamps = [ledger.run("fit", [data, settings, *[places, neighbors] * work.fit.auto], MODEL, self._fit)]
        self.entry.update(ledger.facts("fit"))
        # The model, not its file: asking for standard errors changes no prediction.
        saved = json.loads(files.read_bytes(self.at(MODEL)))
        model = [saved["model"], saved["params"], saved["coefficients"], settings["seed"]]
        if work.fit.parameter_map is not None:
            ledger.run("parameters", [data, model], str(work.fit.parameter_map), self._parameters)
        if work.validate is not None:
            targets: list[Any] = [places, *[neighbors] * work.validate.matched]
            depends = [data, settings, vars(work.validate), self.stamps(work.validate.inputs), targets]
            stamps.append(ledger.run("validate", depends, VALIDATION, partial(self._validate, work.validate)))
            self._add(ledger.facts("validate"))
        if work.predict is not None:
            depends = [data, model, vars(work.predict), self.stamps(target_files(work.predict))]
            stamps.append(
                ledger.run("predict", depends, str(work.predict.output), partial(self._predict, work.predict))
            )
            self._add({"warnings": ledger.facts("predict")["warnings"]})
        if work.zones is not None:
            depends = [data, model, vars(work.zones), self.stamps(target_files(work.zones))]
            stamps.append(ledger.run("zones", depends, ZONES, partial(self._predict, work.zones)))
            self._add({"warnings": ledger.facts("zones")["warnings"]})
        if work.report is not None:
            ledger.run("report", [stamps, self.settings], REPORT, partial(self._report, work.report))

    @property
    def _keeps_trend(self) -> bool:
        return self.work.fit.trend == "spline" and not self.work.fit.auto

    def _trend(self, output: str) -> None:
        trend_file.save(prepare(self.data, self.work.fit), output)

    def _fit(self, output: str) -> dict[str, Any]:
        options = self.work.fit
        with journal.keeping(output):
            prepared = (
                trend_file.load(self.at("trend.json"), self.data, options) if self._keeps_trend else None
            )
            fit = self._fitted = fit_data(
                self.data, options, prepared, self.targets if options.auto else None
            )
            fit.save(output)
        warnings = self.fit_warnings(fit)
        self._announce(warnings)
        return {name: getattr(fit, name) for name in _FIT_FACTS.split()} | {"warnings": warnings}

    def fit_warnings(self, fit: FittedModel) -> list[str]:
        """The warnings to show once the model is fitted."""
        return fit.warnings

    def _parameters(self, output: str) -> None:
        parameter_map.write(self.model, self.data, output)

    def refit_options(self, validation: ValidateOptions) -> FitOptions:
        """The options of a validation's fit to the values that are not held out."""
        return self.work.fit

    def _validate(self, options: ValidateOptions, output: str) -> dict[str, Any]:
        settings = replace(self.refit_options(options), stderr="none", simulator=None, hold_thinning=False)
        if options.output is not None:
            options = replace(options, output=self.at(str(options.output)))
        with journal.keeping(output):
            # Scores of a chosen model allow for the choice, which is made again if an earlier run made it.
            again = self.work.fit.auto and (options.matched or options.gaps)
            fit = self._fitted if again else self.model
            result = validate_data(self.data, settings, options, self.read, fit, self.targets)
            more = {"method": options.design, "coverage_by_place": result.coverage_by_place}
            write_json(output, result.to_dict() | more)
        # A fit to part of the data repeats the model's warnings with other numbers.
        known = [*self.model.warnings, *(result.fit.warnings if result.fit.converged else [])]
        if self.work.predict is not None:
            known += [each for each in result.warnings if isinstance(each, KrigingWarning)]
        warnings = [f"In validation: {each}" for each in not_among(result.warnings, known)]
        self._announce(warnings)
        return {
            "n_test": result.n_test,
            "scores": result.scores,
            "baselines": result.baselines,
            "validation": result.validation,
            "converged": result.fit.converged,
            "warnings": warnings,
        }

    def _predict(self, options: PredictOptions, output: str) -> dict[str, Any]:
        facts = predict_data(self.model, self.data, replace(options, output=output))
        self._announce(facts["warnings"])
        counts = {name: facts[name] for name in ("n", "predicted")}
        impossible = facts.get("impossible", 0) / max(facts["predicted"], 1)
        return {"warnings": facts["warnings"], "counts": counts, "impossible": impossible}

    @property
    def scored(self) -> dict[str, Any] | None:
        """The validation, with the share of the map's predictions that are impossible."""
        if self.work.validate is None:
            return None
        impossible = self.work.predict and self.ledger.facts("predict").get("impossible")
        return json.loads(files.read_bytes(self.at(VALIDATION))) | {"impossible": impossible or 0.0}

    def _report(self, options: ReportOptions, output: str) -> None:
        from snnpl_dask.report.page import Contents, write_report
        from snnpl_dask.report.predicted import open_predicted
        from snnpl_dask.report.zones import ZoneMeans

        work, validation, predicted = self.work, self.scored, {}
        warnings = list(self.entry["warnings"])
        if work.predict is not None and work.predict.zones is None:
            try:
                address, clock = self.at(str(work.predict.output)), self.model.model.clock
                predicted = open_predicted(address, work.predict, self.read, clock)
            except InputError as error:
                warnings.append(f"The prediction is not mapped here. {error}")
        timings = {name: stage["seconds"] for name, stage in self.ledger.stages.items() if name != "report"}
        contents = Contents(
            self.model, self.data, options.title, validation, predicted, warnings, self.settings, timings
        )
        if work.zones is not None:
            contents = replace(
                contents, zones=ZoneMeans.read(self.at(ZONES), self.model.model.clock is not None)
            )
        write_report(contents, output)

    def _add(self, facts: dict[str, Any]) -> None:
        entry = self.entry
        converged = entry["converged"] and facts.get("converged", True)
        entry.update(facts, converged=converged, warnings=[*entry["warnings"], *facts["warnings"]])

    def _announce(self, warnings: Iterable[str]) -> None:
        new = not_among(warnings, self._told)
        self._told.update(new)
        self.tell(new)


def _places(options: PredictOptions) -> dict[str, Any]:
    """The options that say where the targets are."""
    names = sorted(declarations(FillOptions).keys() - {"output", "tile_size"})
    return {name: getattr(options, name) for name in names}
