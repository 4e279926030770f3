"""The options of a prediction."""

import os
from dataclasses import dataclass, replace
from typing import Any

from snnpl_dask.analysis.options.fit import NEIGHBOURS
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.options import Kind, Options, one_of, option, same_as, switch, unchecked


def _path(flag: str, value: Any) -> Any:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{flag} must be a path, not {value!r}.")
    return value


def _truth(flag: str, value: Any) -> bool:
    return bool(switch().check(flag, bool(value) if value in (0, 1) else value))


@dataclass(frozen=True, eq=False)
class PredictOptions(Options):
    """Prediction. Choose one of --at, --like and --fill"""

    at: Any = option(unchecked(Any, "POINTS"), "The targets are the rows of this table.")
    like: Any = option(unchecked(Any, "RASTER"), "The targets are the cells of this raster's grid.")
    fill: bool = option(
        replace(switch(), check=_truth), "The targets are the data's nodata cells. Its other cells are kept."
    )
    output: Address | None = option(
        Kind(Address, _path, "OUT"),
        "Write the result here, tile by tile: .tif, .nc, .zarr, .csv or .parquet.",
    )
    krige_neighbors: int = option(
        replace(NEIGHBOURS, metavar="K"), "The number of observations behind each prediction.", 150
    )
    kriging: str | None = option(
        one_of("simple", "ordinary", "universal"),
        "The mean is known, or is an unknown local constant, or has unknown coefficients. "
        "The default is the model's choice, or simple.",
    )
    x: str | None = same_as(ReadOptions, "x", help="The targets' column of x or longitude.")
    y: str | None = same_as(ReadOptions, "y", help="The targets' column of y or latitude.")
    crs: Any = same_as(ReadOptions, "crs", help="The CRS of the targets, such as EPSG:4326.")
    covariate: tuple[str, ...] = same_as(
        ReadOptions, "covariate", help="A raster of one of the model's covariates, for the targets."
    )
    tile_size: int | None = same_as(ReadOptions, "tile_size")

    def check(self) -> None:
        if (self.at is not None) + (self.like is not None) + self.fill != 1:
            raise InputError(
                "Say where to predict with exactly one of --at POINTS, --like RASTER and --fill."
            )
