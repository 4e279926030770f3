"""The options of a fit, checked before any data is read."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from snnpl_dask.data.metric import DISTANCES
from snnpl_dask.errors import InputError, check_choice, check_integer, check_number
from snnpl_dask.estimate.pairwise.fit import condensable
from snnpl_dask.model.family import Family
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.neighbours.search import MOST_NEIGHBOURS
from snnpl_dask.neighbours.thinning import THINNINGS

_CHOICES = {
    "distance": DISTANCES,
    "thinning": THINNINGS,
    "evaluation": ("condensed", "pairs"),
    "trend": ("none", "linear", "spline"),
    "stderr": ("none", "bootstrap", "blocks"),
    "simulator": ("circulant", "sequential", "spectral"),
    "likelihood": ("marginal", "conditional", "vecchia"),
}
_WHOLE_NUMBERS = {
    "neighbors": (1, MOST_NEIGHBOURS),
    "seed": (0, 2**64 - 1),
    "trend_size": (4, 5000),
    "replicates": (1, 100_000),
}


@dataclass(frozen=True)
class FitOptions:
    distance: str | None = None
    neighbors: int | None = None
    pairs_per_obs: float | None = None
    fraction: float | None = None
    thinning: str = "fixed"
    seed: int = 0
    lag_power: float = 0.0
    fix: Mapping[str, float] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    nugget: bool = False
    evaluation: str | None = None
    trend: str = "none"
    trend_size: int = 500
    stderr: str = "none"
    replicates: int = 100
    simulator: str | None = None
    hold_thinning: bool = False
    likelihood: str = "marginal"
    covariance: str = "matern"
    anisotropic: bool = False
    marginal: str = "gaussian"

    def __post_init__(self) -> None:
        self._check_each()
        self._check_together()

    def _check_each(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name, value in vars(self).copy().items():
            if value is None:
                continue
            if name in _CHOICES:
                check_choice(name, value, _CHOICES[name])
            elif name in _WHOLE_NUMBERS:
                store(name, check_integer(name, value, *_WHOLE_NUMBERS[name]))
            elif name in ("pairs_per_obs", "fraction", "lag_power"):
                store(name, check_number(name, value))
            elif name in ("nugget", "anisotropic", "hold_thinning"):
                if not isinstance(value, bool | np.bool_):
                    remedy = " To give it a value, use fix={'nugget': V}." if name == "nugget" else ""
                    raise InputError(f"{name} must be true or false, not {value!r}.{remedy}")
                store(name, bool(value))
            elif name in ("fix", "start"):
                if not isinstance(value, Mapping):
                    raise InputError(f"{name} must map parameter names to numbers, not {value!r}.")
                store(name, {key: check_number(key, number) for key, number in value.items()})

    def _check_together(self) -> None:
        family = self.family
        if self.likelihood == "vecchia":
            self._check_vecchia()
        if self.pairs_per_obs is not None and self.fraction is not None:
            raise InputError("Give the budget once: --pairs-per-obs or --fraction, not both.")
        if self.fraction is not None and not 0 < self.fraction <= 1:
            raise InputError(
                f"fraction = {self.fraction:g} is out of range: the budget is a share in (0, 1] of the n·m pairs."
            )
        if self.pairs_per_obs is not None and self.pairs_per_obs <= 0:
            raise InputError(f"pairs_per_obs = {self.pairs_per_obs:g} is out of range: it must be positive.")
        if self.lag_power and self.thinning != "bernoulli":
            raise InputError("--lag-power weights Bernoulli thinning only: add --thinning bernoulli.")
        if (self.simulator or self.hold_thinning) and self.stderr != "bootstrap":
            flag = "--simulator" if self.simulator else "--hold-thinning"
            raise InputError(f"{flag} applies to the bootstrap only: add --stderr bootstrap.")
        if both := [name for name in self.fix if name in self.start or (name == "nugget" and self.nugget)]:
            raise InputError(
                f"{both[0]} cannot be both fixed and estimated. Drop --fix {both[0]} or the other option."
            )
        if self.evaluation == "condensed" and not condensable(family):
            model = "--anisotropic" if family.anisotropic else f"--marginal {self.marginal}"
            raise InputError(
                f"--evaluation condensed cannot hold a model with {model}. Use --evaluation pairs."
            )
        if self.anisotropic and self.distance == "chordal":
            raise InputError(
                "--anisotropic needs a plane, and --distance chordal is not one. "
                "Use --distance equirectangular, or project the data."
            )
        for values in (self.fix, self.start):
            family.checked({name: value for name, value in values.items() if name in family.parameters})
        family.covariance.limits(self.fixed)

    def _check_vecchia(self) -> None:
        budget = "To use a share of its conditionals, give --fraction alone."
        errors = "Its standard errors come from its information matrix: drop the option."
        pairwise_only = (
            ("--pairs-per-obs", self.pairs_per_obs is not None, budget),
            ("--lag-power", self.lag_power, budget),
            (
                "--thinning",
                self.thinning == "bernoulli" or (self.thinning == "none" and self.fraction),
                budget,
            ),
            ("--evaluation", self.evaluation, "Drop the option."),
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
    def family(self) -> Family:
        return Family.named(self.covariance, self.marginal, self.anisotropic)

    @property
    def fixed(self) -> dict[str, float]:
        """What the user fixed, and what is held by default and not freed by `nugget` or a starting value."""
        freed = {*self.start, *(["nugget"] if self.nugget else [])}
        return {**{name: value for name, value in self.family.held.items() if name not in freed}, **self.fix}

    def check_names(self, coefficients: Sequence[str]) -> None:
        for name in (*self.fix, *self.start):
            check_choice("parameter", name, [*self.family.parameters, *coefficients])

    def design(self, n: int) -> Design:
        """The pairs to draw from n observations, or for Vecchia's likelihood the conditionals."""
        if self.likelihood == "vecchia":
            if n < 2:
                raise InputError("There is only one observation. A fit needs more data.")
            return Design(min(self.neighbors or 30, n - 1), self.fraction or 1.0, seed=self.seed)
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
        return asdict(self)
