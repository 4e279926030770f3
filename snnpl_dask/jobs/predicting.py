"""Predict from a fitted model."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError, announce
from snnpl_dask.io.loading.covariates import (
    covariate_arrays,
    covariate_rasters,
    own_covariates,
)
from snnpl_dask.io.loading.targets import (
    Targets,
)
from snnpl_dask.io.output.results import check_output, collect_results, stored_type, write_results
from snnpl_dask.io.source.categories import Categories, columns_behind
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.jobs.labels import labels_for
from snnpl_dask.jobs.map_tiles import Mapper, MapPlan, lacking, map_warnings, possible_values
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.modelling.outliers import as_mapped, with_gaps, with_spikes
from snnpl_dask.observations import of_model
from snnpl_dask.options import split_options
from snnpl_dask.results import model_file
from snnpl_dask.results.fitted_model import FittedModel, as_fit
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.settings import jobs
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.settings.refusals import Facts, refuse
from snnpl_dask.targets.from_options import categories_of, check_columns, choose_targets, is_raster_entry
from snnpl_dask.targets.observed import observed_cells
from snnpl_dask.targets.placement import given_rasters, placement
from snnpl_dask.wording import not_among, opt


def predict(model: FittedModel | files.Address, data: Any = None, **options: Any) -> Any:
    settings, read, cluster = split_options(options, *jobs.PREDICT)
    fit = as_fit(model)
    if settings.output is not None:
        files.refuse_overwrite(settings.output, [model, data, *files_read(fit, settings)])
    with connected(cluster):
        result = predict_data(fit, observations(fit, data, settings, read), settings)
    if settings.output is not None:
        return result | {"warnings": announce(result["warnings"])}
    warnings = announce(result.attrs.get("warnings", "").splitlines())
    return result.assign_attrs(warnings="\n".join(warnings)) if warnings else result


def predict_data(fit: FittedModel, data: Data, options: PredictOptions) -> Any:
    """Predict from data that is open and has the model's covariates, on whatever cluster is current."""
    data = as_mapped(fit, data)
    if options.zones is not None:
        from snnpl_dask.jobs.zone_means import predict_zones

        return predict_zones(fit, data, options, partial(plan, fit, data, whole_series=True))
    ready = plan(fit, data, options)
    targets, mapper, warnings = ready.targets, ready.mapper, list(ready.warnings)
    labels = labels_for(fit, data, options.names, options.dtype)
    cells = targets.n if options.holes_only and options.mask is None and options.max_distance is None else 0
    if options.output is None:
        dataset, counts = collect_results(targets, options.names, mapper, "Predicting", labels)
        warnings += map_warnings(counts, cells)
        return dataset.assign_attrs(warnings="\n".join(warnings)) if warnings else dataset
    counts = write_results(targets, options.names, mapper, options.output, "Predicting", ready.key, labels)
    return {
        "output": files.public_address(options.output),
        "n": targets.n,
        "predicted": counts["targets"],
        "regularised": counts["regularised"],
        "impossible": counts["impossible"],
        "warnings": warnings + map_warnings(counts, cells),
    }


def check_targets(data: Data, options: PredictOptions) -> int:
    """Refuse, before any fit, targets that miss the data or lack a covariate. Returns a grid's cells, or else 0."""
    names = columns_behind(data.source.covariate_names, data.source.categories)
    rasters = covariate_rasters(data) | covariate_arrays(data) | given_rasters(names, options)
    check_columns(options, [name for name in names if name not in rasters])
    # A table's columns are chosen as the model's were, and reading it twice would be slow.
    like = options.like
    if (
        options.at is None
        and options.ways
        and (like is None or is_raster_entry(like) or not of_model.as_table(like))
    ):
        targets = choose_targets(replace(options, max_distance=None, holes_only=False), None, data)
        if options.output is not None and options.zones is None:
            check_output(targets, options.output)
        return targets.n
    return 0


