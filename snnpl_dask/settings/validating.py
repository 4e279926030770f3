"""The options of a validation."""

from dataclasses import dataclass
from typing import Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.options import Options, number, option, positive, same_as, switch, unchecked, whole
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.wording import Bare, opt

_DESIGNS = ("matched", "block_size", "folds", "leave_one_out", "gaps", "test", "holdout")
_TARGETS = ("resolution", "bounds", "like", "at", "fill", "holes_only", "mask", "max_distance")


@dataclass(frozen=True, eq=False)
class ValidateOptions(Options):
    """The values to predict. Choose one way"""

    holdout: float | None = option(
        number("SHARE"), "Hold out this share of the input at random, such as 0.1."
    )
    test: Any = option(
        unchecked(Any, "FILE"), "Predict these other observations, which are read as the input is."
    )
    folds: int | None = option(
        whole(2, 1000, "K"), "Cross-validate in this many folds, fitting again for each."
    )
    block_size: float | None = option(
        positive("D"), "Hold out whole squares of this side, in the distance unit. It implies 5 folds."
    )
    leave_one_out: bool = option(switch(), "Fit once, and predict each observation from all the others.")
    matched: bool = option(
        switch(),
        "Hold values out as far from the data as the targets are. The default targets are those of map.",
    )
    gaps: bool = option(switch(), "The same, where the targets are the raster's own gaps.")
    resolution: float | str | None = same_as(PredictOptions, "resolution")
    bounds: tuple[float, float, float, float] | None = same_as(PredictOptions, "bounds")
    like: Any = same_as(PredictOptions, "like")
    at: Any = same_as(PredictOptions, "at")
    fill: bool = same_as(PredictOptions, "fill")
    holes_only: bool = same_as(PredictOptions, "holes_only")
    mask: Any = same_as(PredictOptions, "mask")
    max_distance: float | str | None = same_as(PredictOptions, "max_distance")
    output: Address | None = same_as(
        PredictOptions, "output", help="Write each held-out prediction here: .csv or .parquet."
    )
    krige_neighbors: int | str = same_as(PredictOptions, "krige_neighbors")
    kriging: str | None = same_as(PredictOptions, "kriging")

    @property
    def design(self) -> str:
        """The option that says which values are held out."""
        return next(name for name in _DESIGNS if name in self.given())

    @property
    def targets(self) -> dict[str, Any]:
        """The options that say where the targets of a matched validation are."""
        given = {name: value for name, value in self.given().items() if name in _TARGETS}
        return given | ({"fill": True} if self.gaps else {})

    @property
    def inputs(self) -> list[Any]:
        """What is read beside the observations. None stands for an option that is not given."""
        return [self.test, self.at, self.like, self.mask]

    def check(self) -> None:
        given = self.given()
        if len({"folds" if name == "block_size" else name for name in _DESIGNS if name in given}) != 1:
            raise InputError(
                f"Say what to predict with exactly one of {opt('matched', True)}, "
                f"{opt('holdout', Bare('SHARE'))}, {opt('test', Bare('FILE'))}, {opt('folds', Bare('K'))}, "
                f"{opt('leave_one_out', True)} and {opt('gaps', True)}."
            )
        if (stray := next((name for name in _TARGETS if name in given), None)) and not self.matched:
            raise InputError(
                f"{self.named(stray)} says where a map's targets are, which only {opt('matched', True)} asks."
            )
        if self.holdout is not None and not 0 < self.holdout < 1:
            raise InputError(
                f"holdout = {self.holdout:g} is out of range: it is a share in (0, 1), such as 0.1."
            )
