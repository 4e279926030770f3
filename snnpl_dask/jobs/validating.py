"""Fit without some observations, predict them, and score the predictions."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Moved, Points
from snnpl_dask.errors import InputError, announce
from snnpl_dask.io.loading.covariates import covariate_arrays, covariate_rasters
from snnpl_dask.io.loading.opening import Inside, as_data
from snnpl_dask.io.source.crs import reprojector
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.jobs import parameter_map
from snnpl_dask.jobs.prediction_table import prediction_table
from snnpl_dask.kriging.neighbourhoods import neighbour_count
from snnpl_dask.kriging.predictor import Predictor, kriging_warnings
from snnpl_dask.modelling.checked_fit import fit_data, for_data
from snnpl_dask.modelling.matching import against_targets, score_map
from snnpl_dask.modelling.outliers import as_mapped, with_spikes, without_suspects
from snnpl_dask.modelling.problem_setup import metric_for
from snnpl_dask.observations import of_model
from snnpl_dask.observations.second_variable import with_values_of
from snnpl_dask.options import split_options
from snnpl_dask.results.fitted_model import DataRecord, FittedModel
from snnpl_dask.results.validation import Validation
from snnpl_dask.runtime import run
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.settings import jobs
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import accepted
from snnpl_dask.settings.refusals import Facts
from snnpl_dask.settings.validating import ValidateOptions
from snnpl_dask.targets.sample import TargetSample
from snnpl_dask.validation import splits
from snnpl_dask.validation.held_out import HeldOut, Scorer, score
from snnpl_dask.wording import opt

Keep = Callable[[int, Points], None]  # takes a fold's number, and some of its predictions


def validate(data: Any, **options: Any) -> Validation:
    own, settings, read, cluster = split_options(options, *jobs.VALIDATE)
    accepted(settings, Facts())
    read = settings.reading(read)
    with connected(cluster):
        data = as_data(data, read)
        if settings.parameter_map is not None:
            parameter_map.check(data, settings.parameter_map)
        result = validate_data(data, settings, own, read)
        if settings.parameter_map is not None:
            parameter_map.write(result.fit, data, settings.parameter_map)
    return replace(result, warnings=announce(result.warnings))


def validate_data(
    data: Data,
    settings: FitOptions,
    options: ValidateOptions,
    read: ReadOptions | None = None,
    fit: FittedModel | None = None,
    targets: TargetSample | None = None,
) -> Validation:
    """Validate a model, on whatever cluster is current. It logs no warning: the result carries them.

    `read` is how `data` was read, if it does not record that. A given `fit`, to all the data, is not made again.
    `targets` are those of the map that the scores are to describe.
    """
    settings = for_data(data, replace(settings, kriging=options.kriging or settings.kriging))
    if options.output is not None:
        inputs = [data.origin.get("input"), options.test, options.at, options.like, options.mask]
        files.refuse_overwrite(options.output, [*inputs, *covariate_rasters(data).values()])
    started = time.perf_counter()
    with prediction_table(options.output, data.source.clock) as keep, run.one_blas_thread():
        if options.matched or options.gaps:
            result = _matched(data, settings, options, fit, targets, keep)
        else:
            result = _in_splits(data, settings, options, read or ReadOptions(), fit, targets, keep)
    facts = {"design": options.design, **result.validation}
    return replace(result, validation=facts, seconds=time.perf_counter() - started)


def _matched(
    data: Data,
    settings: FitOptions,
    options: ValidateOptions,
    fit: FittedModel | None,
    targets: TargetSample | None,
    keep: Keep | None,
) -> Validation:
    if options.gaps and data.grid is data.cube is None:
        raise InputError(
            f"{opt('gaps', True)} needs a raster, and these are points. Use {opt('matched', True)}."
        )
    if targets is None or options.targets:
        wanted = options.targets | {"krige_neighbors": options.krige_neighbors}
        targets = TargetSample.by_default(data, settings.seed, **wanted)
    if options.gaps and targets.points is None:
        raise InputError(
            f"{opt('gaps', True)} holds out patches like the raster's own gaps, and it has none. "
            f"Use {opt('block_size')}."
        )
    fit = fit or fit_data(data, settings, targets=targets)
    fitted = without_suspects(data, fit.suspects if settings.auto else fit.dropped)
    scored, design, facts = score_map(fit, fitted, settings, targets)
    for fold in range(len(design.folds) if keep else 0):
        keep(fold + 1, scored.rows.take(design.fold_numbers == fold))  # type: ignore[misc]
    total, count = scored.total, len(np.unique(design.rows))
    warnings = [*fit.warnings, *_warnings(total, settings)]
    pit, places = total.sums.pit.tolist(), total.places(data.frame)
    return Validation(fit, count, scored.scores, scored.baselines, pit, warnings, 0.0, facts, places)


def _in_splits(
    data: Data,
    settings: FitOptions,
    options: ValidateOptions,
    read: ReadOptions,
    fit: FittedModel | None,
    targets: TargetSample | None,
    keep: Keep | None,
) -> Validation:
    total, warnings = None, []
    for fold, (fitted, training, test) in enumerate(_fits(data, settings, options, read, fit), start=1):
        training = as_mapped(fitted, training)
        test = training if options.leave_one_out else test
        predictor = Predictor.of(
            with_spikes(fitted, training), training, options.krige_neighbors, settings.seed, options.kriging
        )
        frame = data.frame if options.test is None else test.frame
        part = score(
            Scorer(predictor, training, frame, options.leave_one_out), test, keep and partial(keep, fold)
        )
        total = part if total is None else total + part
    assert total is not None
    if options.folds or options.block_size:
        fitted = fit or fit_data(data, settings)
    if options.test is not None:
        warnings = [f"In the test data: {warning}" for warning in test.warnings]
    singly = options.leave_one_out or options.holdout is not None
    facts = {} if targets is None else against_targets(total, singly, fitted, data, targets)
    warnings = [*fitted.warnings, *warnings, *_warnings(total, settings)]
    sums, places = total.sums, total.places(frame)
    return Validation(
        fitted, sums.n, total.scores, total.baselines, sums.pit.tolist(), warnings, 0.0, facts, places
    )


def _warnings(total: HeldOut, settings: FitOptions) -> list[str]:
    sums = total.sums
    warnings = kriging_warnings(
        Counter(targets=sums.n, regularised=sums.regularised, extrapolated=sums.extrapolated)
    )
    if sums.certain:
        remedy = f", or fit with {opt('nugget', True)}" if settings.leaves_open("nugget") else ""
        warnings.append(
            f"{sums.certain:,} of the {sums.n:,} test values have no predictive variance, as at a fitted "
            f"observation's own location. Test at other locations{remedy}."
        )
    return warnings


def _fits(
    data: Data, settings: FitOptions, options: ValidateOptions, read: ReadOptions, fit: FittedModel | None
) -> Iterator[tuple[FittedModel, Data, Data]]:
    """Each fit, with the data that it saw and the data that it is to predict."""

    def fitted(training: Data, test: Data | None) -> FittedModel:
        """Fit the training data. `--auto` may see where the test values are."""
        places = TargetSample(None, neighbour_count(options.krige_neighbors))
        if test is not None and settings.auto:
            places = TargetSample.at(test, training, places.neighbors, settings.seed)
        return fit_data(training, settings, targets=places)

    if data.n < 2:
        raise InputError("There is only one observation. A validation needs more data.")
    if options.leave_one_out:
        yield fit or fitted(data, None), data, data
        return
    if options.test is not None:
        data = with_values_of(options.test, data, read)
        test = _test_data(options.test, data, fit.data if fit else DataRecord.of(data), read)
        yield fit or fitted(data, test), data, test
        return
    parts: Iterable[splits.Split]
    if options.holdout is not None:
        parts = [splits.holdout(data, options.holdout, settings.seed)]
    else:
        settings = replace(settings, stderr="none", simulator=None, hold_thinning=False)
        count, stations = options.folds or 5, data.source.clock is not None and data.cube is None
        parts = (splits.station_folds if stations else splits.random_folds)(data, count, settings.seed)
        if options.block_size is not None:
            metric = metric_for(data, settings.distance)[0]
            parts = splits.block_folds(data, metric, options.block_size, count, settings.seed)
    for training, test in parts:
        yield fitted(training, test), training, test


def _test_data(test: Any, fitted: Data, record: DataRecord, read: ReadOptions) -> Data:
    """Read the test data as the fitted data was read, and bring it into that CRS and window."""
    source = fitted.source
    record = replace(record, origin=record.origin or {"input": "", "options": read.given()})
    rasters = record.covariate_rasters | covariate_arrays(fitted)
    data = of_model.read_like(test, record, source.covariate_names, source.clock, ReadOptions(), rasters)
    of_model.check_clock(source.clock, data.source.clock)
    if data.crs and record.crs and data.crs != record.crs:
        moved = Moved(reprojector(data.crs, record.crs))
        data = data.then(moved, crs=record.crs, geographic=record.geographic)
    window = ReadOptions(bbox=record.origin["options"].get("bbox")).window(record.geographic)
    return data if window is None else data.then(Inside(window))
