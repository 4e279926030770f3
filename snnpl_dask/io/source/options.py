"""The options that say what to read from an input."""

import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError, check_integer, check_number
from snnpl_dask.io.source.crs import crs_text


@dataclass(frozen=True)
class ReadOptions:
    """Values are checked, and brought to forms that JSON can hold."""

    x: str | None = None
    y: str | None = None
    value: str | None = None
    crs: Any = None
    band: int | None = None
    variable: str | None = None
    select: Mapping[str, Any] | None = None
    index: Mapping[str, int] | None = None
    nodata: float | None = None
    bbox: tuple[float, float, float, float] | None = None
    sample: int | None = None
    seed: int = 0
    covariate: tuple[str, ...] = ()
    tile_size: int | None = None

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            object.__setattr__(self, name, _CLEANERS.get(name, str)(value))

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = {field.name: (getattr(self, field.name), field.default) for field in fields(self)}
        return {
            name: value
            for name, (value, default) in values.items()
            if value is not None and not (type(value) is type(default) and value == default)
        }

    def refuse(self, names: Iterable[str], kind: str) -> None:
        """Raise if one of `names` is given, for an input of a `kind` that has no use for it."""
        given = self.given()
        for name in names:
            if name in given:
                raise InputError(f"--{name.replace('_', '-')} does not apply to {kind}. Leave it out.")

    def window(self, geographic: bool) -> Window | None:
        """`bbox` as a window. For longitudes, a west beyond the east crosses the antimeridian."""
        if self.bbox is None:
            return None
        west, south, east, north = self.bbox
        if west > east and not geographic:
            raise InputError(f"--bbox is WEST SOUTH EAST NORTH, but {west:g} is east of {east:g}.")
        if west > east:
            east = west + (east - west) % 360
        return Window(west, south, east, north, 360.0 if geographic else 0.0)


def _bbox(value: Any) -> tuple[float, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable) or len(edges := list(value)) != 4:
        raise InputError(f"--bbox takes four numbers, WEST SOUTH EAST NORTH, not {value!r}.")
    box = tuple(check_number("Each edge of --bbox", edge) for edge in edges)
    if box[1] > box[3]:
        raise InputError(f"--bbox is WEST SOUTH EAST NORTH, but {box[1]:g} is north of {box[3]:g}.")
    return box


def _pairs(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} maps dimensions to choices, as in {{'time': 0}}; not {value!r}.")
    return {str(key): item.item() if _is_numpy_number(item) else item for key, item in value.items()}


def _is_numpy_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and hasattr(value, "item")


def _select(value: Any) -> dict[str, Any] | None:
    labels = _pairs("select", value)
    return {dim: item if isinstance(item, int | float) else str(item) for dim, item in labels.items()} or None


def _index(value: Any) -> dict[str, int] | None:
    positions = {
        dim: int(item) if isinstance(item, str) and item.removeprefix("-").isdecimal() else item
        for dim, item in _pairs("index", value).items()
    }
    return {dim: check_integer(f"--index {dim}", item, 0) for dim, item in positions.items()} or None


def _nodata(value: Any) -> float | None:
    return None if isinstance(value, float) and value != value else check_number("--nodata", value)


def _covariates(value: Any) -> tuple[str, ...]:
    entries = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(entry, str | os.PathLike) for entry in entries):
        raise InputError("Each covariate is the name of a column or the path of a raster.")
    names = tuple(os.fspath(entry) for entry in entries)
    if len(set(names)) < len(names):
        raise InputError("A covariate is given twice, so the two are collinear. Give each once.")
    return names


_CLEANERS: dict[str, Any] = {
    "crs": crs_text,
    "band": lambda value: check_integer("--band", value, 1),
    "select": _select,
    "index": _index,
    "nodata": _nodata,
    "bbox": _bbox,
    "sample": lambda value: check_integer("--sample", value, 1),
    "seed": lambda value: check_integer("--seed", value, 0),
    "covariate": _covariates,
    "tile_size": lambda value: check_integer("--tile-size", value, 1),
}
