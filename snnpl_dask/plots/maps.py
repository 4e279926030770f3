"""Maps of the data, its trend and residuals, and the prediction."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from scipy import ndimage

from snnpl_dask.model.spatial import Model
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.plots import drawing
from snnpl_dask.plots.drawing import Picture
from snnpl_dask.plots.overview import Overview

_FEW_POINTS = 5000  # drawn one by one


@dataclass(frozen=True)
class _Colours:
    name: str
    low: float
    high: float

    @classmethod
    def spanning(cls, name: str, values: Floats) -> "_Colours":
        """All but the most extreme values, which would wash out the rest."""
        low, high = np.quantile(values, [0.005, 0.995])
        if low == high:
            low, high = values.min(), values.max()
        return cls(name, low, high if high > low else low + (abs(low) or 1.0))


def draw_maps(data: Overview, model: Model, predicted: tuple[Overview, Overview] | None) -> list[Picture]:
    """`predicted` is of the prediction and of its variance."""
    values = data.points.values
    shared = _Colours.spanning("viridis", values)
    shown = "The observations." if len(values) >= data.n else "One observation in each pixel."
    pictures = [_map("Data", shown, data, values, shared)]
    if not model.trend.constant:
        trend = model.mean_at(data.points)
        reach = _Colours.spanning("", np.abs(values - trend)).high
        pictures += [
            _map("Trend", "The fitted mean, in the colours of the data.", data, trend, shared),
            _map(
                "Residuals",
                "Data less trend. The model takes these to vary alike everywhere.",
                data,
                values - trend,
                _Colours("RdBu_r", -reach, reach),
            ),
        ]
    if predicted is not None:
        mean, variance = predicted
        sd = np.sqrt(variance.points.values)
        pictures += [
            _map("Prediction", "Kriged, in the colours of the data.", mean, mean.points.values, shared),
            _map(
                "Standard deviation",
                "Of a new observation about the prediction, taking the fitted model as known.",
                variance,
                sd,
                _Colours.spanning("magma_r", sd),
            ),
        ]
    return pictures


def _map(title: str, caption: str, overview: Overview, values: Floats, colours: _Colours) -> Picture:
    pixels = overview.pixels
    left, right, bottom, top = pixels.extent
    shape = (top - bottom) * pixels.aspect / (right - left)
    norm = Normalize(colours.low, colours.high)
    paint = ScalarMappable(norm, colours.name)
    with drawing.canvas(5.2, 0.72 + 3.9 * min(max(shape, 0.4), 1.1), left=0.5, right=0.8) as axes:
        if not pixels.gridded and len(values) <= _FEW_POINTS:
            x, y = (
                pixels.offsets(overview.points.coords) + np.array([pixels.frame.west, pixels.frame.south])
            ).T
            size = min(30, 30_000 / len(values))
            axes.scatter(x, y, size, paint.to_rgba(values), edgecolors="#00000040", linewidths=0.3)
        else:
            image = overview.image(values)
            image = image if pixels.gridded else _spread(image)
            axes.imshow(image, paint.cmap, norm, origin="lower", extent=pixels.extent)
        axes.set_aspect(pixels.aspect if 0.05 < shape < 20 else "auto")
        _frame(axes, overview)
        beyond = [values.min() < colours.low, values.max() > colours.high]
        extend = ("neither", "min", "max", "both")[int(np.dot(beyond, [1, 2]))]
        bar = axes.figure.colorbar(paint, cax=axes.inset_axes((1.03, 0, 0.035, 1)), extend=extend)
        bar.outline.set_visible(False)
        return Picture(title, caption, "png", drawing.encode(axes, "png"))


def _frame(axes: Axes, overview: Overview) -> None:
    unit = "" if overview.unit == "unit" else f" ({drawing.plain(overview.unit)})"
    x, y = ("longitude", "latitude") if overview.pixels.frame.geographic else (f"x{unit}", f"y{unit}")
    axes.set(xlabel=x, ylabel=y, facecolor="#eef1f4")
    axes.grid(False)
    axes.locator_params(nbins=5)
    axes.ticklabel_format(scilimits=(-4, 8))
    for label in axes.get_yticklabels():
        label.set(rotation=90, verticalalignment="center")


def _spread(image: Floats) -> Floats:
    """Scattered points leave pixels empty by chance. Those near a point take its value."""
    empty = np.isnan(image)
    distances, (rows, columns) = ndimage.distance_transform_edt(empty, return_indices=True)
    return np.where(distances <= 1.3 * math.sqrt(empty.size / (~empty).sum()), image[rows, columns], np.nan)
