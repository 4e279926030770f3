"""The form of a model before its parameters have values: its covariance, marginal and structure."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from snnpl_dask.errors import InputError, check_choice
from snnpl_dask.model.axes import NO_AXIS, Axis
from snnpl_dask.model.covariances import COVARIANCES
from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.marginals import MARGINALS
from snnpl_dask.model.marginals.base import Gaussian, Marginal
from snnpl_dask.model.parameter import AZIMUTH, MEAN, NUGGET, RATIO, Parameter
from snnpl_dask.model.structures import STRUCTURES
from snnpl_dask.model.structures.base import SPATIAL, Structure
from snnpl_dask.wording import Bare, opt


@dataclass(frozen=True)
class Family:
    covariance: Covariance
    marginal: Marginal
    anisotropic: bool = False
    structure: Structure = SPATIAL

    @classmethod
    def named(
        cls,
        covariance: str = "matern",
        marginal: str = "gaussian",
        anisotropic: bool = False,
        structure: str | None = None,
    ) -> Self:
        check_choice("covariance", covariance, COVARIANCES)
        check_choice("marginal", marginal, MARGINALS)
        check_choice("structure", structure or "", STRUCTURES)
        return cls(
            COVARIANCES[covariance], MARGINALS[marginal], bool(anisotropic), STRUCTURES[structure or ""]
        )

    @property
    def axis(self) -> Axis:
        """The axis along which the observations are in slices."""
        return self.structure.axis

    @property
    def spatial(self) -> "Family":
        """This family in space alone, with only its spatial covariance and nugget."""
        return replace(self, structure=SPATIAL)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        stretch = (AZIMUTH, RATIO) if self.anisotropic else ()
        across = self.structure.parameters(self.covariance)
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
    def propagated(self) -> bool:
        """Whether the values are always taken as pseudo-values. Censored ones in space have pairs and a solver too."""
        return self.marginal.counted or (not self.marginal.exact and self.axis != NO_AXIS)

    @property
    def condensable(self) -> bool:
        """Whether a pair's likelihood depends only on its lag and on cross-products of its values."""
        return self.transformed.gaussian and self.marginal.exact and not self.anisotropic

    @property
    def held(self) -> dict[str, float]:
        """The parameters that are fixed unless the user frees them."""
        return {name: each.held_at for name, each in self.parameters.items() if each.held_at is not None}

    def checked(self, values: Mapping[str, object]) -> dict[str, float]:
        """Check the names and the values of some parameters that the user gave."""
        for name in values:
            check_choice("parameter", name, self.parameters)
        return {name: self.parameters[name].check(value) for name, value in values.items()}

    def completed(self, values: Mapping[str, object]) -> dict[str, float]:
        """Check the user's values, and add the defaults for the mean and for parameters that are held."""
        given = {"mean": 0.0, "persistent_nugget": 0.0, **self.held, **self.checked(values)}
        if missing := [name for name in self.parameters if name not in given]:
            raise InputError(
                f"No value for {', '.join(missing)}. "
                f"Give each with {opt('fix', {Bare('NAME'): Bare('VALUE')})}."
            )
        self.covariance.limits(given)
        return {name: given[name] for name in self.parameters}
