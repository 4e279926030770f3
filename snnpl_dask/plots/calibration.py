"""Whether held-out values fall where the predictive distributions say they should."""

from collections.abc import Sequence

import numpy as np

from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.plots import style
from snnpl_dask.plots.style import Picture


def coverage_curve(counts: Sequence[int]) -> tuple[Floats, Floats]:
    """Nominal and actual coverage of central intervals, from a histogram of F(observation) on [0, 1]."""
    half = len(counts) // 2
    rings = np.add(counts[half:], counts[:half][::-1])
    return np.linspace(0, 1, half + 1), np.concatenate([[0], np.cumsum(rings)]) / np.sum(counts)


def draw_fifths(coverages: Sequence[float]) -> Picture:
    shares = 100 * np.array(coverages)
    with style.canvas() as axes:
        bars = axes.bar(["smoothest", "2", "3", "4", "roughest"], shares, 0.7, color=style.BLUE, alpha=0.6)
        axes.bar_label(bars, fmt="%.0f", label_type="edge", padding=-14)
        axes.axhline(95, linestyle="--", color=style.MUTED, linewidth=1)
        axes.set(
            xlabel="fifths of the values, by their surroundings",
            ylabel="inside the 95% interval (%)",
        )
        axes.set_ylim(max(0, min(70, shares.min() - 8)), 100)
        axes.grid(False, axis="x")
        caption = (
            "Every bar should reach the line. A fall to the right means that one variance cannot suit all."
        )
        return Picture("Coverage in smooth and rough places", caption, "svg", style.encode(axes, "svg"))


def draw_calibration(counts: Sequence[int]) -> list[Picture]:
    nominal, actual = coverage_curve(counts)
    with style.canvas() as axes:
        axes.plot([0, 100], [0, 100], "--", color=style.MUTED, linewidth=1, label="ideal")
        axes.plot(100 * nominal, 100 * actual, color=style.BLUE, linewidth=2, label="held-out values")
        axes.set(xlabel="nominal coverage (%)", ylabel="actual coverage (%)", xlim=(0, 100), ylim=(0, 100))
        axes.legend(loc="lower right")
        caption = "Above the diagonal the prediction intervals are too wide; below it, too narrow."
        curve = Picture("Calibration", caption, "svg", style.encode(axes, "svg"))
    bars = 20 if sum(counts) >= 400 else 10
    heights = np.reshape(counts, (bars, -1)).sum(axis=1) * bars / sum(counts)
    with style.canvas() as axes:
        axes.bar((np.arange(bars) + 0.5) / bars, heights, 0.94 / bars, color=style.BLUE, alpha=0.6)
        axes.axhline(1, linestyle="--", color=style.MUTED, linewidth=1)
        axes.set(xlabel="predictive probability below the value", ylabel="density", xlim=(0, 1))
        caption = "Flat is ideal. A slope is a bias, a hump too much variance, and high ends too little."
        return [curve, Picture("Probability integral transform", caption, "svg", style.encode(axes, "svg"))]
