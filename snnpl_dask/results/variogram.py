"""An empirical semivariogram: its table, its picture and its file."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.storage import files
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.results import markup
from snnpl_dask.results.markup import number
from snnpl_dask.units import labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = ("lower", "upper", "pairs", "lag", "semivariance", "fraction")

_KINDS = ("png", "svg", "pdf", "csv")


@dataclass(frozen=True, eq=False, repr=False)
class Variogram:
    """The result of `variogram`. Each array has one entry for each bin that holds a pair.

    Attributes
    ----------
    lower, upper : numpy.ndarray
        A bin holds the lags above `lower`, up to and including `upper`.
    pairs : numpy.ndarray
        The number of pairs that were used.
    lag, semivariance : numpy.ndarray
        Their mean lag, and half of their mean squared difference.
    fraction : numpy.ndarray
        The chance that each of the bin's pairs had of being used.
    n : int
        The number of observations.
    distance_unit : str
        The unit of the lags.
    warnings : list of str
        Anything that the analyst should know.
    time_lag : numpy.ndarray or None
        For data in time, the mean time lag of each entry's class. The bins repeat for each class, and one from 0
        to 0 holds the pairs of a place with itself.
    time_unit : str or None
        The unit of the time lags.
    """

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
    time_lag: Floats | None = None
    time_unit: str | None = None

    @property
    def _names(self) -> tuple[str, ...]:
        return COLUMNS if self.time_lag is None else ("time_lag", *COLUMNS)

    def to_dict(self) -> dict[str, Any]:
        """What `snnpl variogram --json` prints."""
        columns = {name: getattr(self, name).tolist() for name in self._names}
        columns |= {} if self.time_unit is None else {"time_unit": self.time_unit}
        return columns | {"n": self.n, "distance_unit": self.distance_unit, "warnings": self.warnings}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the semivariance against the lag, with a curve for each time lag.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> sn.variogram("stations.csv").plot().get_ylabel()
        'semivariance'
        """
        from snnpl_dask.plots import style

        with style.users_axes(ax) as axes:
            if self.time_lag is None:
                axes.plot(self.lag, self.semivariance, "o-", color=style.BLUE, linewidth=0.8)
            else:
                times = sorted(set(self.time_lag.tolist()))
                for time, colour in zip(times, style.in_order(len(times)), strict=True):
                    own, label = self.time_lag == time, number(time, 3)
                    axes.plot(
                        self.lag[own], self.semivariance[own], "o-", color=colour, linewidth=0.8, label=label
                    )
            axes.set(xlabel=style.plain(labelled("lag", self.distance_unit)), ylabel="semivariance")
            axes.set(xlim=(0, self.upper.max() or 1), ylim=(0, 1.08 * self.semivariance.max() or 1))
            if self.time_unit is not None:
                style.time_legend(axes, self.time_unit)
            axes.set_title(textwrap.fill(style.plain(self.title), 70), loc="left", pad=14)
        return axes

    def _cells(self) -> list[list[str]]:
        rows = zip(self.lag, self.semivariance, self.pairs, self.fraction, strict=True)
        cells = [[labelled("lag", self.distance_unit), "semivariance", "pairs", "of the bin"]] + [
            [number(lag), number(value), f"{pairs:,}", "all" if share == 1 else f"{100 * share:.2g}%"]
            for lag, value, pairs, share in rows
        ]
        if self.time_lag is None:
            return cells
        times = [labelled("time", self.time_unit), *map(number, self.time_lag)]
        return [[time, *row] for time, row in zip(times, cells, strict=True)]

    def __repr__(self) -> str:
        return "\n".join([self.title, *("".join(cell.rjust(15) for cell in row) for row in self._cells())])

    def _repr_html_(self) -> str:
        return markup.table(self._cells(), self.title)


def kind_of(output: files.Address) -> str:
    kind = files.suffix(output).lstrip(".")
    if kind not in _KINDS:
        raise InputError(
            f"Cannot write {files.base_name(output)}: end the name with .png, .svg, .pdf or .csv."
        )
    return kind


def save(variogram: Variogram, output: files.Address) -> None:
    kind = kind_of(output)
    if kind == "csv":
        names = variogram._names
        rows = [names, *zip(*(getattr(variogram, name).tolist() for name in names), strict=True)]
        content = "".join(",".join(map(str, row)) + "\n" for row in rows).encode()
    else:
        from snnpl_dask.plots import style

        with style.canvas(6.4, 4.2, top=0.55) as axes:
            content = style.encode(variogram.plot(axes), kind)
    with files.atomic_write(output) as file:
        file.write(content)
