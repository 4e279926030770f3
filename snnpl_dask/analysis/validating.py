"""Fit without some observations, predict them, and score the predictions."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.analysis import reopening
from snnpl_dask.analysis.fitting import fit_data
from snnpl_dask.analysis.options.fit import FitOptions
from snnpl_dask.analysis.predicting import KRIGE_NEIGHBORS
from snnpl_dask.analysis.reading import ReadOptions, as_data
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.data.sampling import draw_exactly
from snnpl_dask.errors import InputError, announce, check_integer, check_number
from snnpl_dask.io.loading.opening import Inside
from snnpl_dask.io.source.crs import reprojector
from snnpl_dask.kriging.kriger import Kriger, kriging_warnings
from snnpl_dask.neighbours.search import MOST_NEIGHBOURS
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.options import split_options
from snnpl_dask.results.fit import Fit
from snnpl_dask.runtime.cluster import ClusterOptions, connected
from snnpl_dask.validation.held_out import score


@dataclass(frozen=True, eq=False)
class ValidateOptions:
    holdout: float | None = None
    test: Any = None
    krige_neighbors: int = KRIGE_NEIGHBORS

    def __post_init__(self) -> None:
        if (self.holdout is None) == (self.test is None):
            raise InputError("Say what to predict with exactly one of --holdout SHARE and --test FILE.")
        if self.holdout is not None and not 0 < check_number("holdout", self.holdout) < 1:
            raise InputError(
                f"holdout = {self.holdout:g} is out of range: it is a share in (0, 1), such as 0.1."
            )
        neighbors = check_integer("krige_neighbors", self.krige_neighbors, 1, MOST_NEIGHBOURS)
        object.__setattr__(self, "krige_neighbors", neighbors)


@dataclass(frozen=True, eq=False)
class Validation:
    fit: Fit  # to the observations that were not held out
    n_test: int
    scores: dict[str, float]
    pit: list[int]  # histogram of the probability integral transform: flat when calibrated
    warnings: list[str]  # the fit's, then the prediction's
    seconds: float

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"fit": self.fit.to_dict()}


def validate(data: Any, **options: Any) -> dict[str, Any]:
    """Score a model on a share of `data` that its fit never sees (`holdout=0.1`), or on others (`test=`).

    The other options are `krige_neighbors` and those of `fit`. The result is what `--json` prints:
    `fit`, `n_test`, `scores` (`mae`, `rmse`, `crps`, `coverage`, `interval_score`), `pit` and `warnings`.
    """
    return validation(data, **options).to_dict()


def validation(data: Any, **options: Any) -> Validation:
    own, settings, read, cluster = split_options(
        options, ValidateOptions, FitOptions, ReadOptions, ClusterOptions
    )
    with connected(cluster):
        result = validate_data(as_data(data, read), settings, own, read)
    announce(result.warnings)
    return result


def validate_data(
    data: Data,
    settings: FitOptions,
    options: ValidateOptions,
    read: ReadOptions | None = None,
    fit: Fit | None = None,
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


def _test_data(test: Any, fit: Fit, read: ReadOptions) -> Data:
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
