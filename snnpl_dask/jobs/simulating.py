"""Draw fields from a model."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import DEFAULT_TILE_SIZE
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError, announce
from snnpl_dask.io.loading.covariates import SetCovariates, own_covariates, target_covariates
from snnpl_dask.io.loading.opening import as_data
from snnpl_dask.io.loading.targets import Targets
from snnpl_dask.io.output.results import (
    Compute,
    TileResult,
    check_output,
    collect_results,
    output_format,
    write_results,
)
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.jobs import predicting
from snnpl_dask.jobs.field_tiles import ConditionalDraw, scan_sites
from snnpl_dask.jobs.labels import labels_for
from snnpl_dask.jobs.map_tiles import map_warnings
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.model.axes import VARIABLE
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.model.trend import Trend
from snnpl_dask.modelling.outliers import as_mapped
from snnpl_dask.modelling.problem_setup import metric_for
from snnpl_dask.observations import of_model
from snnpl_dask.observations.second_variable import prepare_secondary
from snnpl_dask.options import split_options
from snnpl_dask.results import model_file
from snnpl_dask.results.fitted_model import DataRecord, FittedModel, as_fit
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.settings import jobs
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import accepted
from snnpl_dask.settings.refusals import Facts, refuse_simulator
from snnpl_dask.settings.simulating import SimulateOptions
from snnpl_dask.simulation.sites import Sites
from snnpl_dask.simulation.spectral import COMPONENTS
from snnpl_dask.simulation.values import Realisations, without_nugget
from snnpl_dask.targets.from_options import categories_of, choose_targets
from snnpl_dask.wording import opt

_TILE_VALUES = 2**24  # with many realisations, tiles shrink to hold about this many values


@dataclass(frozen=True, eq=False)
class _Job:
    targets: Targets
    draw: Compute
    model: Model
    simulator: str
    warnings: list[str]
    key: list[Any] | None  # for resuming: the model and the data; None where some of that is in memory


def simulate(model: FittedModel | files.Address | None = None, data: Any = None, **options: Any) -> Any:
    settings, read, cluster = split_options(options, *jobs.SIMULATE)
    output = settings.output
    fit = None if model is None else as_fit(model)
    if settings.conditional and fit is None and data is None:
        raise InputError(
            f"{opt('conditional', True)} has no data to honour. "
            f"Give a fitted model, or {opt('data')} with {opt('fix')}."
        )
    field = _field(fit, settings)
    refuse_simulator(settings.simulator, field.family.structure.name, settings.conditional)
    if fit is not None:
        fit = replace(fit, model=replace(fit.model, field=field))
    if output is not None:
        own = [model, data, *settings.target_files, *settings.covariate, *(fit.data.inputs if fit else [])]
        files.refuse_overwrite(output, own)
        if settings.stack and output_format(output) not in ("netcdf", "zarr"):
            raise InputError(
                f"{opt('stack', True)} needs a format with dimensions. Write .nc or .zarr, or drop it."
            )
    with connected(cluster):
        observations = _observations(fit, data, settings, replace(read, seed=None))
        if settings.tile_size is None and DEFAULT_TILE_SIZE * settings.realizations > _TILE_VALUES:
            settings = replace(settings, tile_size=max(_TILE_VALUES // settings.realizations, 4096))
        if settings.conditional and observations is not None:
            job = _conditional(fit or _unfitted(field, observations, settings), observations, settings)
        else:
            job = _unconditional(fit, field, observations, settings)
        labels = labels_for(fit, observations, settings.names, settings.dtype)
        labels = replace(labels, along="realization" if settings.stack else None)
        if output is None:
            dataset, counts = collect_results(job.targets, settings.names, job.draw, "Simulating", labels)
        else:
            key = job.key and [
                *job.key,
                job.simulator,
                settings.seed,
                settings.components,
                settings.noise_free,
            ]
            counts = write_results(job.targets, settings.names, job.draw, output, "Simulating", key, labels)
    warnings = [*job.warnings, *map_warnings(counts)]
    if counts["missing"]:
        cause = "lack a covariate or lie outside the model's CRS"
        warnings.append(f"{counts['missing']:,} targets {cause}, and have no value.")
    warnings = announce(warnings)
    facts = {"simulator": job.simulator, "seed": settings.seed}
    if output is None:
        return dataset.assign_attrs(facts | {"seed": str(settings.seed)})  # NetCDF holds no 64-bit attribute
    return facts | {
        "output": files.public_address(output),
        "n": job.targets.n,
        "realizations": settings.realizations,
        "conditional": settings.conditional,
        "params": dict(field.params),
        "distance_unit": job.model.plain_metric.unit,
        "warnings": warnings,
    }


def _field(fit: FittedModel | None, options: SimulateOptions) -> Field:
    """The field to draw: the model's with any overrides, or that of the given parameters."""
    if fit is None:
        if not options.fix:
            raise InputError(
                "Give a model file, or the parameters: "
                f"{opt('fix', {'scale': 10, 'sill': 1, 'smoothness': 0.5})}."
            )
        form = {name: getattr(options, name) for name in ("covariance", "marginal", "anisotropic")}
        if options.time_model is not None and options.time is None:
            raise InputError(
                f"{opt('time_model')} needs targets with times. "
                f"Name their column or dimension with {opt('time')}."
            )
        settings = FitOptions(**form, time_model=options.time_model)
        second = 3 if options.conditional and "correlation" in options.fix else None
        family = accepted(settings, Facts(steps=2 if options.time else None, second=second)).family
        return Field(family, family.completed(options.fix))
    for name in ("covariance", "marginal", "anisotropic", "time_model", "distance"):
        if getattr(options, name) is not None:
            raise InputError(
                f"The model settles {options.named(name)}. "
                f"Drop that option, or give {opt('fix')} and no model."
            )
    family = fit.model.field.family
    return Field(family, family.completed({**fit.params, **options.fix}))


