"""The options of a fit, checked before any data is read."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from snnpl_dask.errors import InputError, check_choice
from snnpl_dask.io.source.options import ONE_EACH, ReadOptions
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.options import (
    PARAMETERS,
    Options,
    number,
    one_of,
    option,
    positive,
    same_as,
    switch,
    text,
    unchecked,
    whole,
)
from snnpl_dask.wording import opt

if TYPE_CHECKING:
    from snnpl_dask.model.family import Family

NEIGHBOURS = whole(1, 2000, "M")
ESTIMATOR = (
    "likelihood",
    "thinning",
    "pairs_per_obs",
    "fraction",
    "neighbors",
    "lag_power",
    "evaluation",
    "stderr",
)


@dataclass(frozen=True)
class FitOptions(Options):
    """The model and its estimation"""

    auto: bool = option(switch(), "Choose whatever the other options leave open, by cross-validation.")
    covariance: str = option(
        text("NAME"),
        "The covariance: matern, exponential, spherical, wendland, nested or two-matern.",
        "matern",
    )
    anisotropic: bool = option(switch(), "Let the range depend on direction, with an azimuth and a ratio.")
    marginal: str = option(
        text("NAME"),
        "The distribution of the values: gaussian, log, box-cox, censored, counts, binomial, sinh-arcsinh or tukey-h.",
        "gaussian",
    )
    censor_below: float | None = option(
        number("L"),
        "The floor of the censored marginal. The default is the detection limit, or the least value.",
    )
    time_model: str | None = option(
        one_of("persistent", "separable", "gneiting"),
        "The covariance in space and time. With --time, the default is persistent.",
    )
    local: str | None = option(
        one_of("none", "variance", "all"),
        "Let the variance, or all the covariance's parameters, vary from place to place.",
    )
    parameter_map: Address | None = option(
        unchecked(Address, "OUT"), "Write the local parameters here, one band each."
    )
    kriging: str | None = option(
        one_of("simple", "ordinary", "universal"),
        "Record the kind of kriging that predictions use. The default is simple.",
    )
    nugget: bool = option(
        switch("To give it a value, use --fix nugget=V."), "Estimate the nugget, which is otherwise 0."
    )
    fix: Mapping[str, float] = option(PARAMETERS, "Hold a parameter at a value.", {})
    start: Mapping[str, float] = option(PARAMETERS, "Start the search for a parameter at a value.", {})
    distance: str | None = option(
        one_of("chordal", "equirectangular", "planar"),
        "How distance is measured. The default is chordal for longitude and latitude, and otherwise planar.",
    )
    trend: str = option(one_of("none", "linear", "spline"), "How the mean changes with location.", "none")
    trend_size: int = option(whole(4, 5000), "The number of basis functions in a spline trend.", 500)
    covariate_effects: str = option(
        one_of("linear", "shrunk", "smooth"),
        "Free slopes; penalised slopes; or those and a smooth function of the place and the covariates.",
        "linear",
    )
    likelihood: str = option(
        one_of("marginal", "conditional", "vecchia"),
        "One of the two pairwise likelihoods, or Vecchia's.",
        "marginal",
    )
    neighbors: int | None = option(
        NEIGHBOURS,
        "The nearest neighbours of each observation: 10, or 50 with a free nugget, or 30 for Vecchia.",
    )
    pairs_per_obs: float | None = option(
        positive("K"), "The pairs that are kept for each observation. The default is 2."
    )
    fraction: float | None = option(number("P"), "The same budget, as a share of all the pairs.")
    thinning: str = option(
        one_of("fixed", "bernoulli", "adaptive", "none"), "How the kept pairs are drawn.", "fixed"
    )
    lag_power: float = option(number("Q"), "Weight Bernoulli thinning by the lag to this power.", 0.0)
    evaluation: str | None = option(
        one_of("condensed", "pairs"),
        "Sum the likelihood from a small table, where the model allows, or over the pairs themselves.",
    )
    stderr: str = option(
        one_of("none", "bootstrap", "blocks"), "How a pairwise fit finds standard errors.", "none"
    )
    replicates: int = option(
        whole(1, 100_000, "B"), "The number of fields that the bootstrap simulates.", 100
    )
    simulator: str | None = option(
        one_of("circulant", "sequential", "spectral"),
        "How fields are simulated. The default is the most accurate that applies.",
    )
    hold_thinning: bool = option(switch(), "Bootstrap with the fit's own pairs.")
    outliers: str = option(
        one_of("keep", "drop"),
        "What becomes of the suspects, the values that are far from their neighbours. They are always named.",
        "keep",
    )
    no_check: bool = option(switch(), "Skip the fit's check of itself, and so never fit again.")
    seed: int = same_as(ReadOptions, "seed")
    chosen: frozenset[str] = None  # type: ignore[assignment]  # the names that the user gave
    structure: str = ""  # that the data's times or second variable imply; the plan sets it

    def __post_init__(self) -> None:
        if self.chosen is None:
            object.__setattr__(
                self, "chosen", frozenset(name for name, value in vars(self).items() if value is not None)
            )
        super().__post_init__()

    @property
    def estimator_chosen(self) -> bool:
        return not self.chosen.isdisjoint(ESTIMATOR)

    @property
    def learns_noise(self) -> bool:
        """Whether repeats at one place inform the nugget: under --auto, or if the user has freed it."""
        return self.auto if self.leaves_open("nugget") else "nugget" not in self.fixed

    def leaves_open(self, name: str) -> bool:
        """Whether neither an option nor a parameter of that name was given."""
        return name not in {*self.chosen, *self.fix, *self.start}

    def check(self) -> None:
        family = self.family
        if self.fraction is not None and not 0 < self.fraction <= 1:
            raise InputError(
                f"fraction = {self.fraction:g} is out of range: the budget is a share in (0, 1] of the n·m pairs, "
                "or of the conditionals."
            )
        if both := [name for name in self.fix if name in self.start or (name == "nugget" and self.nugget)]:
            raise InputError(
                f"{both[0]} cannot be both fixed and estimated. "
                f"Drop {opt('fix')} {both[0]} or the other option."
            )
        for values in (self.fix, self.start):
            family.checked({name: value for name, value in values.items() if name in family.parameters})
        family.covariance.limits(self.fixed)

    @property
    def flat(self) -> bool:
        """Whether longitude and latitude would be put on a plane."""
        return self.distance in ("planar", "equirectangular") or (self.anisotropic and self.local != "all")

    @property
    def varies(self) -> bool:
        return self.local in ("variance", "all")

    @property
    def family(self) -> "Family":
        from snnpl_dask.model.family import Family

        return Family.named(
            self.covariance,
            self.marginal,
            self.anisotropic,
            self.structure or self.time_model,
        )

    @property
    def fixed(self) -> dict[str, float]:
        """The fixed parameters: the user's, and those held by default and not freed by `nugget` or a start."""
        freed = {*self.start, *(["nugget", "secondary_nugget", "nugget_correlation"] if self.nugget else [])}
        return {**{name: value for name, value in self.family.held.items() if name not in freed}, **self.fix}

    def reading(self, read: ReadOptions) -> ReadOptions:
        """The options by which to read this model's input. Counts with no exposure or trials have 1 each."""
        size = getattr(self.family.marginal, "size", None)
        return replace(read, **{size: ONE_EACH}) if size and read.size is None else read  # type: ignore[arg-type]

    def check_names(self, coefficients: Sequence[str]) -> None:
        for name in (*self.fix, *self.start):
            check_choice("parameter", name, [*self.family.parameters, *coefficients])

    def as_json(self) -> dict[str, Any]:
        """The options that the estimate depends on, as a dictionary for JSON."""
        fields = {name: value for name, value in asdict(self).items() if name != "structure"}
        chosen = self.chosen - {"parameter_map", "structure"} | {"bivariate"}  # the list as it was released
        return fields | {"chosen": sorted(chosen), "parameter_map": None}
