"""The options of a validation."""

from dataclasses import dataclass
from typing import Any

from snnpl_dask.analysis.options.predict import PredictOptions
from snnpl_dask.errors import InputError
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.options import Options, number, option, positive, same_as, switch, unchecked, whole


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
    gaps: bool = option(switch(), "Hold out patches that are shaped like the raster's own gaps.")
    output: Address | None = same_as(
        PredictOptions, "output", help="Write each held-out prediction here: .csv or .parquet."
    )
    krige_neighbors: int = same_as(PredictOptions, "krige_neighbors")
    kriging: str | None = same_as(PredictOptions, "kriging")

    def check(self) -> None:
        in_folds = self.folds is not None or self.block_size is not None
        if (self.holdout is not None) + (
            self.test is not None
        ) + in_folds + self.leave_one_out + self.gaps != 1:
            raise InputError(
                "Say what to predict with exactly one of --holdout SHARE, --test FILE, --folds K, "
                "--leave-one-out and --gaps."
            )
        if self.holdout is not None and not 0 < self.holdout < 1:
            raise InputError(
                f"holdout = {self.holdout:g} is out of range: it is a share in (0, 1), such as 0.1."
            )
