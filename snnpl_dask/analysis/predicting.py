"""Predict from a fitted model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from snnpl_dask.analysis import reopening
from snnpl_dask.analysis.map_tiles import NAMES, Mapper, map_warnings, observed_cells
from snnpl_dask.analysis.options import jobs
from snnpl_dask.analysis.options.keywords import as_keywords
from snnpl_dask.analysis.options.predict import PredictOptions
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError, announce
from snnpl_dask.io.loading.covariates import RasterCovariate, covariate_rasters, raster_name
from snnpl_dask.io.loading.targets import (
    Targets,
    reprojector,
    target_table,
    targets_at,
    targets_like,
    targets_of_grid,
)
from snnpl_dask.io.output.results import collect_results, write_results
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.kriging.kriger import Kriger
from snnpl_dask.options import split_options
from snnpl_dask.results import model_file
from snnpl_dask.results.fit import FittedModel, as_fit
from snnpl_dask.runtime.cluster import connected

_FEWEST_TILES = 16
_SMALLEST_TILE = 1024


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
    if options.output is None:
        dataset, counts = collect_results(targets, NAMES, mapper, "Predicting")
        warnings += map_warnings(counts)
        return dataset.assign_attrs(warnings="\n".join(warnings)) if warnings else dataset
    key = _resume_key(fit, data, options, rasters)
    counts = write_results(targets, NAMES, mapper, options.output, "Predicting", key)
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
    if columns := _target_columns(names, rasters, options):
        target_table(options.at, ReadOptions(), columns)


def _target_columns(names: tuple[str, ...], rasters: dict[str, str], options: PredictOptions) -> list[str]:
    """The covariates with no raster, which only a table of targets can supply."""
    columns = [name for name in names if name not in rasters]
    if columns and options.at is None:
        raise InputError(
            f"The covariate {columns[0]!r} is missing at the targets: it was a column, and a grid has none. "
            "Give a raster of it with --covariate, or use --at with a table that has the column."
        )
    return columns


def _plan(
    fit: FittedModel, data: Data, options: PredictOptions, rasters: dict[str, str]
) -> tuple[Targets, Mapper]:
    crs, names = data.crs or fit.data.crs, fit.model.trend.covariates
    columns = _target_columns(names, rasters, options)
    targets = _spread(_target_reader(fit, data, options, columns), options.tile_size).in_crs(crs)
    return targets, Mapper(
        Kriger.of(fit.model, data, options.krige_neighbors, fit.settings.get("seed", 0), options.kriging),
        reprojector(targets.crs, crs),
        {
            name: RasterCovariate(rasters[name], crs) if name in rasters else columns.index(name)
            for name in names
        },
        Window(*data.bounds, fit.model.metric.period),
        observed_cells(data) if options.fill else None,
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
    return [options.at, options.like, *fit.data.inputs, *options.covariate]


def _target_reader(
    fit: FittedModel, data: Data, options: PredictOptions, columns: list[str]
) -> Callable[..., Targets]:
    if options.at is not None:
        named = {"x": options.x, "y": options.y}
        if options.x is None and options.y is None:
            earlier = fit.data.origin.get("options", {})
            named |= reopening.coordinate_columns(reopening.as_table(options.at), earlier)
        return partial(
            targets_at, options.at, x=named["x"], y=named["y"], crs=options.crs, covariates=columns
        )
    return (
        partial(targets_of_grid, data)
        if options.fill
        else partial(targets_like, options.like, crs=options.crs)
    )


def _spread(read: Callable[..., Targets], tile_size: int | None) -> Targets:
    """Kriging costs far more than reading, so few targets are read again in tiles enough for every core."""
    targets = read(tile_size=tile_size)
    if tile_size is None and targets.layout.tile_count < _FEWEST_TILES / 2 and targets.n > _SMALLEST_TILE:
        return read(tile_size=max(targets.n // _FEWEST_TILES + 1, _SMALLEST_TILE))
    return targets
