"""The declaration of a model's parameter: its unit, valid range, search range and starting values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from snnpl_dask.errors import InputError, check_number

Params = Mapping[str, float]

_STEP = 1e-5  # of central differences: truncation and rounding errors are both near 1e-11


@dataclass(frozen=True)
class Parameter:
    """One parameter. `search` and `starts` are multiples of a rough range or variance of the data, by `unit`."""

    name: str
    unit: Literal[
        "length", "time", "variance", "value", "second variance", "second value", "degrees", "none"
    ] = "none"
    valid: tuple[float, float] = (0.0, math.inf)
    ends: Literal["()", "[)", "(]", "[]"] = "()"  # which ends of `valid` are allowed
    search: tuple[float, float] = (-math.inf, math.inf)
    starts: tuple[float, ...] = (1.0,)  # the optimiser begins at the best of these
    held_at: float | None = None  # fixed at this value unless the user frees it

    @property
    def positive(self) -> bool:
        """Whether it must be positive. Such parameters are searched, and get their intervals, on the log scale."""
        return self.valid[0] == 0 and self.ends[0] == "("

    def step(self, value: float, size: float = _STEP) -> float:
        return size * (value if self.positive else 1.0)

    def check(self, value: object) -> float:
        number, (low, high) = check_number(self.name, value), self.valid
        above = number >= low if self.ends[0] == "[" else number > low
        below = number <= high if self.ends[1] == "]" else number < high
        if not (above and below):
            span = f"{self.ends[0]}{low:g}, {high:g}{self.ends[1]}"
            raise InputError(f"{self.name} = {number:g} is out of range: it must lie in {span}.")
        return number


def length(name: str, starts: tuple[float, ...] = (1.0,)) -> Parameter:
    return Parameter(name, "length", search=(1e-9, 1e9), starts=starts)


def variance(name: str, starts: tuple[float, ...] = (1.0,)) -> Parameter:
    return Parameter(name, "variance", search=(1e-9, 1e9), starts=starts)


MEAN = Parameter("mean", "value", (-math.inf, math.inf), starts=(0.0,))
NUGGET = Parameter("nugget", "variance", ends="[)", search=(0.0, 1e6), starts=(0.0,), held_at=0.0)
AZIMUTH = Parameter("azimuth", "degrees", (0.0, 180.0), "[)", starts=(0.0, 45.0, 90.0, 135.0))
RATIO = Parameter("ratio", valid=(0.0, 1.0), ends="(]", search=(1e-3, 1.0), starts=(0.7,))
