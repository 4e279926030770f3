"""What the readers learn about an input, beyond what the numerical stages need."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from snnpl_dask.data.layout import Source
from snnpl_dask.errors import UnclearChoice
from snnpl_dask.wording import opt

# A model records this. It rises with each release that corrects how some input is read.
READING = 3


class NoErrorLayer(UnclearChoice):
    """The input has no column or variable of the name that --error gives."""


class NoTimeAxis(UnclearChoice):
    """An array has no dimension of the name that --time gives."""


class NoCrsWarning(str):
    """A warning that the input has no CRS. It is dropped once one is given."""

    @classmethod
    def of(cls, degrees: bool) -> "NoCrsWarning":
        hint = f" If they are longitude and latitude, give {opt('crs', 'EPSG:4326')}." * degrees
        return cls(f"The input has no CRS, so its coordinates are taken as planar.{hint}")


class FirstBandWarning(str):
    """A warning that a raster has several bands, and that none was chosen."""

    @classmethod
    def of(cls, bands: int) -> "FirstBandWarning":
        return cls(f"The raster has {bands} bands and band 1 was read. Choose another with {opt('band')}.")


@dataclass(frozen=True)
class Repeats:
    """What merging the observations at one location took away from their count and from their sum."""

    count: int = 0
    total: float = 0.0

    def __add__(self, other: "Repeats") -> "Repeats":
        return Repeats(self.count + other.count, self.total + other.total)

    @property
    def warnings(self) -> list[str]:
        return self.merged_to("their mean")

    def merged_to(self, result: str, timed: bool = False) -> list[str]:
        if not self.count:
            return []
        subject = "1 observation repeats" if self.count == 1 else f"{self.count:,} observations repeat"
        place = "location and time" if timed else "location"
        return [f"{subject} a {place}; the values at each {place} were merged to {result}."]


@dataclass(frozen=True)
class InputSource(Source):
    # The input's own coordinates, for results: `Axes` for a regular grid, a `Mesh` for any other.
    axes: Any = None
    mesh: Any = None
    float_type: str = "float64"  # the narrowest that holds every value
    striped: bool = False
    long_name: str | None = None
    meaning: Mapping[str, str] = field(default_factory=dict)  # CF's attributes, such as standard_name
    scalars: Mapping[str, Any] = field(default_factory=dict)  # coordinates such as time: value and attributes
    stamp: str | None = None  # of a local file, when it was opened
    scale_offset: tuple[float, float] = (1.0, 0.0)
    repeats: Repeats = field(default_factory=Repeats)
    covariate_rasters: Mapping[str, str] = field(default_factory=dict)
    class_rasters: tuple[str, ...] = ()  # those of `covariate_rasters` that hold categories
    # Where measurement errors that the layout does not hold are read: "input" and "options".
    error_raster: Mapping[str, Any] | None = None
    size: tuple[str, str] | None = None  # of a table of counts: "exposure" or "trials", and its column
    row_numbers: Any = field(default=None, compare=False)  # the `RowNumbers` of a table
    understood: tuple[str, ...] = ()  # how a table became one row for each observation
    time_axis: Any = None  # the `TimeAxis` of a cube
    secondary_origin: Mapping[str, Any] | None = None  # "input" and "options" of a second variable in a file
