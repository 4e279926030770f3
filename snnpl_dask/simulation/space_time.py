"""Standard Gaussian fields in space and time.

A separable field is a chain of spatial ones: each step keeps a share of the last and adds a new field. Gneiting's
has no such form, and is a sum of plane waves whose phases wander in time (Allard, Emery, Lacaux and Lantuéjoul 2020).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import Frame, salt
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.partition import first_alike
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.model.covariances import COVARIANCES
from snnpl_dask.model.field import Field
from snnpl_dask.model.structures.base import with_prefix
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.simulation.choose import choose_simulator
from snnpl_dask.simulation.normals import normals
from snnpl_dask.simulation.spectral import COMPONENTS, _sum_waves
from snnpl_dask.simulation.values import Drawn, Fields, without_nugget
from snnpl_dask.wording import opt

_MOST_WANDERING = 4000  # times of Gneiting's model, whose covariance is factored whole
_STEPS_AT_ONCE = 32
_VALUES_AT_ONCE = 2**21
_MEMORY = 37  # in time scales: an earlier step's share of a field, exp(-37), is lost in rounding


@dataclass(frozen=True, eq=False)
class SpaceTime(Drawn):
    """`count` fields at some places and times."""

    field: Field
    metric: Metric
    frame: Frame
    cells: int  # of the places' grid, whose ids the points then have at each step; otherwise 0
    times: Floats
    count: int
    seed: int
    components: int
    changing: Fields | None  # one for each time of each realisation; None for Gneiting's model
    pattern: Fields | None

    @classmethod
    def of(
        cls,
        places: Data,
        times: Floats,
        field: Field,
        count: int,
        metric: Metric,
        seed: int,
        simulator: str | None,
        components: int = COMPONENTS,
    ) -> Self:
        spatial, changing, pattern = without_nugget(Field(field.family.spatial, field.params)), None, None
        if "interaction" not in field.params:
            changing = Fields(
                choose_simulator(places, spatial, metric, seed, simulator, components), count * len(times)
            )
        elif len(times) > _MOST_WANDERING:
            raise InputError(
                f"A model with {opt('time_model', 'gneiting')} is drawn at up to {_MOST_WANDERING:,} times, "
                f"and there are {len(times):,}. Fit with {opt('time_model', 'persistent')} or separable."
            )
        if "persistent_sill" in field.params:
            params = {**field.params, **with_prefix(field.params, "persistent_")}
            fixed = Field(replace(spatial.family, covariance=COVARIANCES["matern"]), params)
            pattern = Fields(
                choose_simulator(places, fixed, metric, int(salt(seed, "pattern")), simulator, components),
                count,
            )
        cells = 0 if places.grid is None else math.prod(places.grid.shape)
        return cls(
            field,
            field.stretch(metric),
            places.frame,
            cells,
            times,
            count,
            seed,
            components,
            changing,
            pattern,
        )

    @property
    def name(self) -> str:
        return "spectral" if self.changing is None else self.changing.name

    def at(self, points: Points) -> Callable[[int, int], Floats]:
        params, (kept, rows) = self.field.params, np.unique(first_alike(points.coords), return_inverse=True)
        places = Points.of(points.coords[kept], ids=points.ids[kept] % self.cells if self.cells else None)
        steps = np.searchsorted(self.times, points.keys)
        by_step = np.split(np.argsort(steps, kind="stable"), np.cumsum(np.bincount(steps))[:-1])
        wanted = {step: own for step, own in enumerate(by_step) if len(own)}
        changing = None if self.changing is None else self.changing.at(places)
        pattern = None if self.pattern is None else self.pattern.at(places)
        hashes = self.frame.hashes(points.identity, self.seed, "nugget")
        sill = sum(params[name] for name in self.field.family.spatial.variances) - params["nugget"]
        width = max(_VALUES_AT_ONCE // (len(places) * min(_STEPS_AT_ONCE, len(self.times))), 1)

        def draw(first: int, count: int) -> Floats:
            values, numbers = np.empty((len(points), count)), range(first, first + count)
            if changing is None:
                for column, number in enumerate(numbers):
                    for step, field in enumerate(self._waves(places, number)):
                        if step in wanted:
                            values[wanted[step], column] = field(rows[wanted[step]])
            else:
                for start in range(0, count, width):
                    some = slice(start, start + width)
                    for step, fields in self._chain(changing, numbers[some], min(wanted), max(wanted)):
                        if step in wanted:
                            values[wanted[step], some] = fields[rows[wanted[step]]]
            values *= math.sqrt(sill)
            if params["nugget"]:
                values += math.sqrt(params["nugget"]) * normals(hashes, first, np.empty(values.shape))
            if pattern is not None:
                sd = math.sqrt(params["persistent_sill"] + params["persistent_nugget"])
                values += self._levels(numbers)[steps]
                values += (sd * pattern(first, count))[rows]
            values /= math.sqrt(self.field.variance)
            return values

        return draw

    def _kept(self, scale: float) -> Floats:
        """Each step's correlation with the one before it."""
        return np.exp(-np.diff(self.times, prepend=-np.inf) / scale)

    def _chain(
        self, new: Callable[[int, int], Floats], numbers: range, first: int, last: int
    ) -> Iterator[tuple[int, Floats]]:
        """Each step up to `last`, with its (places, realisations) fields, which are complete from `first` on."""
        scale, count = self.field.params["time_scale"], len(self.times)
        kept, fields = self._kept(scale), np.zeros(1)
        earliest = int(np.searchsorted(self.times, self.times[first] - _MEMORY * scale))
        for start in range(earliest, last + 1, _STEPS_AT_ONCE):
            steps = min(_STEPS_AT_ONCE, last + 1 - start)
            drawn = np.array([new(number * count + start, steps) for number in numbers])
            for step, fresh in enumerate(drawn.T, start):
                fields = kept[step] * fields + math.sqrt(1 - kept[step] ** 2) * fresh
                yield step, fields

    def _levels(self, numbers: range) -> Floats:
        """The (times, realisations) levels of the steps."""
        params, stream = self.field.params, int(salt(self.seed, "levels"))
        kept = self._kept(params["level_time_scale"])
        levels = np.column_stack(
            [np.random.default_rng([stream, number]).standard_normal(len(kept)) for number in numbers]
        )
        for step in range(1, len(levels)):
            levels[step] = kept[step] * levels[step - 1] + math.sqrt(1 - kept[step] ** 2) * levels[step]
        return math.sqrt(params["level_sill"]) * levels

    @cached_property
    def _paths(self) -> tuple[Floats, Floats]:
        """The factors that turn independent normals into the paths V and W of `_waves`."""
        params = self.field.params
        logs, beta = (
            np.log1p(np.abs(self.times[:, None] - self.times) / params["time_scale"]),
            params["interaction"],
        )
        return _path_factor(np.expm1(beta * logs)), _path_factor(3 * (1 - beta) * logs)

    def _waves(self, places: Points, number: int) -> Iterator[Callable[[Ints], Floats]]:
        """A wave of the frequency Ω / (scale √(2 G)) has the phase |Ω| V(t) + W(t), and a uniform one.

        Ω is standard normal and G is Gamma(smoothness). Differences of V have the variance ψ^β - 1, and those of W
        the variance 3 (1 - β) log ψ.
        """
        params, count = self.field.params, self.components
        random = np.random.default_rng([int(salt(self.seed, "waves")), number])
        directions = random.standard_normal((count, 3))
        mixing = np.maximum(random.gamma(params.get("smoothness", 0.5), size=(count, 1)), 1e-100)
        v, w = (factor @ random.standard_normal((len(factor), count)) for factor in self._paths)
        phases = (np.linalg.norm(directions, axis=1) * v + w) / (2 * math.pi) + random.random(count)
        frequencies = directions / (2 * math.pi * params["scale"] * np.sqrt(2 * mixing))
        positions = self.metric.embed(places.coords) - self.metric.embed(
            np.array([[self.frame.west, self.frame.south]])
        )
        for turns in phases % 1:
            yield partial(_wave_sum, positions, np.column_stack([frequencies, turns]))


def _wave_sum(positions: Floats, waves: Floats, rows: Ints) -> Floats:
    return math.sqrt(2 / len(waves)) * _sum_waves(np.ascontiguousarray(positions[rows].T), waves)


def _path_factor(variances: Floats) -> Floats:
    """The Cholesky factor of a Gaussian path whose differences have these variances."""
    covariance = (variances[0] + variances[0, :, None] - variances) / 2
    return np.linalg.cholesky(covariance + (1e-10 * covariance.max() + 1e-300) * np.eye(len(covariance)))
