"""The options of a validation."""

from dataclasses import dataclass
from typing import Any

from snnpl_dask.analysis.options.predict import PredictOptions
from snnpl_dask.errors import InputError
from snnpl_dask.options import Options, number, option, same_as, unchecked


@dataclass(frozen=True, eq=False)
class ValidateOptions(Options):
    """The values to predict. Choose one way"""

    holdout: float | None = option(
        number("SHARE"), "Hold out this share of the input at random, such as 0.1."
    )
    test: Any = option(
        unchecked(Any, "FILE"), "Predict these other observations, which are read as the input is."
    )
    krige_neighbors: int = same_as(PredictOptions, "krige_neighbors")

    def check(self) -> None:
        if (self.holdout is None) == (self.test is None):
            raise InputError("Say what to predict with exactly one of --holdout SHARE and --test FILE.")
        if self.holdout is not None and not 0 < self.holdout < 1:
            raise InputError(
                f"holdout = {self.holdout:g} is out of range: it is a share in (0, 1), such as 0.1."
            )
