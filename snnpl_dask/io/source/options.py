"""The options that say what to read from an input."""

import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from snnpl_dask.errors import InputError, check_integer, check_number
from snnpl_dask.options import Kind, Options, count, one_of, option, text, whole
from snnpl_dask.wording import opt

if TYPE_CHECKING:
    from snnpl_dask.data.window import Window


def crs_text(crs: Any) -> str:
    """A CRS as JSON can hold it, from a code, a string or an object of pyproj or rasterio."""
    if hasattr(crs, "to_wkt"):
        return str(crs.to_wkt())
    name = str(crs).strip()
    return f"EPSG:{name}" if name.isdigit() else name


def _bbox(_: str, value: Any) -> tuple[float, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable) or len(edges := list(value)) != 4:
        raise InputError(f"{opt('bbox')} takes four numbers, WEST SOUTH EAST NORTH, not {value!r}.")
    box = tuple(check_number(f"Each edge of {opt('bbox')}", edge) for edge in edges)
    if box[1] > box[3]:
        raise InputError(f"{opt('bbox')} is WEST SOUTH EAST NORTH, but {box[1]:g} is north of {box[3]:g}.")
    return box


def _pairs(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} maps dimensions to choices, as in {{'time': 0}}; not {value!r}.")
    return {str(key): item.item() if _is_numpy_number(item) else item for key, item in value.items()}


def _is_numpy_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and hasattr(value, "item")


def _select(_: str, value: Any) -> dict[str, Any] | None:
    labels = _pairs("select", value)
    return {dim: item if isinstance(item, int | float) else str(item) for dim, item in labels.items()} or None


def _index(_: str, value: Any) -> dict[str, int] | None:
    positions = {
        dim: int(item) if isinstance(item, str) and item.removeprefix("-").isdecimal() else item
        for dim, item in _pairs("index", value).items()
    }
    return {dim: check_integer(f"{opt('index')} {dim}", item, 0) for dim, item in positions.items()} or None


def _nodata(_: str, value: Any) -> float | None:
    return None if isinstance(value, float) and value != value else check_number(opt("nodata"), value)


ONE_EACH = "1"  # as an exposure or a number of trials


def _size(flag: str, value: Any) -> str:
    if not isinstance(value, str | int):
        raise InputError(f"{flag} is the name of a column of the table.")
    return str(value)


_SIZE = Kind(str | int, _size, "COLUMN")


class ArrayLayer(str):
    """A DataArray that is given in place of a raster's address. As text, it is the array's name."""

    array: Any

    @classmethod
    def of(cls, name: Any, array: Any) -> "ArrayLayer":
        layer = cls(name)
        layer.array = array
        return layer


def names_file(entry: str) -> bool:
    """Whether a covariate or an error that is not a column is meant as a file."""
    from snnpl_dask.io.storage import files

    return "/" in entry or os.sep in entry or files.suffix(entry)[1:2].isalpha() or os.path.exists(entry)


def is_data_array(value: Any) -> bool:
    return all(hasattr(type(value), name) for name in ("dims", "coords", "name"))


def _layer(subject: str, entry: Any, unnamed: str) -> str:
    if is_data_array(entry):
        return ArrayLayer.of(unnamed if entry.name is None else entry.name, entry)
    if not isinstance(entry, str | os.PathLike):
        raise InputError(f"{subject} is the name of a column, the path of a raster or a DataArray.")
    return os.fspath(entry)


def _secondary(flag: str, entry: Any) -> str:
    in_memory = hasattr(entry, "columns") or hasattr(entry, "summary") or hasattr(entry, "data_vars")
    return (
        ArrayLayer.of("secondary", entry)
        if in_memory and not is_data_array(entry)
        else _layer(flag, entry, "secondary")
    )


def _stations(flag: str, entry: Any) -> str:
    if hasattr(entry, "columns"):
        return ArrayLayer.of("stations", entry)
    if not isinstance(entry, str | os.PathLike):
        raise InputError(f"{flag} is the path of a table, or a data frame.")
    return os.fspath(entry)


