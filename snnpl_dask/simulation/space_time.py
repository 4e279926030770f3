"""Standard Gaussian fields in space and time.

A separable field is a chain of spatial ones: each step keeps a share of the last and adds a new field. Gneiting's
has no such form, and is a sum of plane waves whose phases wander in time (Allard, Emery, Lacaux and Lantuéjoul 2020).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import EveryCell, GridLayout, square_tiles
from snnpl_dask.data.hashing import Frame, salt
from snnpl_dask.data.layout import DEFAULT_TILE_SIZE, Layout
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.partition import MemoryPoints, first_alike
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.errors import InputError
from snnpl_dask.model.covariances import COVARIANCES
from snnpl_dask.model.field import Field
from snnpl_dask.model.structures.base import with_prefix
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run
from snnpl_dask.simulation.choose import choose_simulator
from snnpl_dask.simulation.normals import normals
from snnpl_dask.simulation.spectral import COMPONENTS, _sum_waves
from snnpl_dask.simulation.values import Fields, without_nugget
from snnpl_dask.wording import opt

_MOST_WANDERING = 4000  # times of Gneiting's model, whose covariance is factored whole
_STEPS_AT_ONCE = 16


def places_and_times(layout: Layout) -> tuple[Layout, Floats]:
    """The distinct places of points in time, and their distinct times."""
    if isinstance(layout, CubeLayout):
        tiles = square_tiles(layout.grid.shape, DEFAULT_TILE_SIZE)
        return GridLayout(layout.grid, EveryCell(), tiles), np.sort(layout.times)
    places, times = zip(*run.map_each(partial(_distinct, layout), range(layout.tile_count)), strict=True)
    return MemoryPoints.partition(concatenate(places)), np.unique(np.concatenate(times))


def _distinct(layout: Layout, tile: int) -> tuple[Points, Floats]:
    points = layout.read(tile)
    times = np.unique(points.keys) if len(points) else np.empty(0)
    return Points.of(points.coords[np.unique(first_alike(points.coords))]), times


@dataclass(frozen=True, eq=False)
class SpaceTime:
    """`count` fields at some places and times. It pickles."""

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
        elif simulator not in (None, "spectral") or len(times) > _MOST_WANDERING:
            raise InputError(
                f"{opt('time_model', 'gneiting')} is drawn only by {opt('simulator', 'spectral')}, "
                f"at up to {_MOST_WANDERING:,} times."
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
        """What gives the (points, count) values of the realisations from `first` on."""
        params, (kept, rows) = self.field.params, np.unique(first_alike(points.coords), return_inverse=True)
        places = Points.of(points.coords[kept], ids=points.ids[kept] % self.cells if self.cells else None)
        steps = np.searchsorted(self.times, points.keys)
        by_step = np.split(np.argsort(steps, kind="stable"), np.cumsum(np.bincount(steps))[:-1])
        changing = None if self.changing is None else self.changing.at(places)
        pattern = None if self.pattern is None else self.pattern.at(places)
        hashes = self.frame.hashes(points.identity, self.seed, "nugget")
        sill = sum(params[name] for name in self.field.family.spatial.variances) - params["nugget"]

        def draw(first: int, count: int) -> Floats:
            values = math.sqrt(params["nugget"]) * normals(hashes, first, np.empty((len(points), count)))
            for column, number in enumerate(range(first, first + count)):
                fields = self._waves(places, number) if changing is None else self._chain(changing, number)
                for own, field in zip(by_step, fields, strict=False):
                    values[own, column] += math.sqrt(sill) * field(rows[own]) if len(own) else 0
                if pattern is not None:
                    values[:, column] += self._levels(number)[steps]
            if pattern is not None:
                values += (
                    math.sqrt(params["persistent_sill"] + params["persistent_nugget"])
                    * pattern(first, count)[rows]
                )
            return values / math.sqrt(self.field.variance)

        return draw

    def _kept(self, scale: float) -> Floats:
        """Each step's correlation with the one before it."""
        return np.exp(-np.diff(self.times, prepend=-np.inf) / scale)

    def _chain(self, new: Callable[[int, int], Floats], number: int) -> Iterator[Callable[[Ints], Floats]]:
        kept, count = self._kept(self.field.params["time_scale"]), len(self.times)
        field = np.zeros(1)
        for start in range(0, count, _STEPS_AT_ONCE):
            for step, fresh in enumerate(
                new(number * count + start, min(_STEPS_AT_ONCE, count - start)).T, start
            ):
                field = kept[step] * field + math.sqrt(1 - kept[step] ** 2) * fresh
                yield field.take

    def _levels(self, number: int) -> Floats:
        params, random = self.field.params, np.random.default_rng([int(salt(self.seed, "levels")), number])
        kept, levels = self._kept(params["level_time_scale"]), random.standard_normal(len(self.times))
        for step in range(1, len(levels)):
            levels[step] = kept[step] * levels[step - 1] + math.sqrt(1 - kept[step] ** 2) * levels[step]
        return math.sqrt(params["level_sill"]) * levels

    def _waves(self, places: Points, number: int) -> Iterator[Callable[[Ints], Floats]]:
        """A wave of the frequency Ω / (scale √(2 G)) has the phase |Ω| V(t) + W(t), and a uniform one.

        Ω is standard normal and G is Gamma(smoothness). Differences of V have the variance ψ^β - 1, and those of W
        the variance 3 (1 - β) log ψ.
        """
        params, count = self.field.params, self.components
        random, beta = np.random.default_rng([int(salt(self.seed, "waves")), number]), params["interaction"]
        directions = random.standard_normal((count, 3))
        mixing = np.maximum(random.gamma(params.get("smoothness", 0.5), size=(count, 1)), 1e-100)
        logs = np.log1p(np.abs(self.times[:, None] - self.times) / params["time_scale"])
        phases = np.linalg.norm(directions, axis=1) * _wandering(np.expm1(beta * logs), random, count)
        phases = (phases + _wandering(3 * (1 - beta) * logs, random, count)) / (2 * math.pi) + random.random(
            count
        )
        frequencies = directions / (2 * math.pi * params["scale"] * np.sqrt(2 * mixing))
        positions = self.metric.embed(places.coords) - self.metric.embed(
            np.array([[self.frame.west, self.frame.south]])
        )
        for turns in phases % 1:
            yield partial(_wave_sum, positions, np.column_stack([frequencies, turns]))


def _wave_sum(positions: Floats, waves: Floats, rows: Ints) -> Floats:
    return math.sqrt(2 / len(waves)) * _sum_waves(np.ascontiguousarray(positions[rows].T), waves)


def _wandering(variances: Floats, random: np.random.Generator, count: int) -> Floats:
    """(times, count) Gaussian paths whose differences have these variances."""
    covariance = (variances[0] + variances[0, :, None] - variances) / 2
    factor = np.linalg.cholesky(covariance + (1e-10 * covariance.max() + 1e-300) * np.eye(len(covariance)))
    return factor @ random.standard_normal((len(covariance), count))
