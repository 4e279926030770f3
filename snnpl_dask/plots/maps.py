"""Maps of the prediction, the data, its trend and residuals, and the local parameters."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from snnpl_dask.data.points import Points
from snnpl_dask.model.spatial import Model
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.plots import style
from snnpl_dask.plots.overview import Overview
from snnpl_dask.plots.style import Picture
from snnpl_dask.units import labelled, with_unit

_FEW_POINTS = 5000  # drawn one by one
_LEFT, _RIGHT, _TOP, _BELOW = 0.55, 0.25, 0.2, 1.2  # inches; the colour bar is below
_WIDTHS = {
    "wide": 6.6,
    "square": 5.4,
    "tall": 4.2,
}  # inches, for a page that shows one, two or three in a row
_FEWEST_TESTED = 8  # in a square whose coverage is shown

Mark = Callable[[Axes], None]


@dataclass(frozen=True)
class _Colours:
    name: str
    low: float
    high: float
    label: str
    logarithmic: bool = False

    @classmethod
    def spanning(cls, name: str, label: str, *samples: Floats, skewed: bool = False) -> "_Colours":
        """A colour scale over all but the most extreme values of each sample, which would wash out the rest."""
        ends = np.array([np.quantile(values, [0.005, 0.995]) for values in samples])
        low, high = ends.min(), ends.max()
        if low == high:
            low, high = min(map(np.min, samples)), max(map(np.max, samples))
        high = high if high > low + 1e-9 * abs(low) else low + (abs(low) or 1.0)
        return cls(name, low, high, label, skewed and 0 < 8 * low < high)

    @property
    def paint(self) -> ScalarMappable:
        return ScalarMappable((LogNorm if self.logarithmic else Normalize)(self.low, self.high), self.name)


@dataclass(frozen=True, eq=False)
class Maps:
    data: Overview
    model: Model
    name: str
    unit: str | None
    predicted: Mapping[str, Overview]  # by the name of the result
    suspects: Sequence[tuple[float, float]] = ()  # their places, in the data's CRS

    def _label(self, text: str) -> str:
        return labelled(text, self.unit)

    @property
    def _shared(self) -> _Colours:
        shown = [self.data, *([self.predicted["prediction"]] if self.predicted else [])]
        samples = (each.points.values for each in shown)
        return _Colours.spanning(
            "viridis", self._label(self.name), *samples, skewed=self.model.transform is not None
        )

    def results(self, reproject: Callable[[Floats], Floats]) -> list[Picture]:
        """A map of each result of the prediction. `reproject` leads from the data's CRS to the prediction's."""
        if not self.predicted:
            return []
        dots, marked = _data_marks(self.data, self.predicted["prediction"], reproject)
        mark, marked = self._with_suspects(dots, marked, self.predicted["prediction"], reproject)
        pictures = []
        for name, overview in self.predicted.items():
            (kind, _, number), values = name.partition("_"), overview.points.values
            if kind == "prediction":
                title, caption, colours = "Prediction", "The expected value at each place.", self._shared
            elif kind == "variance":
                title, caption = "Standard deviation", "The likely size of the prediction's error."
                values = np.sqrt(values)
                unsure = values[values > 0] if values.any() else values  # observed cells would set the scale
                colours = _Colours.spanning("magma_r", self._label("standard deviation"), unsure)
                colours = colours if values.all() else replace(colours, low=0.0)
            elif kind == "quantile":
                title, colours = f"Quantile {number}", self._shared
                caption = f"A value lies below this with a chance of {100 * float(number):g}%."
            else:
                title = f"Chance of exceeding {with_unit(number, self.unit)}"
                caption, colours = (
                    "From the whole predictive distribution.",
                    _Colours("YlOrRd", 0, 1, "probability"),
                )
            pictures.append(_map(title, f"{caption} {marked}", overview, values, colours, mark))
        return pictures

    def _with_suspects(
        self, mark: Mark | None, caption: str, over: Overview, reproject: Callable[[Floats], Floats]
    ) -> tuple[Mark | None, str]:
        if not self.suspects:
            return mark, caption
        x, y = over.pixels.unwrapped(reproject(np.array(self.suspects))).T

        def rings(axes: Axes) -> None:
            if mark is not None:
                mark(axes)
            for colour, width in (("white", 3.0), ("#e31a1c", 1.5)):
                axes.scatter(x, y, 150, facecolors="none", edgecolors=colour, linewidths=width, zorder=3)

        when = "" if self.model.clock is None else ", of any step"
        return rings, f"{caption} Red rings are the suspects{when}."

    def observations(self) -> list[Picture]:
        data, model, points = self.data, self.model, self.data.points
        shown = (
            "The observations."
            if len(points) >= data.n or _dotted(data)
            else "One observation in each pixel."
        )
        mark, shown = self._with_suspects(None, shown, data, lambda coords: coords)
        pictures = [_map("Data", shown, data, points.values, self._shared, mark)]
        if model.trend.constant:
            return pictures
        trend, residuals = model.values(points, np.zeros((len(points), 1)))[:, 0], residuals_of(model, points)
        reach = _Colours.spanning("", "", np.abs(residuals)).high
        label = self._label("residual") if model.transform is None else "residual of the transformed value"
        return [
            *pictures,
            _map("Trend", "What the covariates and the trend explain.", data, trend, self._shared),
            _map("Residuals", "Data less trend.", data, residuals, _Colours("RdBu_r", -reach, reach, label)),
        ]

    def secondary(self, second: Overview, name: str, unit: str | None) -> Picture:
        values = second.points.values
        colours = _Colours.spanning("cividis", labelled(name, unit), values, skewed=True)
        return _map("Second variable", "Its observations help to predict the first.", second, values, colours)

    def parameters(self, at: Overview, values: Mapping[str, Floats]) -> list[Picture]:
        """A map of each local parameter that varies, at the points of an overview. `sd` stands for the variances."""
        model, pictures = self.model, []
        panels = {
            "sd": (
                "standard deviation",
                "How much the field varies.",
                None if model.transform else self.unit,
            ),
            "scale": ("scale", "How far the correlation reaches.", model.plain_metric.unit),
            "smoothness": ("smoothness", "Higher values mean a smoother surface.", None),
            "azimuth": ("direction", "Of the longest reach, clockwise from north.", "degrees"),
            "ratio": ("ratio", "The shortest reach as a share of the longest.", None),
            "share": ("nugget share", "The part of the variance that is noise.", None),
        }
        values = {**values, "share": values["nugget"] / values["sd"] ** 2}
        for key, (name, caption, unit) in panels.items():
            if key == "sd" or (key in values and np.ptp(values[key]) > 1e-6 * np.abs(values[key]).max()):
                label = labelled(name, unit)
                colours = _Colours.spanning("cividis", label, values[key], skewed=True)
                colours = _Colours("twilight", 0, 180, label) if key == "azimuth" else colours
                pictures.append(_map(f"Local {name}", caption, at, values[key], colours))
        return pictures

    def coverage(self, squares: Sequence[Sequence[float]]) -> list[Picture]:
        """A map of where the intervals cover the held-out values.

        Each square is west, south, east, north, the values tested there and those covered.
        """
        table = np.array(squares, float).reshape(-1, 6)
        if not len(table) or (table[:, 2:4] <= table[:, :2]).any():
            return []
        table = _pooled(table)
        table = table[table[:, 4] >= min(_FEWEST_TESTED, table[:, 4].max())]
        tints = LinearSegmentedColormap.from_list("", [(0, "#b2182b"), (35 / 40, "white"), (1, "#b5d4ea")])
        paint = ScalarMappable(Normalize(60, 100), tints)  # white at 95
        shares = 100 * table[:, 5] / table[:, 4]
        with _sheet(self.data) as axes:
            corners = table[:, [[0, 1], [2, 1], [2, 3], [0, 3]]]
            axes.add_collection(
                PolyCollection(
                    list(corners), facecolors=paint.to_rgba(shares), edgecolors="#8b95a1", linewidths=0.4
                )
            )
            _data_marks(self.data, self.data, lambda coords: coords)[0](axes)
            _colour_bar(axes, paint, "inside their 95% interval (%)", shares)
            caption = (
                "Red squares have intervals that are too narrow. With a median of "
                f"{np.median(table[:, 4]):,.0f} values in a square, a single one may differ by chance."
            )
            return [_picture("Where the intervals fail", caption, axes, self.data)]


def residuals_of(model: Model, points: Points) -> Floats:
    """Observations less the model's median, on the scale on which the trend is added.

    Under a skewed marginal the parameter `mean` is only a location, and can lie below every value.
    """
    values = points.values if model.transform is None else model.transform.forward(points.values)
    if model.transform is not None and model.field.family.marginal.counted:  # a rate of 0 has no logarithm
        values = model.transform(points).values
    return values - model.mean_at(points) - model.field.from_gaussian(np.zeros(1))


def _pooled(table: Floats) -> Floats:
    """Squares joined with their neighbours until most hold enough values."""
    size, corner = table[0, 2:4] - table[0, :2], table[:, :2].min(axis=0)
    places = np.rint((table[:, :2] - corner) / size)
    for side in (1, 2, 3, 4, 6):
        keys, which = np.unique(places // side, axis=0, return_inverse=True)
        counts = [np.bincount(which.ravel(), table[:, column]) for column in (4, 5)]
        if np.median(counts[0]) >= _FEWEST_TESTED * (3 if side < 4 else 1):
            break
    return np.column_stack([corner + keys * side * size, corner + (keys + 1) * side * size, *counts])


def _shape(overview: Overview) -> float:
    """A map's height as a share of its width."""
    left, right, bottom, top = overview.pixels.extent
    return (top - bottom) * overview.pixels.aspect / (right - left)


