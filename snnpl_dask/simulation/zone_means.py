"""The distribution of each zone's mean, from sums over tiles of conditional fields.

The expected mean is the mean of the cells' own expectations, and so is exact. Everything else rests on how far
each realisation's mean lies from it. A zone keeps a sum for each realisation only until its last tile is in.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.simulation.conditional import Block

# The columns of a zone's sums. The rest are area times (value - expectation), one for each realisation.
_TILES, _CELLS, _AREA, _TOTAL, _ERRORS = range(5)


@dataclass(frozen=True)
class Questions:
    count: int  # of realisations
    gaussian: bool
    quantiles: tuple[float, ...] = ()
    limits: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        return 2 + 2 * (1 + len(self.quantiles) + len(self.limits))

    def answer(self, sums: Floats) -> Floats:
        """By zone: mean, variance, quantiles, chances, cells; then the Monte Carlo SE of all but the first and last."""
        means, errors = sums[:, _TOTAL] / sums[:, _AREA], sums[:, _ERRORS:] / sums[:, _AREA, None]
        squares = errors**2
        variance = squares.mean(axis=1), squares.std(axis=1, ddof=1) / math.sqrt(self.count)
        more = (
            self._of_gaussian(means, *variance) if self.gaussian else self._of_sample(means[:, None] + errors)
        )
        estimates, spreads = zip(variance, *more, strict=True)
        return np.column_stack([means, *estimates, sums[:, _CELLS], *spreads])

    def _of_gaussian(self, means: Floats, variances: Floats, spreads: Floats) -> list[tuple[Floats, Floats]]:
        """The mean is Gaussian too, so only its variance is simulated."""
        sd, uncertain = np.sqrt(variances), variances > 0
        relative = np.divide(spreads, 2 * variances, out=np.zeros(len(sd)), where=uncertain)
        found = [(means + z * sd, abs(z) * sd * relative) for z in ndtri(self.quantiles).tolist()]
        for limit in self.limits:
            z = np.divide(means - limit, sd, out=np.where(means > limit, 40.0, -40.0), where=uncertain)
            found.append((ndtr(z), np.exp(-z * z / 2) / math.sqrt(2 * math.pi) * np.abs(z) * relative))
        return found

    def _of_sample(self, means: Floats) -> list[tuple[Floats, Floats]]:
        found = []
        for p in self.quantiles:
            step = math.sqrt(p * (1 - p) / self.count)
            low, middle, high = np.quantile(
                means, np.clip([p - step, p, p + step], 0, 1), 1, method="weibull"
            )
            found.append((middle, (high - low) / 2))
        for limit in self.limits:
            shares = (means > limit).mean(axis=1)
            found.append((shares, np.sqrt(shares * (1 - shares) / self.count)))
        return found


def zone_sums(weights: Any, known: Floats, blocks: Iterable[Block], count: int) -> Floats:
    """One tile's sums.

    weights: a sparse (cells, zones) array, by rows, of each cell's area in each zone that holds it.
    known: each cell's value, or NaN. A cell with no value here and in no block is left out.
    """
    sums, expected = np.zeros((weights.shape[1], _ERRORS + count)), known.copy()
    for block in blocks:
        if not block.first:
            expected[block.rows] = block.forecast.moments()[0]
        own = weights[block.rows]
        zones = np.unique(own.indices)
        columns = slice(_ERRORS + block.first, _ERRORS + block.first + block.values.shape[1])
        sums[zones, columns] += own[:, zones].T @ (block.values - expected[block.rows, None])
    valued = np.flatnonzero(~np.isnan(expected))
    weights = weights[valued]
    sums[:, _CELLS] = np.bincount(weights.indices, minlength=len(sums))
    sums[:, _AREA], sums[:, _TOTAL] = weights.sum(axis=0), weights.T @ expected[valued]
    sums[:, _TILES] = 1
    return sums


@dataclass(frozen=True, eq=False)
class ZoneTotals:
    """What some tiles give: answers for the zones that they complete, and sums for the others."""

    questions: Questions
    zones: Ints
    tiles: Ints  # how many each of those zones has in all
    sums: Floats
    answers: list[tuple[Ints, Floats]] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)

    @classmethod
    def empty(cls, questions: Questions) -> Self:
        none = np.empty(0, np.int64)
        return cls(questions, none, none, np.empty((0, _ERRORS + questions.count)))

    def __add__(self, other: "ZoneTotals") -> "ZoneTotals":
        zones = np.union1d(self.zones, other.zones)
        tiles, sums = np.empty(len(zones), np.int64), np.zeros((len(zones), self.sums.shape[1]))
        for part in (self, other):
            rows = np.searchsorted(zones, part.zones)
            tiles[rows] = part.tiles
            sums[rows] += part.sums
        left = sums[:, _TILES] < tiles
        done = ~left & (sums[:, _CELLS] > 0)
        answers = [(zones[done], self.questions.answer(sums[done]))] if done.any() else []
        return ZoneTotals(
            self.questions,
            zones[left],
            tiles[left],
            sums[left],
            self.answers + other.answers + answers,
            self.counts + other.counts,
        )

    def table(self, zone_count: int) -> Floats:
        """The answers once every tile is in; NaN for a zone with no cell."""
        table = np.full((zone_count, self.questions.width), np.nan)
        for zones, answers in self.answers:
            table[zones] = answers
        return table
