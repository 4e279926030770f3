"""The estimation problem of data in time."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from snnpl_dask.estimate.kinds.sliced import SlicedProblem
from snnpl_dask.estimate.problem import Units
from snnpl_dask.kriging.across import AcrossSteps
from snnpl_dask.neighbours.across import Shares
from snnpl_dask.numerics.arrays import Floats, Ints, Mask

_MOST_OFFSETS = 6


@dataclass(frozen=True, eq=False)
class StepsProblem(SlicedProblem):
    contrasts: ClassVar[bool] = True

    @cached_property
    def offsets(self) -> Ints:
        """The steps ahead at which a target is paired: 0, 1, and ever more up to half the record."""
        longest = max(1, len(self.data.slices) // 2)
        later = np.rint(np.geomspace(1, longest, min(_MOST_OFFSETS, 1 + math.ceil(math.log2(longest)))))
        return np.unique([0, 1, min(2, longest), *later.astype(np.int64)])

    def shares(self, k: int, others: int) -> Shares:
        return AcrossSteps.shares(self.family, k, others)

    def in_one_slice(self, key_lags: Floats) -> Mask:
        return key_lags < self.data.slices.spacing / 2

    def scaled(self, units: Units) -> Units:
        return replace(units, time=self.data.slices.spacing)

    def varied(self, units: Units, start: dict[str, float]) -> list[dict[str, float]]:
        common = start | {"nugget": 20 * units.nugget, "interaction": 0.5}
        if "level_sill" not in self.family.parameters:
            return [common | {"time_scale": steps * units.time} for steps in (1, 8)]
        shared = {
            name: start[name] * units.within / 2 for name in self.family.spatial.variances if name != "nugget"
        }
        return [
            common
            | shared
            | {
                "time_scale": units.time,
                "persistent_scale": factor * units.length,
                "persistent_sill": units.within * units.variance / 2,
                "persistent_smoothness": 0.5,
                "persistent_nugget": 10 * units.nugget,
                "level_sill": (1 - units.within) * units.variance,
                "level_time_scale": units.time,
            }
            for factor in (0.3, 3)
        ]