def _time(_: str, value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _covariates(_: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, Mapping) and all(map(is_data_array, value.values())):
        value = [array.rename(name) for name, array in value.items()]
    entries = list(value) if isinstance(value, list | tuple) else [value]
    names = tuple(
        _layer("Each covariate", entry, f"covariate_{number}") for number, entry in enumerate(entries, 1)
    )
    if len(set(names)) < len(names):
        remedy = "Give each once" + ", and each DataArray its own name" * any(map(is_data_array, entries))
        raise InputError(f"A covariate is given twice, so the two are collinear. {remedy}.")
    return names


def _stem(entry: str) -> str:
    """What a raster is called as a covariate: the layer after a #, or the file's name without its suffix."""
    return entry.rpartition("#")[2] if "#" in entry else os.path.splitext(os.path.basename(entry))[0]


@dataclass(frozen=True)
class ReadOptions(Options):
    """Reading"""

    x: str | None = option(text("COLUMN"), "A table's column of x or longitude.")
    y: str | None = option(text("COLUMN"), "A table's column of y or latitude.")
    value: str | None = option(text("COLUMN"), "A table's column of values.")
    crs: Any = option(
        Kind(Any, lambda _, crs: crs_text(crs), "CRS"), "The CRS of the coordinates, such as EPSG:4326."
    )
    band: int | None = option(whole(1), "A raster's band, counted from 1.")
    variable: str | None = option(text("NAME"), "A variable of a NetCDF or Zarr file, a sheet or a layer.")
    select: Mapping[str, Any] | None = option(
        Kind(Mapping[str, Any], _select, "NAME=LABEL", str, "assignments"),
        "One step of a dimension, by its label; or the rows of a table that have this in a column.",
    )
    index: Mapping[str, int] | None = option(
        Kind(Mapping[str, int], _index, "DIM=N", count, "assignments"),
        "One step of a dimension, counted from 0.",
    )
    nodata: float | None = option(
        Kind(float, _nodata, "V", float), "A fill value that the file does not declare."
    )
    bbox: tuple[float, float, float, float] | None = option(
        Kind(Sequence[float], _bbox, ("W", "S", "E", "N"), float),
        "A window in the input's coordinates: west, south, east and north.",
    )
    sample: int | None = option(whole(1), "Use exactly this many observations, chosen at random.")
    seed: int = option(whole(0, 2**64 - 1), "The seed of every random choice.", 0)
    covariate: tuple[str, ...] = option(
        Kind(Any, _covariates, "NAME_OR_RASTER", form="repeated"),
        "A column or a raster on which the mean depends. A column of text holds categories. "
        "'*' is every other column, and 'FILE#*' every band.",
        (),
    )
    categorical: tuple[str, ...] = option(
        Kind(Any, _covariates, "NAME_OR_RASTER", form="repeated"),
        "A covariate whose numbers stand for categories, such as soil classes.",
        (),
    )
    error: str | None = option(
        Kind(Any, lambda flag, value: _layer(flag, value, "error"), "COLUMN_OR_RASTER"),
        "Each observation's known measurement error, as a standard deviation.",
    )
    time: str | None = option(
        Kind(str | Sequence[str], _time, "NAME"),
        "The dimension or the column of time, or several columns as in year,month,day. For a stack of dated "
        "rasters, or a table with a column for each date, any name for it.",
    )
    date_order: str | None = option(
        one_of("day-first", "month-first"),
        "How to read a date such as 01/07/2020, where no other date settles it.",
    )
    secondary: str | None = option(
        Kind(Any, _secondary, "COLUMN_OR_FILE"),
        "A second, correlated variable, observed at the same places or at others.",
    )
    tile_size: int | None = option(
        whole(1), "About how many observations a tile holds. The default is 262,144."
    )

    stations: str | None = option(
        Kind(Any, _stations, "FILE"),
        "A table of the places, and any other columns, of the stations that the input names by an identifier.",
    )

    exposure: str | None = option(
        _SIZE, "What each count is a count of, such as an area or a time. The default is 1 for each."
    )
    trials: str | None = option(_SIZE, "How many were tested for each number of positives. The default is 1.")

    @property
    def size(self) -> tuple[str, str] | None:
        """Which of `exposure` and `trials` is given, and its value."""
        return next(((name, each) for name in ("exposure", "trials") if (each := getattr(self, name))), None)

    def check(self) -> None:
        if self.exposure is not None and self.trials is not None:
            raise InputError(
                f"{opt('exposure')} is for counts and {opt('trials')} is for positives out of trials. Give one."
            )
        if self.time is not None and self.secondary is not None:
            raise InputError(
                f"{opt('time')} and {opt('secondary')} do not go together: no model here has both. "
                f"Give the second variable as a {opt('covariate')}, or choose one step with {opt('select')}."
            )

    @property
    def all_covariates(self) -> tuple[str, ...]:
        """The entries of `covariate`, and those of `categorical` that are not among them already."""
        given = {*self.covariate, *(_stem(entry) for entry in self.covariate if names_file(entry))}
        return (*self.covariate, *(entry for entry in self.categorical if entry not in given))

    @property
    def layers(self) -> tuple[str, ...]:
        """What is read beside the value, and may be a file of its own."""
        return (
            *self.all_covariates,
            *(each for each in (self.error, self.secondary, self.stations) if each is not None),
        )

    @property
    def holds_arrays(self) -> bool:
        return any(isinstance(entry, ArrayLayer) for entry in self.layers)

    def refuse(self, names: Iterable[str], kind: str) -> None:
        """Raise if one of `names` is given, for an input of a `kind` that has no use for it."""
        given = self.given()
        for name in names:
            if name in given:
                raise InputError(f"{opt(name)} does not apply to {kind}. Leave it out.")

    def window(self, geographic: bool) -> "Window | None":
        """`bbox` as a window. For longitudes, a west beyond the east crosses the antimeridian."""
        from snnpl_dask.data.window import Window

        if self.bbox is None:
            return None
        west, south, east, north = self.bbox
        if west > east and not geographic:
            raise InputError(f"{opt('bbox')} is WEST SOUTH EAST NORTH, but {west:g} is east of {east:g}.")
        if west > east:
            east = west + (east - west) % 360
        return Window(west, south, east, north, 360.0 if geographic else 0.0)
