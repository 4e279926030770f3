"""Fit without some observations, predict them, and score the predictions."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.analysis import reopening
from snnpl_dask.analysis.fitting import fit_data
from snnpl_dask.analysis.options import jobs
from snnpl_dask.analysis.options.fit import FitOptions
from snnpl_dask.analysis.options.validate import ValidateOptions
from snnpl_dask.analysis.reading import as_data
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.data.sampling import draw_exactly
from snnpl_dask.errors import InputError, announce, wording
from snnpl_dask.io.loading.opening import Inside
from snnpl_dask.io.source.crs import reprojector
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.kriging.kriger import Kriger, kriging_warnings
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.options import split_options
from snnpl_dask.results.fit import FittedModel
from snnpl_dask.results.validation import Validation
from snnpl_dask.runtime.cluster import connected
from snnpl_dask.validation.held_out import score


def validate(data: Any, **options: Any) -> Validation:
    own, settings, read, cluster = split_options(options, *jobs.VALIDATE)
    with connected(cluster):
        result = validate_data(as_data(data, read), settings, own, read)
    fit = replace(result.fit, warnings=list(map(wording.get(), result.fit.warnings)))
    return replace(result, fit=fit, warnings=announce(result.warnings))


def validate_data(
    data: Data,
    settings: FitOptions,
    options: ValidateOptions,
    read: ReadOptions | None = None,
    fit: FittedModel | None = None,
) -> Validation:
    """The validation itself, on whatever cluster is current. It logs no warning: the result carries them.

    `read` is how `data` was read, if it does not record that. With `test`, a given `fit` is not made again.
    """
    started, warnings = time.perf_counter(), []
    if options.holdout is not None:
        data, test = _split(data, options.holdout, settings.seed)
        fit = fit_data(data, settings)
    else:
        fit = fit or fit_data(data, settings)
        test = _test_data(options.test, fit, read or ReadOptions())
        warnings = [f"In the test data: {warning}" for warning in test.warnings]
    sums = score(Kriger.of(fit.model, data, options.krige_neighbors, settings.seed), test)
    warnings += kriging_warnings(Counter(targets=sums.n, regularised=sums.regularised))
    if sums.certain:
        warnings.append(
            f"{sums.certain:,} of the {sums.n:,} test values have no predictive variance, as at a fitted "
            "observation's own location. Test at other locations, or fit with --nugget."
        )
    warnings = [*fit.warnings, *warnings]
    return Validation(fit, sums.n, sums.scores, sums.pit.tolist(), warnings, time.perf_counter() - started)


def _split(data: Data, share: float, seed: int) -> tuple[Data, Data]:
    count = round(share * data.n)
    if not 0 < count < data.n:
        raise InputError(
            f"A holdout of {share:g} of {data.n:,} observations leaves nothing to {'fit' if count else 'test'}. "
            f"Use a {'smaller' if count else 'larger'} share."
        )
    subset = draw_exactly(data, count, seed, "holdout")
    rest = replace(data.then(subset.rest()), origin={})
    # The test set needs no scan of its own: its counts are what the rest lacks.
    counts = data.summary.counts - rest.summary.counts
    return rest, replace(data, steps=(*data.steps, subset), summary=replace(data.summary, counts=counts))


def _test_data(test: Any, fit: FittedModel, read: ReadOptions) -> Data:
    """Read as the fitted data was, and brought into its CRS and window."""
    origin = fit.data.origin or {"input": "", "options": read.given()}
    record = replace(fit.data, origin=origin)
    data = reopening.other_data(test, replace(fit, data=record), ReadOptions(), record.covariate_rasters)
    if data.crs and record.crs and data.crs != record.crs:
        moved = _Moved(reprojector(data.crs, record.crs))
        data = data.then(moved, crs=record.crs, geographic=record.geographic)
    window = ReadOptions(bbox=origin["options"].get("bbox")).window(record.geographic)
    return data if window is None else data.then(Inside(window))


@dataclass(frozen=True)
class _Moved:
    reproject: Callable[[Floats], Floats]

    def __call__(self, points: Points) -> Points:
        coords = self.reproject(points.coords)
        return replace(points, coords=coords).take(np.isfinite(coords.sum(axis=1)))
