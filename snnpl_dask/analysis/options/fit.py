"""The options of a fit, checked before any data is read."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from snnpl_dask.errors import InputError, check_choice
from snnpl_dask.io.source.options import ReadOptions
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

if TYPE_CHECKING:
    from snnpl_dask.model.family import Family
    from snnpl_dask.neighbours.pairs import Design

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
        "The distribution of the values: gaussian, log, box-cox, censored, sinh-arcsinh or tukey-h.",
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
    bivariate: bool = False  # the data has a second variable

    def for_input(self, time: bool, secondary: bool) -> "FitOptions":
        """With the joint model that an input of this kind needs."""
        if self.time_model is not None and not time:
            raise InputError(
                "--time-model is for data in time. Name its dimension or its column with --time."
            )
        model = self.time_model or ("persistent" if time else None)
        return (
            self
            if (model, secondary) == (self.time_model, self.bivariate)
            else replace(self, time_model=model, bivariate=secondary)
        )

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
        if self.likelihood == "vecchia":
            self._check_vecchia()
        if family.joint is not None:
            self._check_joint()
        if self.marginal == "censored":
            self._check_censored()
        elif self.censor_below is not None and not (self.auto and self.leaves_open("marginal")):
            raise InputError("--censor-below is the floor of censored values: add --marginal censored.")
        if self.parameter_map is not None and not (self.varies or (self.auto and self.leaves_open("local"))):
            raise InputError(
                "--parameter-map shows parameters that vary: add --local variance or --local all."
            )
        if self.pairs_per_obs is not None and self.fraction is not None:
            raise InputError("Give the budget once: --pairs-per-obs or --fraction, not both.")
        if self.fraction is not None and not 0 < self.fraction <= 1:
            raise InputError(
                f"fraction = {self.fraction:g} is out of range: the budget is a share in (0, 1] of the n·m pairs."
            )
        if self.lag_power and self.thinning != "bernoulli":
            raise InputError("--lag-power weights Bernoulli thinning only: add --thinning bernoulli.")
        if (self.simulator or self.hold_thinning) and self.stderr != "bootstrap":
            flag = "--simulator" if self.simulator else "--hold-thinning"
            raise InputError(f"{flag} applies to the bootstrap only: add --stderr bootstrap.")
        if both := [name for name in self.fix if name in self.start or (name == "nugget" and self.nugget)]:
            raise InputError(
                f"{both[0]} cannot be both fixed and estimated. Drop --fix {both[0]} or the other option."
            )
        if self.evaluation == "condensed" and self.likelihood != "vecchia" and not family.condensable:
            model = "--anisotropic" if family.anisotropic else f"--marginal {self.marginal}"
            raise InputError(
                f"--evaluation condensed cannot hold a model with {model}. Use --evaluation pairs."
            )
        if self.anisotropic and self.distance == "chordal" and self.local != "all":
            raise InputError(
                "--anisotropic needs a plane, and --distance chordal is not one. "
                "Use --distance equirectangular, or project the data."
            )
        for values in (self.fix, self.start):
            family.checked({name: value for name, value in values.items() if name in family.parameters})
        family.covariance.limits(self.fixed)

    def _check_joint(self) -> None:
        flag, pairs = "--secondary" if self.bivariate else "--time", self.likelihood != "vecchia"
        vecchia = "Use --likelihood vecchia"
        refused = (
            (
                "--local all",
                self.local == "all",
                "a window holds too few values for so many parameters. Use --local variance",
            ),
            ("--evaluation pairs", self.evaluation == "pairs", "their pairs are always condensed. Drop it"),
            (
                "--evaluation condensed",
                self.evaluation and not pairs,
                "their conditionals share no pattern. Drop it",
            ),
            ("--thinning adaptive", self.thinning == "adaptive", "it weighs lags in space alone. Drop it"),
            ("--lag-power", self.lag_power, "it weighs lags in space alone. Drop it"),
            (
                "--stderr bootstrap",
                self.stderr == "bootstrap" and self.bivariate,
                f"two fields cannot be simulated. {vecchia}, or --stderr blocks",
            ),
            (
                "--anisotropic by pairs",
                self.anisotropic and pairs and self.for_pairs,
                f"their pairs are kept by lag, with no direction. {vecchia}",
            ),
        )
        for option_, given, reason in refused:
            if given:
                raise InputError(f"{option_} does not apply to models with {flag}: {reason}.")

    @property
    def for_pairs(self) -> str | None:
        """An option that was given, and that only a pairwise fit takes."""
        names = ("likelihood", "thinning", "pairs_per_obs", "lag_power", "evaluation", "stderr")
        return next((name for name in names if name in self.given()), None)

    def _check_censored(self) -> None:
        refused = {
            f"--likelihood {self.likelihood}": self.likelihood != "marginal",
            "--evaluation condensed": self.evaluation == "condensed",
            f"--stderr {self.stderr}": self.stderr != "none",
            "--trend spline": self.trend == "spline",
            "--local all": self.local == "all",
            f"--kriging {self.kriging}": self.kriging not in (None, "simple"),
        }
        for flag, given in refused.items():
            if given:
                raise InputError(
                    f"{flag} needs every value to be exact, so it does not apply to --marginal censored. Drop it."
                )

    @property
    def varies(self) -> bool:
        return self.local in ("variance", "all")

    def _check_vecchia(self) -> None:
        budget = "To use a share of its conditionals, give --fraction alone."
        errors = "Its standard errors come from its information matrix: drop the option."
        pairwise_only = (
            ("--pairs-per-obs", self.pairs_per_obs is not None, budget),
            ("--lag-power", self.lag_power, budget),
            (
                "--thinning",
                self.thinning in ("bernoulli", "adaptive") or (self.thinning == "none" and self.fraction),
                budget,
            ),
            ("--evaluation", self.evaluation == "pairs", "Drop the option."),
            (f"--stderr {self.stderr}", self.stderr != "none", errors),
            ("--simulator", self.simulator, errors),
            ("--hold-thinning", self.hold_thinning, errors),
        )
        for flag, given, remedy in pairwise_only:
            if given:
                raise InputError(f"{flag} is for pairs, and does not apply to --likelihood vecchia. {remedy}")
        if self.fraction is not None and not 0 < self.fraction <= 1:
            raise InputError(
                f"fraction = {self.fraction:g} is out of range: it is a share in (0, 1] of the conditionals."
            )

    @property
    def family(self) -> "Family":
        from snnpl_dask.model.family import Family

        return Family.named(
            self.covariance,
            self.marginal,
            self.anisotropic,
            "bivariate" if self.bivariate else self.time_model,
        )

    @property
    def fixed(self) -> dict[str, float]:
        """What the user fixed, and what is held by default and not freed by `nugget` or a starting value."""
        freed = {*self.start, *(["nugget", "secondary_nugget", "nugget_correlation"] if self.nugget else [])}
        return {**{name: value for name, value in self.family.held.items() if name not in freed}, **self.fix}

    def check_names(self, coefficients: Sequence[str]) -> None:
        for name in (*self.fix, *self.start):
            check_choice("parameter", name, [*self.family.parameters, *coefficients])

    def design(self, n: int) -> "Design":
        """The pairs to draw from n observations, or for Vecchia's likelihood the conditionals."""
        from snnpl_dask.neighbours.pairs import Design

        if self.likelihood == "vecchia":
            if n < 2:
                raise InputError("There is only one observation. A fit needs more data.")
            return Design(min(self.neighbors or 30, n - 1), self.fraction or 1.0, seed=self.seed)
        if self.time_model or self.bivariate:  # the budget is settled with the slices
            return Design(
                self.neighbors or 10,
                1.0 if self.thinning == "none" else self.fraction or 1.0,
                self.thinning,
                self.seed,
            )
        # Ten neighbours span too few lags to tell a nugget from roughness.
        neighbors = self.neighbors or (10 if "nugget" in self.fixed else max(10, min(50, n - 1)))
        if n <= neighbors:
            raise InputError(
                f"There are {n:,} observations, too few for {neighbors} neighbours each. "
                + (f"Use --neighbors {n - 1} or fewer." if n > 2 else "A fit needs more data.")
            )
        if self.pairs_per_obs is not None and self.pairs_per_obs > neighbors:
            raise InputError(
                f"A budget of {self.pairs_per_obs:g} pairs per observation is above the n·m = {n * neighbors:,} "
                f"pairs that {neighbors} neighbours give. Lower --pairs-per-obs or raise --neighbors."
            )
        fraction = self.fraction or min(1.0, (self.pairs_per_obs or 2) / neighbors)
        fraction = 1.0 if self.thinning == "none" else fraction
        return Design(
            neighbors, fraction, self.thinning, self.seed, self.lag_power, self.family.covariance.multiscale
        )

    def as_json(self) -> dict[str, Any]:
        """All that the estimate depends on."""
        fields = {name: value for name, value in asdict(self).items() if name != "bivariate"}
        return fields | {"chosen": sorted(self.chosen - {"parameter_map"}), "parameter_map": None}
