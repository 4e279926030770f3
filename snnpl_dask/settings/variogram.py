"""The options of an empirical variogram."""

from dataclasses import dataclass

from snnpl_dask.errors import InputError
from snnpl_dask.options import Options, number, option, positive, same_as, whole
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.wording import opt


@dataclass(frozen=True)
class VariogramOptions(Options):
    """The variogram"""

    bins: int = option(whole(1, 1000), "The number of bins, which have equal widths.", 15)
    max_lag: float | None = option(
        positive("H"), "The longest lag. The default is a third of the data's extent."
    )
    max_time_lag: float | None = option(
        positive("U"), "With --time, the longest lag in time: in days for dates. The default is six steps."
    )
    azimuth: float | None = option(
        number("A"), "Use only pairs within 22.5 degrees of this direction, clockwise from north."
    )
    distance: str | None = same_as(FitOptions, "distance")
    trend: str = same_as(FitOptions, "trend")
    trend_size: int = same_as(FitOptions, "trend_size")
    seed: int = same_as(FitOptions, "seed")

    def check(self) -> None:
        if self.azimuth is not None and self.distance == "chordal":
            raise InputError(
                f"{opt('azimuth')} needs a plane. "
                f"Use {opt('distance', 'equirectangular')}, or project the data."
            )

    def as_fit(self) -> FitOptions:
        shared = {name: getattr(self, name) for name in ("distance", "trend", "trend_size", "seed")}
        return FitOptions(anisotropic=self.azimuth is not None, **shared)
