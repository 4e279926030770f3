"""Predict from a fitted model."""

from collections import Counter
from dataclasses import replace
from typing import Any

from snnpl_dask.analysis import reopening
from snnpl_dask.analysis.labelling import labels_for
from snnpl_dask.analysis.map_tiles import Mapper, lacking, map_warnings
from snnpl_dask.analysis.observed import observed_cells
from snnpl_dask.analysis.options import jobs
from snnpl_dask.analysis.options.keywords import as_keywords
from snnpl_dask.analysis.options.predict import PredictOptions
from snnpl_dask.analysis.targeting import check_columns, choose_targets
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError, announce
from snnpl_dask.io.loading.covariates import RasterCovariate, covariate_rasters, raster_name
from snnpl_dask.io.loading.targets import (
    Targets,
    reprojector,
)
from snnpl_dask.io.output.results import collect_results, write_results
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.kriging.kriger import Kriger
from snnpl_dask.options import split_options
from snnpl_dask.results import model_file
from snnpl_dask.results.fit import FittedModel, as_fit
from snnpl_dask.runtime.cluster import connected


def predict(model: FittedModel | files.Address, data: Any = None, **options: Any) -> Any:
    settings, read, cluster = split_options(options, *jobs.PREDICT)
    fit = as_fit(model)
    if settings.output is not None:
        files.refuse_overwrite(settings.output, [model, data, *_files_read(fit, settings)])
    with connected(cluster):
        result = predict_data(fit, _observations(fit, data, settings, read), settings)
    if settings.output is not None:
        return result | {"warnings": announce(result["warnings"])}
    warnings = announce(result.attrs.get("warnings", "").splitlines())
    return result.assign_attrs(warnings="\n".join(warnings)) if warnings else result


def predict_data(fit: FittedModel, data: Data, options: PredictOptions) -> Any:
    """The prediction itself, on whatever cluster is current. `data` has the model's covariates."""
    if data.crs and fit.data.crs and data.crs != fit.data.crs:
        raise InputError(
            f"The data is in the CRS {data.crs[:60]}, but the model was fitted in {fit.data.crs[:60]}. "
            "Reproject the data, or fit it."
        )
    if options.output is not None:
        own = [data.origin.get("input"), *covariate_rasters(data).values()]
        files.refuse_overwrite(options.output, [*own, *_files_read(fit, options)])
    rasters = covariate_rasters(data) | _rasters(fit, options)
    targets, mapper = _plan(fit, data, options, rasters)
    known = set(map(as_keywords, fit.warnings))
    warnings = [*(each for each in data.warnings if as_keywords(each) not in known), *targets.warnings]
    labels = labels_for(fit, data, options.names, options.dtype)
    if options.output is None:
        dataset, counts = collect_results(targets, options.names, mapper, "Predicting", labels)
        warnings += map_warnings(counts)
        return dataset.assign_attrs(warnings="\n".join(warnings)) if warnings else dataset
    key = _resume_key(fit, data, options, rasters)
    counts = write_results(targets, options.names, mapper, options.output, "Predicting", key, labels)
    return {
        "output": files.public_address(options.output),
        "n": targets.n,
        "predicted": counts["targets"],
        "regularised": counts["regularised"],
        "warnings": warnings + map_warnings(counts),
    }


def check_covariates(data: Data, options: PredictOptions) -> None:
    """Refuse, with no need of a fit, targets that have no source for one of the data's covariates."""
    names = data.source.covariate_names
    rasters = covariate_rasters(data) | _given_rasters(names, options)
    check_columns(options, [name for name in names if name not in rasters])


def _plan(
    fit: FittedModel, data: Data, options: PredictOptions, rasters: dict[str, str]
) -> tuple[Targets, Mapper]:
    crs, names = data.crs or fit.data.crs, fit.model.trend.covariates
    columns = [name for name in names if name not in rasters]
    targets = choose_targets(options, fit, data, columns, spread=True)
    seed = fit.settings.get("seed", 0)
    mapper = Mapper(
        Kriger.of(fit.model, data, options.krige_neighbors, seed, options.kriging, options.noise_free),
        reprojector(targets.crs, crs),
        {
            name: RasterCovariate(rasters[name], targets.crs) if name in rasters else columns.index(name)
            for name in names
        },
        Window(*data.bounds, fit.model.metric.period),
        observed_cells(data, targets) if options.fill else None,
        options.quantile,
        options.exceed,
    )
    if names and not options.fill:
        _check_covered(targets, mapper)
    return targets, mapper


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
            "the right CRS, or give another raster of it with --covariate."
        )


def _resume_key(fit: FittedModel, data: Data, options: PredictOptions, rasters: dict[str, str]) -> list[Any]:
    """All that a tile's result depends on, beside its targets."""
    model = [model_file.encode(fit.model), fit.params, fit.coefficients, fit.settings.get("seed", 0)]
    unchecked = [files.split_layer(address)[0] for address in rasters.values()]
    if options.fill and data.steps and data.origin:  # it keeps cells that the checksum leaves out
        unchecked.append(data.origin["input"])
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
    ]


def _observations(fit: FittedModel, data: Any, options: PredictOptions, read: ReadOptions) -> Data:
    read = replace(read, x=None, y=None, crs=None, covariate=())
    if data is None:
        read.refuse(set(read.given()) - {"tile_size"}, "the data that the model records, only to --data")
        return reopening.fitted_data(fit, read.tile_size)
    columns: dict[str, Any] = reopening.coordinate_columns(reopening.as_table(data), vars(options))
    return reopening.other_data(data, fit, replace(read, **columns), _rasters(fit, options))


def _rasters(fit: FittedModel, options: PredictOptions) -> dict[str, str]:
    """The raster of each covariate that has one."""
    return fit.data.covariate_rasters | _given_rasters(fit.model.trend.covariates, options)


def _given_rasters(names: tuple[str, ...], options: PredictOptions) -> dict[str, str]:
    """A given raster stands for the covariate of its name."""
    given = {}
    for entry in options.covariate:
        if entry in names:
            continue
        name = names[0] if len(names) == len(options.covariate) == 1 else raster_name(entry)
        if name not in names:
            raise InputError(
                f"--covariate {files.scrub(entry)} is not named after a covariate of the model, "
                f"which has {', '.join(map(repr, names)) or 'none'}."
            )
        given[name] = entry
    return given


def _files_read(fit: FittedModel, options: PredictOptions) -> list[Any]:
    return [*options.target_files, *fit.data.inputs, *options.covariate]
