"""A pipeline file, checked whole. Each section holds the keywords of the Python function of its name."""

import datetime
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from snnpl_dask.errors import InputError, unknown_name
from snnpl_dask.io.loading.covariates import raster_name
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.model.trend import PLANE_NAMES
from snnpl_dask.options import Options, declarations, option, split_options, text
from snnpl_dask.runtime.cluster import ClusterOptions
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import plan as fit_plan
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.settings.refusals import Facts
from snnpl_dask.settings.validating import ValidateOptions
from snnpl_dask.wording import naming_keywords
from snnpl_dask.workflow import syntax
from snnpl_dask.workflow.paths import Paths, result_name

FORMAT_VERSION = 1


@dataclass(frozen=True)
class ReportOptions(Options):
    title: str | None = option(text("TEXT"), "The title of the report.")


_SECTIONS: dict[str, Any] = {
    "open": ReadOptions,
    "fit": FitOptions,
    "validate": ValidateOptions,
    "predict": PredictOptions,
    "report": ReportOptions,
    "cluster": ClusterOptions,
}
_TOP = ("version", "input", "output", "each", "gather", *_SECTIONS)
_OPTIONAL_STAGES = ("validate", "predict", "report")
_IMPLIED = {"validate": {"holdout": 0.1}, "predict": {"fill": True}}  # by `true`


@dataclass(frozen=True, eq=False)
class Plan:
    address: str
    date: datetime.date
    inputs: tuple[str, ...]
    output: str
    each: tuple[str, str] | None  # a dimension, and a pattern of its labels
    read: ReadOptions
    fit: FitOptions
    validate: ValidateOptions | None
    predict: PredictOptions | None  # its output is a name within an analysis's folder
    report: ReportOptions | None
    cluster: ClusterOptions
    settings: dict[str, Any]  # the file's content, with its placeholders filled in
    gather: str | None = None  # the name of one cube of all the analyses' maps

    @property
    def side_inputs(self) -> list[str]:
        """The files that are read besides the input."""
        return [
            *raster_files(self.read.layers),
            *(files.split_layer(each)[0] for each in (self.validate.inputs if self.validate else []) if each),
            *(target_files(self.predict) if self.predict else []),
        ]


def raster_files(covariates: tuple[str, ...]) -> list[str]:
    """The files among a plan's covariates: there a raster has an absolute address, and a column's name is not one."""
    return [
        files.split_layer(entry)[0] for entry in covariates if files.is_url(entry) or os.path.isabs(entry)
    ]


def target_files(options: PredictOptions) -> list[str]:
    named = (files.split_layer(each)[0] for each in options.target_files if isinstance(each, str))
    return [*named, *raster_files(options.covariate)]


def read_plan(path: files.Address, date: datetime.date | None = None, **overrides: Any) -> Plan:
    """Read and check a pipeline file. `overrides` replace top-level keys."""
    content, address = syntax.load(path), files.locate(path)
    paths = Paths(os.path.dirname(address), date or datetime.datetime.now(datetime.UTC).date())
    try:
        if not isinstance(content, dict):
            raise InputError("A pipeline file maps keys to values, and starts with `version: 1`.")
        return _plan(address, content | overrides, paths)
    except InputError as error:
        raise InputError(files.scrub(f"{files.base_name(path)}: {error}")) from None


def _plan(address: str, content: dict[Any, Any], paths: Paths) -> Plan:
    version = content.get("version")
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(
            f"Its version is {version}, and this release reads up to {FORMAT_VERSION}. Upgrade snnpl-dask."
        )
    _check_keys(content, _TOP)
    if version != FORMAT_VERSION:
        raise InputError(f"Start the file with `version: {FORMAT_VERSION}`.")
    given = content.get("input")
    inputs = tuple(
        paths.file("input", each) for each in (given if isinstance(given, list) and given else [given])
    )
    output, each = paths.file("output", content.get("output")), _each(content.get("each"), paths)
    settings: dict[str, Any] = {"input": inputs[0] if len(inputs) == 1 else list(inputs), "output": output}
    settings |= {"each": dict([each])} if each else {}
    options: dict[str, Any] = {}
    for name, kind in _SECTIONS.items():
        try:
            with naming_keywords():
                keywords = _keywords(name, content, paths)
                options[name] = None if keywords is None else split_options(keywords, kind)[0]
        except InputError as error:
            raise InputError(f"Under `{name}`: {error}") from None
        settings |= {name: keywords} if keywords else {}
    if gather := _gather(content.get("gather"), paths):
        settings["gather"] = options["gather"] = gather
    read = options["fit"].reading(options.pop("open"))
    plan = Plan(address, paths.date, inputs, output, each, read, settings=settings, **options)
    _check_together(plan)
    return plan


def _check_keys(content: Mapping[Any, Any], known: tuple[str, ...]) -> None:
    for key in content:
        if key not in known:
            homes = [name for name, kind in _SECTIONS.items() if key in declarations(kind)]
            if homes:
                raise InputError(f"The key {key!r} belongs under `{homes[0]}`.")
            raise unknown_name("key", key, known)


