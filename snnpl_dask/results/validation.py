"""The scores of a model on values that it has not seen."""

from dataclasses import dataclass
from typing import Any

from snnpl_dask.results.fit import FittedModel


@dataclass(frozen=True, eq=False)
class Validation:
    fit: FittedModel  # to the observations that were not held out
    n_test: int
    scores: dict[str, float]
    pit: list[int]  # histogram of the probability integral transform: flat when calibrated
    warnings: list[str]  # the fit's, then the prediction's
    seconds: float

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"fit": self.fit.to_dict()}
