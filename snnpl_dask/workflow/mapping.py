"""From an input to a map, a model and a report: the stages of a pipeline, with no folder of their own."""

import os
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError, announce, log
from snnpl_dask.io.loading.covariates import covariate_rasters
from snnpl_dask.io.loading.inputs import is_address
from snnpl_dask.io.loading.opening import as_data
from snnpl_dask.io.loading.zones import read_zones
from snnpl_dask.io.output.results import output_format
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.publishing import together
from snnpl_dask.jobs import parameter_map
from snnpl_dask.jobs.predicting import check_targets, predict_data
from snnpl_dask.jobs.validating import validate_data
from snnpl_dask.kriging.patch_kriger import patches_pay
from snnpl_dask.modelling.checked_fit import fit_data, for_data
from snnpl_dask.options import split_options
from snnpl_dask.report.verdict import verdict
from snnpl_dask.results.fitted_model import FittedModel, map_warnings_of
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.settings import jobs
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.mapping import MapOptions
from snnpl_dask.settings.plan import accepted
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.settings.refusals import Facts
from snnpl_dask.settings.validating import ValidateOptions
from snnpl_dask.targets.defaults import prediction_for
from snnpl_dask.targets.sample import TargetSample
from snnpl_dask.wording import opt
from snnpl_dask.workflow.pipeline_file import ReportOptions
from snnpl_dask.workflow.stages import MODEL, REPORT, VALIDATION, ZONES, Stages, Work


def _split(options: dict[str, Any]) -> Any:
    if options.get("auto") is None:
        options = options | {"auto": True}
    wanted, checks, settings, read, cluster = split_options(options, *jobs.MAP)
    read = settings.reading(read)
    accepted(settings, Facts())
    return wanted, checks, settings, read, cluster


def _prediction(data: Data, wanted: MapOptions, read: ReadOptions) -> tuple[PredictOptions, list[str]]:
    """The checked options of the map's prediction, and any warning about its targets."""
    prediction, warnings = prediction_for(data, wanted, read.tile_size)
    cells = check_targets(data, prediction)
    if wanted.krige_neighbors is None and patches_pay(cells, data.n):
        prediction = replace(prediction, krige_neighbors="auto")
    return prediction, warnings


def map_in_memory(input: Any, **options: Any) -> Any:
    """The map as a Dataset, with its verdict as an attribute. No model or report is written."""
    wanted, checks, settings, read, cluster = _split(options)
    if settings.parameter_map is not None:
        raise InputError(
            f"{opt('parameter_map')} is written beside the map. Name the map with {opt('output')}."
        )
    with connected(cluster):
        data = as_data(input, read)
        for_data(data, settings)
        prediction, warnings = _prediction(data, wanted, read)
        targets = TargetSample.of(data, prediction, settings.seed, read)
        fit = fit_data(data, settings, targets=targets)
        validation = ValidateOptions(
            **checks.given() or {"matched": True}, krige_neighbors=prediction.krige_neighbors
        )
        refit = replace(
            _refit_options(settings, fit, validation), stderr="none", simulator=None, hold_thinning=False
        )
        scored = validate_data(data, refit, validation, read, fit, targets).to_dict()
        result = predict_data(fit, data, prediction)
    warnings = announce([*map_warnings_of(fit), *warnings, *result.attrs.get("warnings", "").splitlines()])
    lines = {"verdict": verdict(fit, scored).sentences, "warnings": warnings}
    return result.assign_attrs({name: "\n".join(each) for name, each in lines.items() if each})


def _refit_options(options: FitOptions, fit: FittedModel, validation: ValidateOptions) -> FitOptions:
    """Options that refit the kind of model that made the map, unless folds are to test the choice as well."""
    if not fit.candidates or validation.design not in ("holdout", "leave_one_out", "test"):
        return options
    form = {name: fit.settings[name] for name in fit.candidates[0]["options"]}
    return replace(options, **form, parameter_map=None, chosen=options.chosen.union(form))


