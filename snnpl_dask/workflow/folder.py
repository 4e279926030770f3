"""The stages of a pipeline's analysis, which keep a store and their results in its folder."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import announce
from snnpl_dask.io.loading.covariates import covariate_rasters
from snnpl_dask.io.loading.ingest import write_store
from snnpl_dask.io.loading.opening import as_data
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.formats import identify
from snnpl_dask.jobs.predicting import check_targets
from snnpl_dask.results.fitted_model import FittedModel, load
from snnpl_dask.workflow.analyses import Analysis
from snnpl_dask.workflow.ledger import Ledger, fingerprints
from snnpl_dask.workflow.paths import STORE
from snnpl_dask.workflow.pipeline_file import Plan, raster_files
from snnpl_dask.workflow.record import scrubbed
from snnpl_dask.workflow.stages import MODEL, Stages, Work


class FolderStages(Stages):
    def __init__(self, plan: Plan, analysis: Analysis, ledger: Ledger, entry: dict[str, Any]) -> None:
        report, inputs = plan.report, analysis.inputs
        if report is not None and analysis.folder != plan.output:
            report = replace(
                report, title=f"{report.title}: {analysis.name}" if report.title else analysis.name
            )
        super().__init__(Work(plan.fit, plan.validate, plan.predict, report), ledger, entry, analysis.read)
        self._analysis, self._source, self._reading = analysis, analysis.at(STORE), ReadOptions()
        stages = {name: plan.settings.get(name) for name in ("fit", "validate", "predict", "report")}
        own = {"input": inputs[0] if len(inputs) == 1 else inputs, "open": analysis.read.given()}
        self.settings = scrubbed(own | stages)

    def at(self, name: str) -> str:
        return self._analysis.at(name)

    def stamps(self, addresses: Iterable[Any]) -> dict[str, str]:
        return fingerprints(addresses)

    def tell(self, warnings: Iterable[str]) -> None:
        announce(files.scrub(f"{self._analysis.name}: {each}") for each in warnings)

    def observe(self) -> list[Any]:
        """Ingest the input, unless it is a store already, and return all that the observations depend on."""
        inputs, read = self._analysis.inputs, self.read
        self.entry["inputs"] = stamps = fingerprints([*inputs, *raster_files(read.layers)])
        if len(inputs) == 1 and identify(inputs[0]).kind == "store":
            self._source, self._reading = inputs[0], read
            errors = getattr(self.data.source, "error_raster", None) or {}
            return [
                stamps,
                read.given(),
                fingerprints([*covariate_rasters(self.data).values(), errors.get("input")]),
            ]
        store = self.ledger.run("ingest", [list(stamps.items()), scrubbed(read.given())], STORE, self._store)
        return [self._source, store, fingerprints(raster_files(read.layers))]

    def _store(self, output: str) -> None:
        self._announce(write_store(self._analysis.inputs, output, self.read)["warnings"])

    def open(self) -> Data:
        data = as_data(self._source, self._reading)
        if (options := self.work.predict) is not None:  # now, and not after the fit and the validation
            check_targets(data, replace(options, output=self.at(str(options.output))))
        return data

    @cached_property
    def model(self) -> FittedModel:
        """The fitted model, read from its file.

        Its origin is the input, not the store: test data and targets are read as the input was.
        """
        fit = load(self.at(MODEL))
        inputs = self._analysis.inputs
        stack = self.read.time is not None and len(inputs) > 1
        origin = {"input": list(inputs) if stack else inputs[0], "options": self.read.given()}
        return replace(fit, data=replace(fit.data, origin=origin))
