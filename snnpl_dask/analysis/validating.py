"""Fit without some observations, predict them, and score the predictions."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from snnpl_dask.analysis import parameter_map, reopening
from snnpl_dask.analysis.fitting import fit_data
from snnpl_dask.analysis.options import jobs
from snnpl_dask.analysis.options.fit import FitOptions
from snnpl_dask.analysis.options.validate import ValidateOptions
from snnpl_dask.analysis.prediction_table import prediction_table
from snnpl_dask.analysis.preparation import metric_for
from snnpl_dask.analysis.reading import as_data
from snnpl_dask.analysis.second_variable import with_values_of
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Moved
from snnpl_dask.errors import InputError, announce, worded
from snnpl_dask.io.loading.covariates import covariate_arrays, covariate_rasters
from snnpl_dask.io.loading.opening import Inside
from snnpl_dask.io.source.crs import reprojector
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.kriging.kriger import Kriger, kriging_warnings
from snnpl_dask.options import split_options
from snnpl_dask.results.fit import FittedModel
from snnpl_dask.results.validation import Validation
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.validation import splits
from snnpl_dask.validation.held_out import Scorer, score


def validate(data: Any, **options: Any) -> Validation:
    own, settings, read, cluster = split_options(options, *jobs.VALIDATE)
    with connected(cluster):
        data = as_data(data, read)
        if settings.parameter_map is not None:
            parameter_map.check(data, settings.parameter_map)
        result = validate_data(data, settings, own, read)
        if settings.parameter_map is not None:
            parameter_map.write(result.fit, data, settings.parameter_map)
    fit = replace(result.fit, warnings=worded(result.fit.warnings), notes=worded(result.fit.notes))
    return replace(result, fit=fit, warnings=announce(result.warnings))


def validate_data(
    data: Data,
    settings: FitOptions,
    options: ValidateOptions,
    read: ReadOptions | None = None,
    fit: FittedModel | None = None,
) -> Validation:
    """The validation itself, on whatever cluster is current. It logs no warning: the result carries them.

    `read` is how `data` was read, if it does not record that. A given `fit`, to all the data, is not made again.
    """
    started, warnings, total = time.perf_counter(), [], None
    settings = replace(settings, kriging=options.kriging or settings.kriging)
    if options.output is not None:
        files.refuse_overwrite(
            options.output, [data.origin.get("input"), options.test, *covariate_rasters(data).values()]
        )
    with prediction_table(options.output, data.source.clock) as keep:
        for fold, (fitted, training, test) in enumerate(_fits(data, settings, options, read, fit), start=1):
            kriger = Kriger.of(
                fitted.model, training, options.krige_neighbors, settings.seed, options.kriging
            )
            frame = data.frame if options.test is None else test.frame
            part = score(
                Scorer(kriger, training, frame, options.leave_one_out), test, keep and partial(keep, fold)
            )
            total = part if total is None else total + part
    assert total is not None
    if options.folds or options.block_size:
        fitted = fit or fit_data(data, settings)
    if options.test is not None:
        warnings = [f"In the test data: {warning}" for warning in test.warnings]
    sums = total.sums
    warnings += kriging_warnings(
        Counter(targets=sums.n, regularised=sums.regularised, extrapolated=sums.extrapolated)
    )
    if sums.certain:
        remedy = ", or fit with --nugget" if settings.leaves_open("nugget") else ""
        warnings.append(
            f"{sums.certain:,} of the {sums.n:,} test values have no predictive variance, as at a fitted "
            f"observation's own location. Test at other locations{remedy}."
        )
    facts = (sums.n, total.scores, total.baselines, sums.pit.tolist(), [*fitted.warnings, *warnings])
    return Validation(fitted, *facts, time.perf_counter() - started, total.places(frame))


def _fits(
    data: Data,
    settings: FitOptions,
    options: ValidateOptions,
    read: ReadOptions | None,
    fit: FittedModel | None,
) -> Iterator[tuple[FittedModel, Data, Data]]:
    """Each fit, with the data that it saw and the data that it is to predict."""
    if options.test is not None or options.leave_one_out:
        if data.n < 2:
            raise InputError("There is only one observation. A validation needs more data.")
        if options.test is not None:
            data = with_values_of(options.test, data, read or ReadOptions())
        fit = fit or fit_data(data, settings)
        yield (
            fit,
            data,
            data if options.leave_one_out else _test_data(options.test, fit, data, read or ReadOptions()),
        )
        return
    parts: Iterable[splits.Split]
    if options.holdout is not None:
        parts = [splits.holdout(data, options.holdout, settings.seed)]
    elif options.gaps:
        parts = [splits.own_gaps(data, settings.seed)]
    else:
        settings, count = (
            replace(settings, stderr="none", simulator=None, hold_thinning=False),
            options.folds or 5,
        )
        stations = data.source.clock is not None and data.cube is None
        parts = (splits.station_folds if stations else splits.random_folds)(data, count, settings.seed)
        if options.block_size is not None:
            metric = metric_for(data, settings.distance)[0]
            parts = splits.block_folds(data, metric, options.block_size, count, settings.seed)
    for training, test in parts:
        yield fit_data(training, settings), training, test


def _test_data(test: Any, fit: FittedModel, fitted: Data, read: ReadOptions) -> Data:
    """Read as the fitted data was, and brought into its CRS and window."""
    origin = fit.data.origin or {"input": "", "options": read.given()}
    record = replace(fit.data, origin=origin)
    data = reopening.other_data(
        test, replace(fit, data=record), ReadOptions(), record.covariate_rasters | covariate_arrays(fitted)
    )
    reopening.check_clock(fit.model.clock, data.source.clock)
    if data.crs and record.crs and data.crs != record.crs:
        moved = Moved(reprojector(data.crs, record.crs))
        data = data.then(moved, crs=record.crs, geographic=record.geographic)
    window = ReadOptions(bbox=origin["options"].get("bbox")).window(record.geographic)
    return data if window is None else data.then(Inside(window))