def _form(overview: Overview) -> str:
    shape = _shape(overview)
    return "wide" if shape < 0.6 else "square" if shape < 1.1 else "tall"


@contextmanager
def _sheet(overview: Overview) -> Iterator[Axes]:
    """Empty axes over an overview's area."""
    pixels, shape = overview.pixels, _shape(overview)
    width = _WIDTHS[_form(overview)]
    height = (width - _LEFT - _RIGHT) * min(max(shape, 0.3), 1.6)
    with style.canvas(width, height + _TOP + _BELOW, _LEFT, _RIGHT, _TOP, _BELOW) as axes:
        planar = [style.plain(labelled(axis, overview.unit)) for axis in "xy"]
        x, y = ("longitude", "latitude") if pixels.frame.geographic else planar
        left, right, bottom, top = pixels.extent
        pad = 0 if pixels.gridded else 0.02 * max(right - left, (top - bottom) * pixels.aspect)
        axes.set(xlabel=x, ylabel=y, facecolor="#eef1f4")
        axes.set(
            xlim=(left - pad, right + pad), ylim=(bottom - pad / pixels.aspect, top + pad / pixels.aspect)
        )
        axes.set_aspect(pixels.aspect if 0.05 < shape < 20 else "auto")
        axes.grid(False)
        axes.locator_params(nbins=4)
        axes.ticklabel_format(scilimits=(-4, 8))
        for label in axes.get_yticklabels():
            label.set(rotation=90, verticalalignment="center")
        yield axes


