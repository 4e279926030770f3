"""The empirical semivariogram."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.analysis.options.fit import FitOptions
from snnpl_dask.analysis.preparation import metric_for, prepare
from snnpl_dask.analysis.reading import ReadOptions, as_data
from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError, announce, check_integer, check_number
from snnpl_dask.estimate.problem import Problem, check_columns
from snnpl_dask.model.trend import Trend
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.options import split_options
from snnpl_dask.results import markup
from snnpl_dask.results.summary import number
from snnpl_dask.runtime import run
from snnpl_dask.runtime.cluster import ClusterOptions, connected
from snnpl_dask.variography.empirical import semivariogram
from snnpl_dask.variography.pair_sums import Bins

COLUMNS = ("lower", "upper", "pairs", "lag", "semivariance", "fraction")


@dataclass(frozen=True)
class VariogramOptions:
    bins: int = 15
    max_lag: float | None = None
    azimuth: float | None = None
    distance: str | None = None
    trend: str = "none"
    trend_size: int = 500
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "bins", check_integer("bins", self.bins, 1, 1000))
        if self.max_lag is not None and check_number("max_lag", self.max_lag) <= 0:
            raise InputError(f"max_lag = {self.max_lag:g} is out of range: it must be positive.")
        if self.azimuth is not None:
            check_number("azimuth", self.azimuth)
            if self.distance == "chordal":
                raise InputError(
                    "--azimuth needs a plane. Use --distance equirectangular, or project the data."
                )
        self.as_fit()

    def as_fit(self) -> FitOptions:
        shared = {name: getattr(self, name) for name in ("distance", "trend", "trend_size", "seed")}
        return FitOptions(anisotropic=self.azimuth is not None, **shared)


@dataclass(frozen=True, eq=False, repr=False)
class Variogram:
    """The result of `variogram`. Each array has one entry for each bin (lower, upper] that holds a pair."""

    lower: Floats
    upper: Floats
    pairs: Ints  # that were used
    lag: Floats  # their mean
    semivariance: Floats
    fraction: Floats  # the chance that each of the bin's pairs had of being used
    n: int
    distance_unit: str
    title: str
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `snnpl variogram --json` prints."""
        columns = {name: getattr(self, name).tolist() for name in COLUMNS}
        return columns | {"n": self.n, "distance_unit": self.distance_unit, "warnings": self.warnings}

    def _cells(self) -> list[list[str]]:
        rows = zip(self.lag, self.semivariance, self.pairs, self.fraction, strict=True)
        return [[f"lag ({self.distance_unit})", "semivariance", "pairs", "of the bin"]] + [
            [number(lag), number(value), f"{pairs:,}", "all" if share == 1 else f"{100 * share:.2g}%"]
            for lag, value, pairs, share in rows
        ]

    def __repr__(self) -> str:
        return "\n".join([self.title, *("".join(cell.rjust(15) for cell in row) for row in self._cells())])

    def _repr_html_(self) -> str:
        return markup.table(self._cells(), self.title)


def variogram(data: Any, **options: Any) -> Variogram:
    """The classical semivariogram of `data`: the result of `open`, or anything that `open` takes.

    The options are those of `snnpl variogram`: `bins`, `max_lag` (a third of the data's extent), `azimuth`,
    `distance`, `trend`, `trend_size`, and those of `open`. With a trend or covariates it is of the residuals.
    """
    settings, read, cluster = split_options(options, VariogramOptions, ReadOptions, ClusterOptions)
    with connected(cluster):
        result = _variogram(as_data(data, read), settings)
    announce(result.warnings)
    return result


def _variogram(data: Data, options: VariogramOptions) -> Variogram:
    if data.n < 2:
        raise InputError("There is one observation, and a variogram needs pairs.")
    metric, warnings = metric_for(data, options.distance, options.azimuth is not None)
    title, step = f"{data.source.name}: semivariogram", None
    if options.trend != "none" or data.source.covariate_names:
        prepared = prepare(data, options.as_fit())
        step, warnings = _least_squares(prepared.problem, prepared.trend).remove, prepared.warnings
        title += " of the residuals"
    max_lag = options.max_lag or metric.extent(data.frame) / 3
    azimuths: tuple[float, ...] = (0.0,)
    if options.azimuth is not None:
        azimuths = tuple(options.azimuth + turn for turn in (0, 45, 90, 135))
        title += f" towards {options.azimuth:g}° ± 22.5°"
    bins = Bins(np.linspace(0, max_lag, options.bins + 1)[1:], azimuths)
    binned = semivariogram(data, metric, bins, options.seed, step)
    filled = binned.pairs[0] > 0
    if not filled.any():
        raise InputError(f"No pair of observations is within {max_lag:g} {metric.unit}. Raise --max-lag.")
    if not filled.all():
        warnings.append(f"{(~filled).sum()} of the {options.bins} bins hold no pair, and were left out.")
    pairs = np.rint(binned.pairs[0]).astype(np.int64)
    columns = (bins.lower, bins.upper, pairs, binned.lag[0], binned.semivariance[0], binned.chance)
    return Variogram(
        **{name: column[filled] for name, column in zip(COLUMNS, columns, strict=True)},
        n=data.n,
        distance_unit=metric.unit,
        title=title,
        warnings=[*data.warnings, *warnings],
    )


def _least_squares(problem: Problem, trend: Trend) -> Trend:
    """The trend, with the coefficients that a fit would estimate found by ordinary least squares."""
    if not problem.coefficients:
        return trend
    gram = run.map_reduce(partial(_gram, problem), problem.data.tiles, stage="Trend")
    check_columns(gram, problem.coefficients)
    names = list(problem.centring.linear)
    fitted = problem.centring.least_squares(gram, dict.fromkeys(names, 0.0), names)
    return Trend(trend.covariates, trend.plane, None, {name: fitted[name] for name in problem.coefficients})


def _gram(problem: Problem, tile: int) -> Floats:
    columns = problem.centring.columns(problem.data.read(tile))
    return columns.T @ columns