def _observations(
    fit: FittedModel | None, data: Any, options: SimulateOptions, read: ReadOptions
) -> Data | None:
    """The data, where the fields or the targets depend on it."""
    if fit is not None and (options.conditional or fit.model.local or options.max_distance is not None):
        if data is None and not fit.data.origin:
            raise InputError(
                "There is no data to go with the model: it was fitted in memory, and so names no file. "
                f"Give the observations again, as in simulate(fit, data, ...), or with {opt('data')}."
            )
        return as_mapped(fit, predicting.observations(fit, data, options.prediction, read))
    read = replace(read, x=None, y=None, crs=None, covariate=())
    if data is None:
        read.refuse(
            set(read.given()) - {"tile_size", "time", "date_order"}, f"the targets, only to {opt('data')}"
        )
        return None
    if not options.conditional and options.max_distance is None:
        raise InputError(f"{opt('data')} is for fields that honour it: add {opt('conditional', True)}.")
    columns: dict[str, Any] = of_model.coordinate_columns(of_model.as_table(data), vars(options))
    return as_data(data, replace(read, **columns))


def _unfitted(field: Field, data: Data, options: SimulateOptions) -> FittedModel:
    """Given parameters, in the form of a fit to some data."""
    model, warnings = _plain_model(field, data, options)
    if field.family.axis == VARIABLE:
        if data.source.secondary is None:
            raise InputError(
                f"These parameters are of two variables. Give the second with {opt('secondary')}."
            )
        transformed = prepare_secondary(data, model.plain_metric, model.transform, options.seed)[1]
        model = replace(model, secondary_transformed=transformed)
    return FittedModel(model, math.nan, data.n, 0, True, warnings, [], {}, {}, DataRecord.of(data), None, 0.0)