def make_map(input: Any, **options: Any) -> dict[str, Any]:
    started = time.perf_counter()
    wanted, checks, settings, read, cluster = _split(options)
    output = files.locate(wanted.output)
    output_format(output)
    places = {name: _beside(output, name) for name in (MODEL, REPORT, *[ZONES] * (wanted.zones is not None))}
    if settings.parameter_map is not None:
        places[str(settings.parameter_map)] = files.locate(settings.parameter_map)
    written = [output, *places.values()]
    if len(set(map(files.locate, written))) < len(written):
        raise InputError(f"{opt('parameter_map')} names the map itself. Give it a file of its own.")
    with connected(cluster), tempfile.TemporaryDirectory(prefix="snnpl-") as scratch:
        data = as_data(input, read)
        sources = [input, data.origin.get("input"), *read.layers, *covariate_rasters(data).values()]
        for address in written:
            files.refuse_overwrite(
                address, [*sources, wanted.at, wanted.like, wanted.mask, wanted.zones, checks.test]
            )
        for_data(data, settings)
        prediction, warnings = _prediction(data, replace(wanted, output=output), read)
        if settings.parameter_map is not None:
            parameter_map.check(data, settings.parameter_map)
        zoning = None
        if wanted.zones is not None:
            read_zones(wanted.zones)
            zoning = replace(
                prediction, zones=wanted.zones, realizations=wanted.realizations, seed=settings.seed
            )
        elif files.may_exist(stale := _beside(output, ZONES)):
            warnings.append(f"{files.base_name(stale)} is from an earlier run, and is not of this map.")
        way = checks.given() or {"matched": True}
        validation = ValidateOptions(**way, krige_neighbors=prediction.krige_neighbors)
        with together(places | {output: output}) as drafts:
            drafts |= {name: os.path.join(scratch, name) for name in (VALIDATION, "trend.json")}
            work = Work(settings, validation, prediction, ReportOptions(), zoning)
            stages = _MapStages(work, data, read, drafts)
            stages.describe(input, warnings)
            stages.run()
            scored: Any = stages.scored
    entry, fit = stages.entry, stages.model
    return {
        "output": files.public_address(output),
        "model": files.public_address(places[MODEL]),
        "report": files.public_address(places[REPORT]),
        **({"zones": files.public_address(places[ZONES])} if ZONES in places else {}),
        **stages.ledger.facts("predict")["counts"],
        "converged": entry["converged"],
        "fit": fit.to_dict(),
        **{name: scored[name] for name in ("n_test", "scores", "baselines", "validation")},
        "verdict": list(verdict(fit, scored).sentences),
        "warnings": list(map(str, dict.fromkeys(entry["warnings"]))),
        "seconds": time.perf_counter() - started,
    }


def _beside(output: str, name: str) -> str:
    """The path of a file beside the output: zinc.tif has zinc.model.json and zinc.report.html."""
    if files.suffix(output) == ".gz":
        output = files.with_suffix(output, "")
    return files.with_suffix(output, f".{name}")


class _Afresh:
    """A ledger that runs every stage and keeps no file. An interrupted fit or prediction still resumes."""

    def __init__(self, at: Callable[[str], str]) -> None:
        self._at = at
        self._facts: dict[str, Any] = {}
        self.stages: dict[str, dict[str, Any]] = {}

    def run(self, stage: str, depends: Any, output: str, work: Callable[[str], Any]) -> str:
        started = time.perf_counter()
        self._facts[stage] = work(self._at(output))
        self.stages[stage] = {"seconds": time.perf_counter() - started}
        log.info("%s done in %.1f s", stage, self.stages[stage]["seconds"])
        return ""

    def facts(self, stage: str) -> Any:
        return self._facts[stage]


class _MapStages(Stages):
    """The stages of `map`. The input is read where it is, so the model names it and not a copy."""

    def __init__(self, work: Work, data: Data, read: ReadOptions, places: dict[str, str]) -> None:
        self._opened, self._places, self._given = data, places, read
        super().__init__(work, _Afresh(self.at), {}, read)

    def describe(self, input: Any, about_targets: list[str]) -> None:
        work, self._about_targets = self.work, about_targets
        sections = {"open": self._given, "validate": work.validate, "predict": work.predict}
        self.settings = {"input": _shown(input)} | {
            name: {key: _shown(value) for key, value in options.given().items()}
            for name, options in sections.items()
            if options is not None
        }

    def fit_warnings(self, fit: FittedModel) -> list[str]:
        return [*map_warnings_of(fit), *self._about_targets]

    def at(self, name: str) -> str:
        return self._places.get(name, name)

    def observe(self) -> list[Any]:
        return []

    def open(self) -> Data:
        return self._opened

    def refit_options(self, validation: ValidateOptions) -> FitOptions:
        return _refit_options(self.work.fit, self.model, validation)

    def stamps(self, addresses: Iterable[Any]) -> dict[str, str]:
        return {}

    def tell(self, warnings: Iterable[str]) -> None:
        announce(warnings)


def _shown(value: Any) -> Any:
    if is_address(value):
        return files.scrub(os.fspath(value))
    plain = isinstance(value, int | float | tuple | dict)
    return value if plain else f"a {type(value).__name__} in memory"