def _picture(title: str, caption: str, axes: Axes, overview: Overview) -> Picture:
    return Picture(title, caption, "png", style.encode(axes, "png", 170), _form(overview))


def _map(
    title: str, caption: str, overview: Overview, values: Floats, colours: _Colours, mark: Mark | None = None
) -> Picture:
    pixels, paint = overview.pixels, colours.paint
    shown = np.maximum(values, colours.low)  # a logarithmic scale has no colour for zero
    with _sheet(overview) as axes:
        if _dotted(overview):
            x, y = pixels.unwrapped(overview.points.coords).T
            size = min(30, 18_000 / len(values))
            axes.scatter(x, y, size, paint.to_rgba(shown), edgecolors="#00000040", linewidths=0.3)
        else:
            image = paint.to_rgba(_image(overview, shown), bytes=True)
            axes.imshow(
                image, origin="lower", extent=pixels.extent, aspect=axes.get_aspect(), interpolation="nearest"
            )
        if mark is not None:
            mark(axes)
        _colour_bar(axes, paint, colours.label, values)
        return _picture(title, caption, axes, overview)


def _colour_bar(axes: Axes, paint: ScalarMappable, label: str, values: Floats) -> None:
    figure, norm = axes.figure, paint.norm
    assert isinstance(figure, Figure)
    inch = 1 / figure.get_figheight()
    low, high = paint.get_clim()
    beyond = [values.min() < low, values.max() > high]
    extend = ("neither", "min", "max", "both")[int(np.dot(beyond, [1, 2]))]
    place = figure.add_axes((0.17, 0.48 * inch, 0.73, 0.13 * inch))
    bar = figure.colorbar(paint, cax=place, orientation="horizontal", extend=extend, label=style.plain(label))
    bar.outline.set_visible(False)
    if not isinstance(norm, LogNorm):
        place.locator_params(axis="x", nbins=5)
    if isinstance(norm, LogNorm) and high < 1e4 * low:
        place.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        place.xaxis.set_major_formatter("{x:g}")
        place.xaxis.set_minor_locator(ticker.NullLocator())