def _plain_model(field: Field, data: Data, options: SimulateOptions) -> tuple[Model, list[str]]:
    metric, warnings = metric_for(data, options.distance, field.family.anisotropic)
    if field.family.anisotropic and not metric.flat:
        raise InputError(
            f"{opt('anisotropic', True)} needs a plane. "
            f"Use {opt('distance', 'equirectangular')}, or projected targets."
        )
    field.family.structure.check(field.params, metric.flat)
    return Model(field, metric, Trend(), clock=data.source.clock), warnings


def _conditional(fit: FittedModel, data: Data, options: SimulateOptions) -> _Job:
    plan = predicting.plan(fit, data, options.prediction, whole_series=True)
    if options.output is not None:
        check_output(plan.targets, options.output)
    how = options.realizations, options.seed, options.simulator, options.components or COMPONENTS
    draw = ConditionalDraw.of(plan.targets, plan.mapper, data, data.crs or fit.data.crs, *how)
    warnings = plan.warnings if fit.settings else [*fit.warnings, *plan.warnings]
    return _Job(plan.targets, draw, fit.model, draw.conditional.fields.name, warnings, plan.key)


@dataclass(frozen=True, eq=False)
class _Draw:
    sites: Sites
    covariates: SetCovariates
    values: Realisations

    def __call__(self, targets: Points) -> TileResult:
        points = self.covariates(self.sites.place(targets))
        table = self.values(points) if len(points) else np.empty((0, self.values.fields.count))
        return TileResult(points.ids, table, Counter(missing=len(targets) - len(points)))


def _unconditional(
    fit: FittedModel | None, field: Field, data: Data | None, options: SimulateOptions
) -> _Job:
    if fit is None and options.covariate:
        raise InputError(f"{opt('covariate')} needs a model that has one. Drop it, or give the model's file.")
    names = fit.model.trend.covariates if fit else ()
    categories = categories_of(fit, data) if fit else {}
    rasters = predicting.model_rasters(fit, options.prediction, categories) if fit else {}
    targets = choose_targets(
        options, fit, data, own_covariates(names, categories, rasters), whole_series=True
    )
    if options.output is not None:
        check_output(targets, options.output)
    crs, geographic = (fit.data.crs, fit.data.geographic) if fit else (targets.crs, targets.geographic)
    if crs not in (None, targets.crs) and options.simulator == "circulant":
        raise InputError(
            f"{opt('simulator', 'circulant')} needs a grid in the model's own CRS. "
            f"Use {opt('simulator', 'sequential')}."
        )
    scanned = scan_sites(targets, crs, geographic)
    model, warnings = (fit.model, []) if fit else _plain_model(field, scanned.places, options)
    sites, domain = scanned.distinct(model.metric.flat)
    drawn = without_nugget(field) if options.noise_free else field
    how = model.plain_metric, options.seed, options.simulator, options.components or COMPONENTS
    fields = domain.fields(drawn, options.realizations, *how)
    local = None
    if fit and data and model.local:
        local = Predictor.of(model, data, options.krige_neighbors, fit.settings.get("seed", 0))
    sd = math.sqrt(drawn.variance / field.variance)
    values = Realisations(model, fields, sd, local)
    grid = targets.grid if crs in (None, targets.crs) else None
    averaged, time = fit.data.averaged if fit else (), targets.clock.name if targets.clock else None
    each = target_covariates(names, categories, rasters, crs, grid, averaged, time)
    draw = _Draw(sites, SetCovariates(list(each.values()), names, rasters), values)
    key = _key(model, crs, rasters)
    key = key and [*key, data and data.summary.checksum]
    return _Job(targets, draw, model, fields.name, [*targets.warnings, *warnings], key)


def _key(model: Model, crs: str | None, rasters: dict[str, str]) -> list[Any] | None:
    if any(isinstance(each, ArrayLayer) for each in rasters.values()):
        return None
    stamps = [[address, files.stamp(files.split_layer(address)[0])] for address in rasters.values()]
    return [model_file.encode(model), {**model.field.params, **model.trend.coefficients}, crs, stamps]