def plan(fit: FittedModel, data: Data, options: PredictOptions, whole_series: bool = False) -> MapPlan:
    """Check a prediction and set it up. With `whole_series` a tile holds all its times, as simulation needs."""
    of_model.check_crs(fit, data)
    refuse(FitOptions(marginal=fit.model.field.family.marginal.name, kriging=options.kriging), Facts())
    if options.output is not None:
        own = [data.origin.get("input"), *covariate_rasters(data).values()]
        files.refuse_overwrite(options.output, [*own, *files_read(fit, options)])
    names, categories = fit.model.trend.covariates, categories_of(fit, data)
    rasters = covariate_rasters(data) | covariate_arrays(data) | model_rasters(fit, options, categories)
    columns = own_covariates(names, categories, rasters)
    targets = choose_targets(options, fit, data, columns, spread=True, whole_series=whole_series)
    seed = fit.settings.get("seed", 0)
    mapper = Mapper(
        Predictor.of(
            with_spikes(fit, data), data, options.krige_neighbors, seed, options.kriging, options.noise_free
        ),
        placement(targets, data, data.crs or fit.data.crs, names, categories, rasters),
        Window(*data.bounds, fit.model.metric.period),
        with_gaps(fit, observed_cells(data, targets)) if options.fill else None,
        options.quantile,
        options.exceed,
        possible_values(data),
        stored_type(targets, options.output, options.dtype) if options.zones is None else "float64",
    )
    if names and not options.fill:
        _check_covered(targets, mapper)
    warnings = [*not_among(data.warnings, fit.warnings), *targets.warnings]
    return MapPlan(targets, mapper, warnings, _resume_key(fit, data, options, rasters))


def _check_covered(targets: Targets, mapper: Mapper) -> None:
    """Refuse a map that would be empty for want of a covariate."""
    counts: Counter[str] = Counter()
    for points in filter(len, map(targets.read, range(targets.layout.tile_count))):
        rows, _, counted = mapper.placed(points)
        if len(rows):
            return
        counts.update(counted)
    if counts["uncovered"]:
        raise InputError(
            f"The covariate {lacking(counts)} is missing at every target. Check that it covers them and has "
            f"the right CRS, or give another raster of it with {opt('covariate')}."
        )


def _resume_key(
    fit: FittedModel, data: Data, options: PredictOptions, rasters: dict[str, str]
) -> list[Any] | None:
    """The key under which finished tiles are saved: all that a tile's result depends on, beside its targets."""
    if any(isinstance(each, ArrayLayer) for each in rasters.values()):
        return None
    model = [model_file.encode(fit.model), fit.params, fit.coefficients, fit.settings.get("seed", 0)]
    unchecked = [files.split_layer(address)[0] for address in rasters.values()]
    if options.fill and data.steps and data.origin:  # it keeps cells that the checksum leaves out
        unchecked.extend(files.files_behind([data.origin["input"]]))
    stamps = [files.stamp(address) for address in unchecked]
    return [
        model,
        data.summary.checksum,
        data.crs,
        options.krige_neighbors,
        options.kriging,
        options.noise_free,
        options.fill,
        rasters,
        stamps,
        *([data.source.secondary.summary.checksum] if data.source.secondary else []),
    ]


def observations(fit: FittedModel, data: Any, options: PredictOptions, read: ReadOptions) -> Data:
    read = replace(read, x=None, y=None, crs=None, covariate=(), categorical=())
    if data is None:
        shared = {"tile_size", "time", "date_order", *["seed"] * (options.zones is not None)}
        read.refuse(set(read.given()) - shared, f"the data that the model records, only to {opt('data')}")
        return of_model.fitted_data(fit, read.tile_size)
    table = of_model.as_table(data, read.stations or fit.data.origin.get("options", {}).get("stations"))
    columns: dict[str, Any] = of_model.coordinate_columns(table, vars(options))
    rasters = model_rasters(fit, options, categories_of(fit, data if isinstance(data, Data) else None))
    read = replace(read, **columns)
    return of_model.with_secondary_of(fit, of_model.other_data(data, fit, read, rasters), data, read)


def model_rasters(fit: FittedModel, options: PredictOptions, categories: Categories) -> dict[str, str]:
    """The raster of each covariate that has one."""
    return fit.data.covariate_rasters | given_rasters(
        columns_behind(fit.model.trend.covariates, categories), options
    )


def files_read(fit: FittedModel, options: PredictOptions) -> list[Any]:
    return [*options.target_files, *fit.data.inputs, *options.covariate]
