"""Predict one tile of a map: from targets in their own CRS to predictions and variances."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.io.loading.targets import Targets
from snnpl_dask.io.output.results import TileResult
from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.kriging.predictor import Predictor, kriging_warnings
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.targets.placement import LACKING, Placement
from snnpl_dask.wording import opt


@dataclass(frozen=True, eq=False)
class Mapper:
    """Predicts a tile of targets: the mean, the variance, the quantiles and then the chances of exceeding."""

    predictor: Predictor
    placed: Placement
    bounds: Window  # of the data
    observed: Callable[[Points], Floats] | None = None  # values to keep, and NaN where to predict
    quantiles: tuple[float, ...] = ()
    limits: tuple[float, ...] = ()
    possible: tuple[float, float] = (-math.inf, math.inf)  # the values that the data suggest can occur
    dtype: str = "float64"  # that the results are stored in

    def __call__(self, targets: Points) -> TileResult:
        columns = np.full((len(targets), 2 + len(self.quantiles) + len(self.limits)), np.nan)
        if self.observed is not None:
            values = self.observed(targets)
            known = ~np.isnan(values)
            columns[known] = self._certain(values[known])
        wanted = np.flatnonzero(np.isnan(columns[:, 0]))
        rows, points, counts = self.placed(targets.take(wanted))
        counts.update(kept=len(targets) - len(wanted))
        if len(rows):
            forecast = self.predictor(points)
            answers = self._answers(forecast)
            inside = int(self.bounds.contains(points.coords).sum())
            counts.update(targets=len(rows), regularised=forecast.regularised, inside=inside)
            counts.update(extrapolated=forecast.extrapolated)
            counts.update(informed=int((forecast.spread < 0.999).sum()))
            low, high = self.possible
            counts.update(impossible=int(((answers[:, 0] < low) | (answers[:, 0] > high)).sum()))
            held = np.abs(answers) <= np.finfo(self.dtype).max
            counts.update(overflowed=int((~held).any(axis=1).sum()))
            counts.update(overflowed_float32=int((~held & np.isfinite(answers)).any()))
            columns[wanted[rows]] = np.where(held | np.isnan(answers), answers, np.copysign(np.inf, answers))
        return TileResult(targets.ids, columns, counts)

    def _answers(self, forecast: Forecast) -> Floats:
        quantiles = map(forecast.quantile, map(NormalDist().inv_cdf, self.quantiles))
        return np.column_stack([*forecast.moments(), *quantiles, *map(forecast.exceedance, self.limits)])

    def _certain(self, values: Floats) -> Floats:
        above = (values > limit for limit in self.limits)
        return np.column_stack([values, np.zeros(len(values)), *[values] * len(self.quantiles), *above])


@dataclass(frozen=True, eq=False)
class MapPlan:
    """A prediction that is checked and ready to run."""

    targets: Targets
    mapper: Mapper
    warnings: list[str]
    key: list[Any] | None  # for resuming; None where an input is in memory


def possible_values(data: Data) -> tuple[float, float]:
    """The range of amounts, shares or percentages, where the observations all lie within one."""
    least, greatest = data.summary.least[0], data.summary.greatest[0]
    if least < 0:
        return -math.inf, math.inf
    percent = greatest == 100 or (greatest < 100 and data.source.value_unit in ("%", "percent"))
    rounding = 1e-6 * data.summary.sd[0]
    return -rounding, rounding + (1.0 if greatest <= 1 else 100.0 if percent else math.inf)


def lacking(counts: Counter[str]) -> str:
    """The names of the covariates that some targets lack, as text for a message."""
    names = [key.removeprefix(LACKING) for key, count in counts.items() if count and key.startswith(LACKING)]
    return " or ".join(map(repr, dict.fromkeys(name.partition("=")[0] for name in names)))


def map_warnings(counts: Counter[str], cells: int = 0) -> list[str]:
    """Warnings from the counts of all the tiles. `cells` counts those of a raster of which only holes are filled."""
    warnings = kriging_warnings(counts)
    if counts["unplaced"]:
        warnings.append(
            f"{counts['unplaced']:,} targets have no place in the data's CRS, and were left empty."
        )
    if counts["uncovered"]:
        warnings.append(
            f"The covariate {lacking(counts)} is missing at {counts['uncovered']:,} of the targets, "
            "which were left as nodata."
            + " A class that no observation has counts as missing."
            * any(count and key.startswith(LACKING) and "=" in key for key, count in counts.items())
        )
    if counts["kept"] and not (counts["targets"] or counts["uncovered"]):
        warnings.append(
            "No hole was filled, so the map only repeats the data. "
            f"Its {cells - counts['kept']:,} empty cells are taken to lie outside the data. "
            f"To fill them, use {opt('fill', True)} without {opt('holes_only', True)}."
            if cells > counts["kept"]
            else "No gap was left to fill, so the map only repeats the data. "
            f"For other cells, use {opt('resolution')} or {opt('like')}."
        )
    if counts["overflowed"]:
        warnings.append(
            f"At {counts['overflowed']:,} targets the prediction or its variance is too large to hold, and is "
            "infinite. Check the data for extreme values, and keep the targets near the data."
            + f" {opt('dtype', 'float64')} holds larger numbers."
            * bool(counts["overflowed_float32"])
        )
    if counts["targets"] and not (counts["inside"] or counts["informed"] or counts["kept"]):
        warnings.append(
            "Every target is outside the data and beyond its range, so the predictions are only the mean. "
            f"Check the targets' CRS ({opt('crs')}) and that x and y are not swapped."
        )
    return warnings