def _keywords(name: str, content: Mapping[str, Any], paths: Paths) -> dict[str, Any] | None:
    """The keywords of one section, with their paths resolved; None for a stage that is left out."""
    section = content.get(name, False if name in _IMPLIED else None)
    if name in _OPTIONAL_STAGES and section is False:
        return None
    if section is None or section is True:
        section = _IMPLIED.get(name, {})
    if not isinstance(section, dict):
        raise InputError("Write its settings as indented `key: value` lines.")
    _check_keys(section, tuple(declarations(_SECTIONS[name])))
    keywords = {key: paths.setting(key, value) for key, value in section.items() if value is not None}
    opening = content.get("open")
    table = keywords.keys() & {"at", "zones"}
    if name == "predict" and isinstance(opening, dict) and opening.get("time") and not table:
        keywords = {"output": "prediction.nc"} | keywords
    return keywords | {"output": result_name(keywords)} if name == "predict" else keywords


def _each(value: Any, paths: Paths) -> tuple[str, str] | None:
    if value is None or isinstance(value, str):
        return (value, "*") if value else None
    if isinstance(value, dict) and len(value) == 1:
        ((dimension, pattern),) = value.items()
        return str(dimension), paths.text("each", pattern)
    raise InputError(
        '`each` is a dimension, as in `each: time`, or one with a pattern: `each: {time: "1999-*"}`.'
    )


def _gather(value: Any, paths: Paths) -> str | None:
    if value is None or value is False:
        return None
    name = "cube.nc" if value is True else paths.text("gather", value)
    try:
        return result_name({"output": name})
    except InputError as error:
        raise InputError(f"`gather` names a result, as `output` does. {error}") from None


def _check_gather(plan: Plan) -> None:
    predict = plan.predict
    if plan.read.time is not None:
        raise InputError("With `time`, the prediction is one cube already. Drop `gather`.")
    if plan.each is None and not files.is_pattern(plan.inputs[0]):
        raise InputError(
            "`gather` joins the maps of several analyses. Add `each`, or give a pattern as `input`."
        )
    if predict is None or predict.at is not None or predict.zones is not None:
        raise InputError("`gather` joins maps. Add `predict`, with `fill`, `like` or `resolution`.")
    if files.suffix(str(predict.output)) not in (".tif", ".tiff", ".nc", ".zarr"):
        raise InputError("`gather` joins rasters. End `predict: output` with .tif, .nc or .zarr.")


def _check_outputs(plan: Plan) -> None:
    """Refuse outputs that do not each have a name of their own within an analysis's folder."""
    names = {
        "fit: parameter_map": plan.fit.parameter_map,
        "validate: output": plan.validate and plan.validate.output,
        "predict: output": plan.predict and plan.predict.output,
    }
    taken = set()
    for key, name in ((key, str(name)) for key, name in names.items() if name is not None):
        try:
            result_name({"output": name})
        except InputError as error:
            raise InputError(f"`{key}` names a result, as `output` does. {error}") from None
        if name.casefold() in taken:
            raise InputError(f"Two results are both named {name}. Rename `{key}`.")
        taken.add(name.casefold())


def _check_together(plan: Plan) -> None:
    _check_outputs(plan)
    if plan.gather:
        _check_gather(plan)
    stored = any(files.suffix(address) == ".zarr" for address in plan.inputs)
    in_time, second = plan.read.time is not None, plan.read.secondary is not None
    facts = Facts(
        steps=2 if in_time else None,
        second=3 if second else None,
        errors=plan.read.error is not None,
        size=plan.read.size[0] if plan.read.size else None,
    )
    try:
        with naming_keywords():
            fit = fit_plan(plan.fit, replace(facts, read=not stored)).options
    except InputError as error:
        raise InputError(f"Under `fit`: {error}") from None
    if plan.each:
        dimension, read = plan.each[0], plan.read
        if len(plan.inputs) > 1:
            raise InputError("`each` takes one input or a pattern, not a mosaic.")
        if dimension == read.time:
            raise InputError(
                f"`each` treats every {dimension} alone, and `time` joins them. Drop one of the two."
            )
        if dimension in {*(read.select or ()), *(read.index or ()), *(["band"] if read.band else [])}:
            raise InputError(
                f"`each` runs over every {dimension}, but `open` chooses one. Drop one of the two."
            )
    levels = any("=" in name for name in (*plan.fit.fixed, *plan.fit.start))
    # Only the data can tell a category's levels, what a * stands for, or a store's own covariates.
    if not (levels or stored or any(entry.endswith("*") for entry in plan.read.covariate)):
        names = [raster_name(entry) if raster_files((entry,)) else entry for entry in plan.read.covariate]
        taken = {*fit.family.parameters, *PLANE_NAMES}
        fit.check_names([*(f"{name}_covariate" if name in taken else name for name in names), *PLANE_NAMES])