def _dotted(overview: Overview) -> bool:
    return not overview.pixels.gridded and len(overview.points) <= _FEW_POINTS


def _image(overview: Overview, values: Floats) -> Floats:
    """An image of some values, in which a pixel that scattered points left empty takes a nearby point's value."""
    image = overview.image(values)
    if overview.pixels.gridded:
        return image
    empty = np.isnan(image)
    distances, (rows, columns) = ndimage.distance_transform_edt(empty, return_indices=True)
    return np.where(distances <= 1.3 * math.sqrt(empty.size / (~empty).sum()), image[rows, columns], np.nan)


def _data_marks(data: Overview, over: Overview, reproject: Callable[[Floats], Floats]) -> tuple[Mark, str]:
    """Dots or an outline that show on another map where the data is, and a sentence for the caption."""

    def placed(coords: Floats) -> Floats:
        return over.pixels.unwrapped(reproject(coords))

    if _dotted(data):
        x, y = placed(data.points.coords).T
        size = float(np.clip(1500 / len(x), 1.0, 7))

        def dots(axes: Axes) -> None:
            axes.scatter(x, y, size, style.INK, edgecolors="white", linewidths=size / 16)

        return dots, "Dots are the observations."
    sides = _outline(np.isfinite(_image(data, data.points.values)), data.pixels.extent)
    sides = placed(sides.reshape(-1, 2)).reshape(-1, 2, 2)
    sides = sides[np.ptp(sides[:, :, 0], axis=1) < (180 if over.pixels.frame.geographic else np.inf)]

    # One broken line draws many times faster than a line for each side.
    x, y = np.pad(sides, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2).T

    def lines(axes: Axes) -> None:
        halo = [patheffects.withStroke(linewidth=1.0, foreground="white", alpha=0.5)]
        axes.plot(x, y, color=style.INK, linewidth=0.45, path_effects=halo, solid_capstyle="butt")

    return lines, "The line encloses the observations."


def _outline(present: Floats, extent: tuple[float, float, float, float]) -> Floats:
    """(n, 2, 2) sides between pixels with data and those without. Specks of either kind are smoothed away."""

    def sides(cells: Floats) -> Floats:
        padded = np.pad(cells, 1)
        down, across = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
        flat = np.stack([across, down, across + 1, down], axis=1)
        down, across = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
        return np.concatenate([flat, np.stack([across, down, across, down + 1], axis=1)]).reshape(-1, 2, 2)

    found, window = sides(present), 1
    while len(found) > 25 * max(present.shape) and window < max(present.shape):
        window = 2 * window + 1
        found = sides(ndimage.uniform_filter(present.astype(float), window) > 0.3 * present.mean())
    left, right, bottom, top = extent
    return [left, bottom] + found * np.array([right - left, top - bottom]) / present.shape[::-1]
