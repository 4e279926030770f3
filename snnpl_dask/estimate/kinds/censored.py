"""The problem of a latent Gaussian field whose transformed values are censored below a floor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.errors import InputError
from snnpl_dask.estimate.pairwise.pairset import PairSet
from snnpl_dask.estimate.problem import Problem, Units
from snnpl_dask.estimate.standard import Standardiser
from snnpl_dask.model.field import Field
from snnpl_dask.model.marginals.power import LEAST_POWER
from snnpl_dask.model.parameter import Params
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.wording import opt


@dataclass(frozen=True, eq=False)
class _Standardiser(Standardiser):
    unit: float

    def limits(self, columns: Floats) -> Mask:
        return columns[:, 0] <= self.field.params["floor"] - self.centring.means[0]

    def transformed(self, columns: Floats, params: Params) -> tuple[Floats, Floats]:
        floor, limits, centre = params["floor"], self.limits(columns), self.centring.means[0]
        values = (np.where(limits, floor, columns[:, 0] + centre) - min(floor, 0.0)) / self.unit
        transform = PowerTransform(params["lambda"], max(floor, 0.0) / self.unit)
        log_derivative = transform.log_derivative(np.where(limits, 1.0, values)) - math.log(self.unit)
        return np.column_stack([transform.forward(values) - centre, columns[:, 1:]]), log_derivative


@dataclass(frozen=True, eq=False)
class CensoredProblem(Problem):
    """The estimation problem of censored values.

    The search divides the values by a `unit`, which keeps the mean and the sill from swinging with lambda.
    """

    unit: float = 1.0

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Make a censored problem from a plain one, whose `fixed` parameters include the floor."""
        scaled = ("mean", *problem.family.variances, *problem.coefficients)
        if "mean" in problem.fixed or any(problem.fixed.get(name) for name in scaled):
            return cls.like(problem, near={})
        # Starting values on the transformed scale do not hold once the values are rescaled.
        start = {name: value for name, value in problem.start.items() if name not in scaled}
        floor = problem.fixed["floor"]
        unit = max(float(problem.data.summary.mean[0]), floor) - min(floor, 0.0)
        return cls.like(problem, start=start, near={}, unit=unit or 1.0)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        high = self.family.parameters["lambda"].search[1]
        return super().limits | ({"lambda": (LEAST_POWER, high)} if self.fixed["floor"] <= 0 else {})

    def standardiser(self, params: Params, names: Sequence[str]) -> Standardiser:
        return _Standardiser(Field(self.family, params), self.centring, list(names), self.unit)

    def rough(self, pairs: PairSet) -> tuple[Units, dict[str, float]]:
        """Rough units and a mean, from a line through some transformed values against their normal scores."""
        from scipy.special import ndtri

        floor = self.fixed["floor"]
        power = self.fixed.get("lambda", self.start.get("lambda", 0.5 if floor <= 0 else 0.2))
        base = {"lambda": power, **dict.fromkeys(self.coefficients, 0.0), **self.fixed}
        standardiser = self.standardiser(base, ())
        columns = pairs.columns[np.append(pairs.targets, pairs.others)]
        columns = columns[np.argsort(columns[:, 0], kind="stable")]
        exact, values = ~standardiser.limits(columns), standardiser.transformed(columns, base)[0][:, 0]
        if len(np.unique(values[exact])) <= len(self.free):
            raise InputError(
                f"Too few values lie above the floor of {floor:g} for a fit. Check {opt('censor_below')}."
            )
        scores = ndtri((np.arange(len(values)) + 0.5) / len(values))
        sd, mean = np.polyfit(scores[exact], values[exact] + self.centring.means[0], 1)
        return Units(2 * math.sqrt(np.median(pairs.squares)), sd**2, 0.01 * sd**2), {
            "mean": float(mean),
            **base,
        }

    def varied(self, units: Units, start: dict[str, float]) -> list[dict[str, float]]:
        factors = (1, 0.2, 5) if "scale" in self.free and "scale" not in self.start else (1,)
        return [start | {"scale": start["scale"] * factor} for factor in factors]

    def reported(self, params: Params) -> dict[str, float]:
        """Undo the division by `unit`, using z(value) = unit^lambda · z(value / unit) + z(unit)."""
        slope, params = self.unit ** params["lambda"], super().reported(params)
        result = params | {name: params[name] * slope for name in self.centring.linear}
        result["mean"] += float(PowerTransform(params["lambda"]).forward(np.array(self.unit)))
        return result | {name: params[name] * slope**2 for name in self.family.variances}
