"""Charts of the fitted model against the data: the variogram and the marginal distribution."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from matplotlib.axes import Axes

from snnpl_dask.data.dataset import Data
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.model.structures.derivatives import TermDerivatives
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.plots import style
from snnpl_dask.plots.style import Picture
from snnpl_dask.units import labelled, squared_unit
from snnpl_dask.variography.empirical import Binned, Effort, semivariogram
from snnpl_dask.variography.pair_sums import Bins
from snnpl_dask.variography.series import in_time

_EFFORT = Effort(exact=5000, gathered=150_000, budget=5_000_000, enough=40_000)  # finer than the eye
_FEWEST_PAIRS = 10
_MANY = 10_000  # observations, enough for narrow sectors
_DIRECTIONS = (
    (style.BLUE, ", long axis"),
    ("#3d9970", ""),
    (style.ORANGE, ", short axis"),
    ("#8e6bb8", ""),
)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The variogram of the Gaussian field behind the data, which is what the model describes."""

    model: Model
    binned: Binned

    @classmethod
    def of(cls, data: Data, model: Model) -> Self:
        field, extent = model.field, model.plain_metric.extent(data.frame)
        spacing = extent / math.sqrt(2 * (data.n if model.clock is None else data.slices.counts.max()))
        longest = min(extent / 2, max(1.5 * field.practical_range, 12 * spacing))
        even = np.linspace(0, longest, 16)[1:]
        # The fit sees the shortest lags, so the first bin is cut finer down to them.
        short = even[0] / 1.6 ** np.arange(math.ceil(math.log(2 * even[0] / spacing, 1.6)), 0, -1)
        # A grid's shortest lags have few directions, which a wide sector would not centre on.
        width = 180 if not field.family.anisotropic else 45 if data.n < _MANY else 15
        azimuths = tuple((field.params.get("azimuth", 0.0) + turn) % 180 for turn in range(0, 180, width))
        bins = Bins(np.concatenate([short, even]), azimuths)
        bins = bins if model.clock is None else in_time(bins, data, model.plain_metric)
        return cls(model, semivariogram(data, model.plain_metric, bins, 0, model.standardise, _EFFORT))

    @property
    def width(self) -> int:
        """The width of a sector of directions, in degrees."""
        return 180 // len(self.binned.bins.azimuths)

    @property
    def directions(self) -> range:
        """The sectors to show: one every 45° from the long axis."""
        return range(0, len(self.binned.bins.azimuths), max(1, 45 // self.width))

    @property
    def _unit(self) -> float:
        return self.model.field.variance if self.model.field.family.gaussian else 1.0

    def empirical(self, direction: int) -> tuple[Floats, Floats]:
        """The lags and the empirical semivariances in one direction.

        In time, the directions are within a step, and then come again for each class of time lag.
        """
        pairs = self.binned.pairs[direction]
        filled = pairs >= max(1, min(_FEWEST_PAIRS, pairs.max()))
        return self.binned.lag[direction, filled], self._unit * self.binned.semivariance[direction, filled]

    def fitted(self, direction: int, lags: Floats, time_lag: float = 0.0) -> Floats:
        """The model's semivariance at some lags, averaged over the direction's sector as the pairs are."""
        field = self.model.field
        angles = np.radians(self.width * (direction + np.linspace(-4, 4, 9) / 9))
        stretches = np.hypot(np.cos(angles), np.sin(angles) / field.params.get("ratio", 1.0))
        if not time_lag:
            return self._unit * np.mean([field.decorrelation(lags * each) for each in stretches], axis=0)
        joint, times = TermDerivatives(field, self.binned.bins.upper[0]), np.full(len(lags), time_lag)
        return self._unit * np.mean([joint(lags * each, times)[0] for each in stretches], axis=0)


def draw_variograms(comparison: Comparison, unit: str | None = None) -> list[Picture]:
    model = comparison.model
    subject = "the data" if model.trend.constant else "the residuals"
    if not model.field.family.gaussian:
        subject += ", mapped to the standard Gaussian field that the model describes"
    title, sectors = "Semivariogram", ""
    if model.field.family.anisotropic:
        title, sectors = "Directional semivariograms", f" Each direction is ± {comparison.width / 2:g}°."
    captions = [
        (title, f"Of {subject}, with the fitted curve.{sectors}"),
        ("Short lags", "The same on logarithmic axes. Near pairs decide the fit, and most of a prediction."),
    ]
    plots = [partial(plot_variogram, logarithmic=False), partial(plot_variogram, logarithmic=True)]
    if model.clock is not None:
        captions[0] = (title, f"Of {subject}, within a step, with the fitted curve.{sectors}")
        captions.append(
            ("Lag against time lag", "Between steps, with the fitted curves. Lag 0 is the same place.")
        )
        plots.append(partial(plot_time_lags))
    pictures = []
    for plot, (name, caption) in zip(plots, captions, strict=True):
        with style.canvas() as axes:
            plot(axes, comparison)
            if model.field.family.gaussian:
                axes.set_ylabel(style.plain(labelled("semivariance", squared_unit(unit))))
            pictures.append(Picture(name, caption, "svg", style.encode(axes, "svg")))
    return pictures


def plot_variogram(axes: Axes, comparison: Comparison, logarithmic: bool) -> None:
    bins, model = comparison.binned.bins, comparison.model
    shortest = np.nanmin(comparison.binned.lag[:, bool(bins.later) :], initial=bins.upper[-1] / 2)
    lags = np.geomspace(0.8 * shortest if logarithmic else bins.upper[-1] / 1e4, bins.upper[-1], 300)
    for direction, (dots, role) in zip(comparison.directions, _DIRECTIONS, strict=False):
        line, labels = dots, [f"{bins.azimuths[direction]:.0f}°{role}", None]
        if len(bins.azimuths) == 1:
            line, labels = style.ORANGE, ["empirical", "fitted"]
        axes.plot(*comparison.empirical(direction), "o", color=dots, markersize=4, label=labels[0], zorder=3)
        axes.plot(lags, comparison.fitted(direction, lags), color=line, linewidth=1.6, label=labels[1])
    if logarithmic:
        style.log_axes(axes)
    else:
        axes.set(xlim=(0, None), ylim=(0, None))
    _label(axes, model)
    axes.legend(loc="best")


def plot_time_lags(axes: Axes, comparison: Comparison) -> None:
    """Draw the variogram with a curve for each time lag; under anisotropy, along the long axis."""
    binned, clock = comparison.binned, comparison.model.clock
    assert clock is not None
    lags, classes = np.linspace(0, binned.bins.upper[-1], 200), binned.class_lags.tolist()
    for at, (time, colour) in enumerate(zip(classes, style.in_order(len(classes)), strict=True)):
        if binned.pairs[kind := at * len(binned.bins.azimuths)].any():
            axes.plot(*comparison.empirical(kind), "o", color=colour, markersize=3, zorder=3)
            some = lags if time else lags[1:]
            axes.plot(
                some, comparison.fitted(0, some, time), color=colour, linewidth=1.2, label=f"{time:.3g}"
            )
    _label(axes, comparison.model)
    style.time_legend(axes, clock.unit)


def _label(axes: Axes, model: Model) -> None:
    axes.set_xlabel(style.plain(labelled("lag", model.plain_metric.unit)))
    axes.set_ylabel("semivariance" if model.field.family.gaussian else "semivariance, Gaussian scale")


def marginal_density(field: Field, residuals: Floats) -> Floats:
    """The density of an observation less its median: φ(g) · dg/dz, where z = mean + √v · from_gaussian(g)."""
    sd, median = math.sqrt(field.variance), field.from_gaussian(np.zeros(1))
    g, log_derivative = field.family.marginal.to_gaussian((residuals + median) / sd, field.params)
    return np.exp(log_derivative - g * g / 2) / (sd * math.sqrt(2 * math.pi))


def draw_marginal(
    field: Field, residuals: Floats, unit: str | None = None, transformed: bool = False
) -> Picture:
    low, high = np.quantile(residuals, [0.002, 0.998])
    margin = 0.1 * (high - low) or math.sqrt(field.variance)
    edges = np.linspace(low - margin, high + margin, int(np.clip(math.sqrt(len(residuals)), 8, 60)) + 1)
    density = np.histogram(residuals, edges)[0] / (len(residuals) * np.diff(edges))
    values = np.linspace(edges[0], edges[-1], 300)
    with style.canvas() as axes:
        axes.stairs(density, edges, fill=True, color=style.BLUE, alpha=0.45, label="observations")
        axes.plot(values, marginal_density(field, values), color=style.ORANGE, label="fitted")
        label = "residual of the transformed value" if transformed else labelled("residual", unit)
        axes.set(xlabel=style.plain(label), ylabel="density")
        axes.margins(y=0.2)
        axes.legend(loc="upper right", ncols=2, borderaxespad=0)
        caption = f"The observations less the model's median, with the fitted {field.family.marginal.name} marginal."
        return Picture("Distribution", caption, "svg", style.encode(axes, "svg"))
