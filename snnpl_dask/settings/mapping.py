"""The options of a map: those of a prediction and of a validation, all of them optional."""

from dataclasses import dataclass
from typing import Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.options import Options, same_as
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.settings.validating import ValidateOptions
from snnpl_dask.wording import opt


@dataclass(frozen=True, eq=False)
class MapOptions(Options):
    """The map. By default a raster has its holes or clouds filled, and a table gets a grid near its points"""

    output: Address | None = same_as(
        PredictOptions,
        "output",
        help="The map: .tif, .nc, .zarr, .csv, .gpkg or .parquet. The model and the report are written beside it.",
    )
    resolution: float | str | None = same_as(PredictOptions, "resolution")
    bounds: tuple[float, float, float, float] | None = same_as(PredictOptions, "bounds")
    like: Any = same_as(PredictOptions, "like")
    at: Any = same_as(PredictOptions, "at")
    fill: bool = same_as(PredictOptions, "fill")
    holes_only: bool = same_as(PredictOptions, "holes_only")
    mask: Any = same_as(PredictOptions, "mask")
    max_distance: float | str | None = same_as(PredictOptions, "max_distance")
    quantile: tuple[float, ...] = same_as(PredictOptions, "quantile")
    exceed: tuple[float, ...] = same_as(PredictOptions, "exceed")
    noise_free: bool = same_as(PredictOptions, "noise_free")
    dtype: str = same_as(PredictOptions, "dtype", default="float32")
    krige_neighbors: int | str | None = same_as(
        PredictOptions,
        "krige_neighbors",
        help="The number of observations behind each prediction, or auto for blended patches, which leave no seams. "
        "The default is auto for a grid with at least 8 cells for each observation, and otherwise 150.",
        default=None,
    )
    zones: Any = same_as(
        PredictOptions,
        "zones",
        help="Also write the map's mean over each of these zones, in a table beside it.",
    )
    realizations: int = same_as(PredictOptions, "realizations")

    def check(self) -> None:
        if self.output is None and self.zones is not None:
            raise InputError(
                f"{opt('zones')} writes a table beside the map. Name the map with {opt('output')}."
            )
        if self.zones is None and "realizations" in self.given():
            raise InputError(f"{opt('realizations')} applies to {opt('zones')} only.")


@dataclass(frozen=True, eq=False)
class CheckOptions(Options):
    """How the map is validated. The default is --matched"""

    matched: bool = same_as(
        ValidateOptions, "matched", help="Hold values out as far from the data as the targets are."
    )
    holdout: float | None = same_as(ValidateOptions, "holdout")
    test: Any = same_as(ValidateOptions, "test")
    folds: int | None = same_as(ValidateOptions, "folds")
    block_size: float | None = same_as(ValidateOptions, "block_size")
    leave_one_out: bool = same_as(ValidateOptions, "leave_one_out")
    gaps: bool = same_as(ValidateOptions, "gaps")

    def check(self) -> None:
        if self.given():
            ValidateOptions(**self.given())
