"""The scores of a model on values that it has not seen."""

from dataclasses import dataclass
from typing import Any

from snnpl_dask.results.fitted_model import FittedModel


@dataclass(frozen=True, eq=False)
class Validation:
    fit: FittedModel  # to the observations that were not held out; with folds, to all
    n_test: int
    scores: dict[str, Any]
    baselines: dict[str, dict[str, float]]
    pit: list[int]  # histogram of the probability integral transform: flat when calibrated
    warnings: list[str]  # the fit's, then the prediction's
    seconds: float
    validation: dict[str, Any]  # the design, and what it says of a map's targets
    # For each square of the bounds with a held-out value: west, south, east, north, tested and covered.
    coverage_by_place: list[list[float]]

    def to_dict(self) -> dict[str, Any]:
        facts = {name: value for name, value in vars(self).items() if name != "coverage_by_place"}
        return facts | {"fit": self.fit.to_dict()}
