"""The options that say where results are wanted, which predictions and simulations share."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from snnpl_dask.errors import InputError, check_number
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.options import Kind, Options, option, positive, same_as, switch, unchecked
from snnpl_dask.wording import Bare, opt

AUTO = "auto"
METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}
DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600}


def split_length(value: float | str) -> tuple[float, str | None]:
    """Split a length such as 5km into its number and its unit, if it has one."""
    match = re.fullmatch(
        rf"(.*?)\s*({'|'.join([*METRES, *DEGREES])})?", str(value).strip().lower(), re.DOTALL
    )
    assert match
    return float(match[1]), match[2]


def _length(flag: str, value: Any) -> float | str:
    amount, unit = value, None
    if isinstance(value, str):
        if value == AUTO:
            return value
        try:
            amount, unit = split_length(value)
        except ValueError:
            raise InputError(
                f"{flag} must be a number, alone or with a unit ({', '.join([*METRES, *DEGREES])}), "
                f"not {value!r}."
            ) from None
    amount = positive("").check(flag, amount)
    return amount if unit is None else f"{amount:.15g}{unit}"


def _bounds(flag: str, value: Any) -> tuple[float, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable) or len(edges := list(value)) != 4:
        raise InputError(f"{flag} takes four numbers, WEST SOUTH EAST NORTH, not {value!r}.")
    box = tuple(check_number(f"Each edge of {flag}", edge) for edge in edges)
    if box[1] >= box[3] or box[0] == box[2]:
        raise InputError(f"{flag} is WEST SOUTH EAST NORTH, but {box} encloses nothing.")
    return box


def _path(flag: str, value: Any) -> Any:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{flag} must be a path, not {value!r}.")
    return value


def _truth(flag: str, value: Any) -> bool:
    return bool(switch().check(flag, bool(value) if value in (0, 1) else value))


@dataclass(frozen=True, eq=False)
class TargetOptions(Options):
    WAYS: ClassVar[tuple[str, ...]] = ("at", "like", "resolution")  # exactly one is given

    at: Any = option(unchecked(Any, "POINTS"), "The targets are the rows of this table.")
    like: Any = option(
        unchecked(Any, "RASTER"), "The targets are the cells of this raster, or of a table on a lattice."
    )
    resolution: float | str | None = option(
        Kind(float | str, _length, "R"),
        "The targets are a new grid with cells of this size: in the CRS's unit, or as in 1km, or auto.",
    )
    bounds: tuple[float, float, float, float] | None = option(
        Kind(Sequence[float], _bounds, ("W", "S", "E", "N"), float),
        "The outer edges of the new grid. The default is the mask's, or else the data's.",
    )
    mask: Any = option(
        unchecked(Any, "FILE"),
        "Only targets inside these polygons, or this raster's valid cells, get a value.",
    )
    max_distance: float | str | None = option(
        Kind(float | str, _length, "D"),
        "Only targets this near to an observation get a value: in the model's unit, or as in 50km, or auto.",
    )
    output: Address | None = option(
        Kind(Address, _path, "OUT"),
        "Write the result here, tile by tile: .tif, .nc, .zarr, .csv, .gpkg or .parquet.",
    )
    x: str | None = same_as(ReadOptions, "x", help="The targets' column of x or longitude.")
    y: str | None = same_as(ReadOptions, "y", help="The targets' column of y or latitude.")
    time: str | None = same_as(
        ReadOptions, "time", help="The targets' column or dimension of time. The default is the model's."
    )
    date_order: str | None = same_as(ReadOptions, "date_order")
    crs: Any = same_as(ReadOptions, "crs", help="The CRS of the targets, such as EPSG:4326.")
    tile_size: int | None = same_as(ReadOptions, "tile_size")
    cover: Any = None  # no option, but set by `map`: zones that the default extent of a new grid must include

    @property
    def ways(self) -> list[str]:
        """The options among `WAYS`, the ways to give targets, that the user gave."""
        return [
            name for name in self.WAYS if getattr(self, name) is not None and getattr(self, name) is not False
        ]

    def check(self) -> None:
        if self.bounds is not None and self.resolution is None:
            raise InputError(
                f"{opt('bounds')} gives the edges of a new grid, "
                f"which also needs {opt('resolution', Bare('R'))}."
            )
        if len(self.ways) != 1:
            *first, last = map(self.named, self.WAYS)
            raise InputError(f"Say where the targets are with exactly one of {', '.join(first)} and {last}.")

    @property
    def target_files(self) -> list[Any]:
        """The inputs that are read to find the targets."""
        return [each for each in (self.at, self.like, self.mask) if each is not None]


@dataclass(frozen=True, eq=False)
class FillOptions(TargetOptions):
    WAYS: ClassVar[tuple[str, ...]] = (*TargetOptions.WAYS, "fill")

    fill: bool = option(
        replace(switch(), check=_truth), "The targets are the data's nodata cells. Its other cells are kept."
    )
    holes_only: bool = option(
        switch(), "Fill only the gaps that data encloses, and not those that reach the raster's edge."
    )

    def check(self) -> None:
        if self.holes_only and not self.ways:
            object.__setattr__(self, "fill", True)
        super().check()
        if self.holes_only and not self.fill:
            raise InputError(
                f"{opt('holes_only', True)} fills the data's own grid. "
                f"Drop it, or drop {self.named(self.ways[0])}."
            )
