"""The options of a simulation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from snnpl_dask.analysis.options.fit import FitOptions
from snnpl_dask.analysis.options.predict import PredictOptions
from snnpl_dask.errors import InputError
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.options import Options, option, same_as, whole


@dataclass(frozen=True, eq=False)
class SimulateOptions(Options):
    """Simulation. Choose one of --at and --like"""

    at: Any = same_as(PredictOptions, "at")
    like: Any = same_as(PredictOptions, "like")
    output: Address | None = same_as(PredictOptions, "output")
    x: str | None = same_as(PredictOptions, "x")
    y: str | None = same_as(PredictOptions, "y")
    crs: Any = same_as(PredictOptions, "crs")
    seed: int = same_as(FitOptions, "seed", help="One seed gives one set of fields.")
    realizations: int = option(whole(1, 50_000), "The number of independent fields.", 1)
    simulator: str | None = same_as(FitOptions, "simulator")
    components: int | None = option(
        whole(1, 10**7, "L"), "The number of waves in each spectral field. The default is 1,000."
    )
    fix: Mapping[str, float] = same_as(
        FitOptions, "fix", help="A parameter's value, in place of the model's."
    )
    covariance: str | None = same_as(FitOptions, "covariance", default=None)
    marginal: str | None = same_as(FitOptions, "marginal", default=None)
    anisotropic: bool | None = same_as(FitOptions, "anisotropic", default=None)
    distance: str | None = same_as(FitOptions, "distance")
    tile_size: int | None = same_as(PredictOptions, "tile_size")

    def check(self) -> None:
        if self.components is not None and self.simulator != "spectral":
            raise InputError("--components counts the spectral simulator's waves: add --simulator spectral.")

    @property
    def names(self) -> list[str]:
        count = self.realizations
        return ["value"] if count == 1 else [f"value_{number}" for number in range(1, count + 1)]
