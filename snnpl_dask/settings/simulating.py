"""The options of a simulation."""

from collections.abc import Mapping
from dataclasses import dataclass

from snnpl_dask.errors import InputError
from snnpl_dask.options import declarations, option, same_as, switch, whole
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.settings.targets import FillOptions
from snnpl_dask.wording import opt


@dataclass(frozen=True, eq=False)
class SimulateOptions(FillOptions):
    """Simulation. Choose one of --at, --like, --resolution and --fill"""

    conditional: bool = option(switch(), "Draw fields that honour the observations.")
    seed: int = same_as(FitOptions, "seed", help="One seed gives one set of fields.")
    realizations: int = option(whole(1, 50_000), "The number of independent fields.", 1)
    stack: bool = option(
        switch(), "Hold the fields in one variable, along the dimension realization. For .nc and .zarr."
    )
    dtype: str = same_as(PredictOptions, "dtype")
    noise_free: bool = same_as(
        PredictOptions, "noise_free", help="Draw the field itself, without the nugget."
    )
    krige_neighbors: int | str = same_as(
        PredictOptions,
        "krige_neighbors",
        help="The number of observations behind each conditional value, or auto.",
    )
    kriging: str | None = same_as(PredictOptions, "kriging")
    covariate: tuple[str, ...] = same_as(PredictOptions, "covariate")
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
    time_model: str | None = same_as(FitOptions, "time_model")
    distance: str | None = same_as(FitOptions, "distance")

    def check(self) -> None:
        super().check()
        if self.components is not None and self.simulator != "spectral":
            raise InputError(
                f"{opt('components')} counts the spectral simulator's waves: "
                f"add {opt('simulator', 'spectral')}."
            )
        for name in ("holes_only", "fill", "kriging", "krige_neighbors"):
            if name in self.given() and not self.conditional:
                raise InputError(
                    f"{self.named(name)} is for fields that honour the data: add {opt('conditional', True)}."
                )

    @property
    def names(self) -> list[str]:
        count = self.realizations
        return ["value"] if count == 1 else [f"value_{number}" for number in range(1, count + 1)]

    @property
    def prediction(self) -> PredictOptions:
        """The options of the prediction that conditional fields scatter around."""
        shared = declarations(PredictOptions).keys() & declarations(SimulateOptions).keys()
        return PredictOptions(**{name: getattr(self, name) for name in shared - {"seed", "realizations"}})
