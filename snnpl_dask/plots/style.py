"""The style of every picture, and its encoding as bytes. A picture for a file touches no window or backend."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from matplotlib import colormaps, style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from snnpl_dask.units import labelled

INK, MUTED, BLUE, ORANGE = "#1d2733", "#66717f", "#1f6fb2", "#d9661f"

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a dollar sign in a column's name is text
    "svg.fonttype": "none",
    "svg.hashsalt": "snnpl",
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans"],
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#b8c0ca",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
    "grid.color": "#e9edf1",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    kind: str  # png or svg
    content: bytes
    form: str = ""  # of a map: wide, square or tall


def plain(text: str) -> str:
    """Remove control characters, which no font has and SVG forbids."""
    return "".join(filter(str.isprintable, text))


@contextmanager
def canvas(
    width: float = 4.5,
    height: float = 3.2,
    left: float = 0.8,
    right: float = 0.2,
    top: float = 0.22,
    bottom: float = 0.5,
) -> Iterator[Axes]:
    """Axes to draw on and to `encode` inside the block, whatever the user's Matplotlib settings.

    Sizes are in inches. Fixed margins line pictures up, and take half the time of a layout engine.
    """
    with style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        box = (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
        yield Figure(figsize=(width, height)).add_axes(box)


@contextmanager
def users_axes(axes: Axes | None) -> Iterator[Axes]:
    """The user's own axes in the user's own style, or else new ones that a notebook or `plt.show` displays."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots()[1]
    yield axes
    for text in (axes.xaxis.label, *(each for each in axes.get_children() if isinstance(each, Text))):
        text.set_parse_math(False)  # a dollar sign in a column's name is text


def log_axes(axes: Axes) -> None:
    axes.set(xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if high < 300 * low:
            axis.set_major_locator(
                ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.AutoLocator()
            )
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(ticker.NullLocator())


def encode(axes: Axes, kind: str, dpi: int = 170) -> bytes:
    buffer, figure = io.BytesIO(), axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(buffer, format=kind, dpi=dpi, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


def in_order(count: int) -> list[Any]:
    """Colours from dark to light, for curves that have an order."""
    return [colormaps["viridis"](0.88 * at / max(count - 1, 1)) for at in range(count)]


def time_legend(axes: Axes, unit: str) -> None:
    title = plain(labelled("time lag", unit))
    axes.set_ylim(0, 1.5 * axes.dataLim.y1 or 1)  # room above the curves
    axes.legend(title=title, loc="upper left", ncols=4, columnspacing=0.8, handlelength=1.2)
