"""Spectral turning bands: a sum of plane waves whose frequencies come from the spectral density.

g(x) = √(2 / L) Σ cos(ω · x + φ), with new frequencies and phases for each realisation. The covariance is
exact over realisations, but one field has only about L degrees of freedom, so its fine detail is wrong.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.data.hashing import Frame, salt
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.model.field import Field
from snnpl_dask.numerics.arrays import Floats, Hashes
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.simulation.base import Simulator
from snnpl_dask.simulation.normals import cosine, normals
from snnpl_dask.wording import opt

COMPONENTS = 1000

_RUN = 256  # locations that stay in the cache while every wave passes


@dataclass(frozen=True, eq=False)
class Spectral(Simulator):
    name = "spectral"

    field: Field
    metric: Metric
    frame: Frame
    seed: int
    components: int

    @classmethod
    def of(cls, frame: Frame, field: Field, metric: Metric, seed: int, components: int = COMPONENTS) -> Self:
        simulator = cls(field, metric, frame, seed, components)
        simulator.waves(0)
        return simulator

    def waves(self, realisation: int) -> Floats:
        """(L, 4): three frequencies and a phase, in turns."""
        rng = np.random.default_rng([int(salt(self.seed, "spectral")), realisation])
        covariance = self.field.family.covariance
        frequencies = covariance.frequencies(rng, self.components, self.field.params)
        if frequencies is None:
            raise InputError(
                f"{opt('simulator', 'spectral')} cannot draw the {covariance.name} covariance. "
                f"Use {opt('simulator', 'circulant')} or {opt('simulator', 'sequential')}."
            )
        return np.column_stack([frequencies / (2 * math.pi), rng.random(self.components)])

    def plan(self, points: Points) -> "_Waves":
        corner = self.metric.embed(np.array([[self.frame.west, self.frame.south]]))
        axes = np.ascontiguousarray((self.metric.embed(points.coords) - corner).T)
        return _Waves(self, axes, self.frame.hashes(points.identity, self.seed, "nugget"))


@dataclass(frozen=True, eq=False)
class _Waves:
    simulator: Spectral
    axes: Floats
    streams: Hashes

    def draw(self, first: int, count: int) -> Floats:
        simulator, result = self.simulator, np.zeros((len(self.streams), count))
        share = simulator.field.params["nugget"] / simulator.field.variance
        if share:
            result = normals(self.streams, first, result) * math.sqrt(share)
        amplitude = math.sqrt(2 * (1 - share) / simulator.components)
        for at in range(count):
            result[:, at] += amplitude * _sum_waves(self.axes, simulator.waves(first + at))
        return result


@kernel
def _sum_waves(axes: Floats, waves: Floats) -> Floats:
    result = np.zeros(axes.shape[1])
    for start in range(0, len(result), _RUN):
        run = slice(start, start + _RUN)
        x, y, z, total = axes[0, run], axes[1, run], axes[2, run], result[run]
        for wave in range(len(waves)):
            u, v, w, phase = waves[wave, 0], waves[wave, 1], waves[wave, 2], waves[wave, 3]
            for i in range(len(total)):
                turns = u * x[i] + v * y[i] + w * z[i]
                total[i] += cosine(turns - np.rint(turns) + phase)  # the phase must survive a huge frequency
    return result
