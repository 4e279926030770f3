"""A model's form, before its parameters have values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from snnpl_dask.errors import InputError, check_choice
from snnpl_dask.model.covariances import COVARIANCES
from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.joint import JOINTS
from snnpl_dask.model.joint.base import Joint
from snnpl_dask.model.marginals import MARGINALS
from snnpl_dask.model.marginals.base import Gaussian, Marginal
from snnpl_dask.model.parameter import AZIMUTH, MEAN, NUGGET, RATIO, Parameter


@dataclass(frozen=True)
class Family:
    covariance: Covariance
    marginal: Marginal
    anisotropic: bool = False
    joint: Joint | None = None  # in time, or of two variables

    @classmethod
    def named(
        cls,
        covariance: str = "matern",
        marginal: str = "gaussian",
        anisotropic: bool = False,
        joint: str | None = None,
    ) -> Self:
        check_choice("covariance", covariance, COVARIANCES)
        check_choice("marginal", marginal, MARGINALS)
        family = cls(COVARIANCES[covariance], MARGINALS[marginal], bool(anisotropic))
        return family if joint is None else family._joined(joint)

    def _joined(self, name: str) -> Self:
        check_choice("time model", name, JOINTS)
        joint, covariance, marginal = JOINTS[name], self.covariance.name, self.marginal.name
        flag = f"--time-model {name}" if joint.sign < 0 else "--secondary"
        if joint.only_matern and covariance not in ("matern", "exponential"):
            raise InputError(
                f"{flag} is valid only for a Matérn, and not for --covariance {covariance}. Drop one."
            )
        if marginal not in ("gaussian", "log", "box-cox"):
            raise InputError(
                f"{flag} needs values that are Gaussian, or that a logarithm or a power makes so. "
                f"In place of --marginal {marginal}, use --marginal box-cox."
            )
        return replace(self, joint=joint)

    @property
    def spatial(self) -> "Family":
        """Of a joint model, the spatial covariance and the nugget alone."""
        return replace(self, joint=None)

    @property
    def in_time(self) -> bool:
        return self.joint is not None and self.joint.sign < 0

    @property
    def bivariate(self) -> bool:
        return self.joint is not None and self.joint.sign > 0

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        stretch = (AZIMUTH, RATIO) if self.anisotropic else ()
        across = () if self.joint is None else self.joint.parameters(self.covariance)
        every = (MEAN, *self.covariance.parameters, NUGGET, *across, *stretch, *self.marginal.parameters)
        return {parameter.name: parameter for parameter in every}

    @cached_property
    def variances(self) -> tuple[str, ...]:
        """The parameters that add up to the variance v, the nugget included."""
        return tuple(name for name, parameter in self.parameters.items() if parameter.unit == "variance")

    @property
    def shaping(self) -> tuple[str, ...]:
        """The parameters of the correlation as a function of lag."""
        return (*(parameter.name for parameter in self.covariance.parameters), "nugget")

    @property
    def gaussian(self) -> bool:
        return isinstance(self.marginal, Gaussian)

    @property
    def transformed(self) -> "Family":
        """The family of the values after the marginal's transform, if it has one."""
        return replace(self, marginal=MARGINALS["gaussian"]) if self.marginal.transforms else self

    @property
    def condensable(self) -> bool:
        """Whether a pair's likelihood depends only on its lag and on cross-products of its values."""
        return self.transformed.gaussian and not self.anisotropic

    @property
    def held(self) -> dict[str, float]:
        """The parameters that are fixed unless the user frees them."""
        return {name: each.held_at for name, each in self.parameters.items() if each.held_at is not None}

    def checked(self, values: Mapping[str, object]) -> dict[str, float]:
        """Some of the parameters, as the user gave them."""
        for name in values:
            check_choice("parameter", name, self.parameters)
        return {name: self.parameters[name].check(value) for name, value in values.items()}

    def completed(self, values: Mapping[str, object]) -> dict[str, float]:
        """All of the parameters, from values that may leave out the mean and those held by default."""
        given = {"mean": 0.0, "persistent_nugget": 0.0, **self.held, **self.checked(values)}
        if missing := [name for name in self.parameters if name not in given]:
            raise InputError(f"No value for {', '.join(missing)}. Give each with --fix NAME=VALUE.")
        self.covariance.limits(given)
        return {name: given[name] for name in self.parameters}
