"""Find the observations that are far from what their neighbours suggest, at a bounded cost. See docs/outliers.md."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.summary import EXTREMES
from snnpl_dask.numerics import gaussian
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.runtime import run
from snnpl_dask.validation.baselines import Baselines
from snnpl_dask.validation.neighbour_errors import FEWEST, Errors, Neighbourhoods, Part, neighbours_of
from snnpl_dask.validation.patches import Patches

FALSE_ALARM = 0.05  # the chance that clean data has a suspect

_SCREENED, _SCREENED_THOROUGHLY = (
    30_000,
    300_000,
)  # observations up to which each is set beside its neighbours
_TYPICAL = 1000  # observations that the working model is estimated from
_UNUSUAL = 2000  # at most, from the screen
_PATCHES, _PATCH = 16, 200
_TAIL = 30  # errors that the tail is estimated from
_ROUNDS = 5
_TASKS = 16


@dataclass(frozen=True, eq=False)
class Suspects:
    """The suspected outliers, the most unlikely first, with the values that their neighbours suggest."""

    points: Points
    expected: Floats
    screened: bool  # every observation was looked at, and not only the extremes


def find_suspects(data: Data, metric: Metric, thorough: bool) -> Suspects | None:
    """Find the suspected outliers.

    Unless `thorough`, large data is read only if its summary shows a value that stands out.
    """
    screened = data.n <= (_SCREENED_THOROUGHLY if thorough else _SCREENED)
    if data.n <= FEWEST or not (screened or thorough or _extreme_stands_out(data, metric)):
        return None
    patches = Patches.of(data, metric, _PATCHES, _PATCH, 0, data.n * screened)
    typical, unusual = neighbours_of(patches.data, metric, patches.some(_TYPICAL, 0)), []
    if not screened:
        extremes = _extremes(data)
        groups = [extremes.take(rows) for rows in np.array_split(np.arange(len(extremes)), _TASKS)]
        unusual = [
            part for some in run.map_each(partial(neighbours_of, data, metric), groups) for part in some
        ]
    elif data.n > _TYPICAL:
        unusual = _screen(patches, metric)
    hoods = Neighbourhoods.of(data, metric, typical, unusual)
    suspect, errors = _judge(hoods, data.n)
    suspect &= ~_needed_by_a_slope(data, hoods, suspect)
    if errors is None or not suspect.any():
        return None
    rows = np.flatnonzero(suspect)[np.argsort(-errors.sizes[suspect], kind="stable")]
    return Suspects(hoods.points.take(hoods.targets[rows]), errors.expected[rows], screened)


def _needed_by_a_slope(data: Data, hoods: Neighbourhoods, suspect: Mask) -> Mask:
    """The targets at which alone some covariate differs, so that it explains them and cannot be fitted without."""
    covariates = hoods.points.covariates
    others = np.delete(covariates, hoods.targets[suspect], axis=0)
    classes = tuple(f"{column}=" for column in data.source.categories)  # a class may be absent from a fit
    numeric = np.array([not name.startswith(classes) for name in data.source.covariate_names], np.bool_)
    return np.asarray(
        ((covariates[hoods.targets] != others[0]) & numeric & (np.ptp(others, axis=0) == 0)).any(axis=1)
    )


def _gaussian_limit(n: int, expected: float = FALSE_ALARM) -> float:
    """The size that so many of n standard Gaussian values are expected to exceed."""
    return -gaussian.quantile(expected / (2 * n))


def student_limit(n: int, freedom: int) -> float:
    """The limit that `_gaussian_limit` gives, for Student's t, within 2%. SciPy's exact one is slow to import."""
    return math.sqrt(freedom * math.expm1(_gaussian_limit(n) ** 2 * (freedom - 1.5) / (freedom - 1) ** 2))


def _extreme_stands_out(data: Data, metric: Metric) -> bool:
    """Whether the greatest or the least value is too far out for Gaussian data, and is no mere peak of a hill."""
    summary, limit = data.summary, _gaussian_limit(data.n)
    for value, tiles in zip((summary.least[0], summary.greatest[0]), summary.extreme_tiles, strict=True):
        if abs(value - summary.mean[0]) > limit * summary.sd[0]:
            points = data.read(int(tiles[0]))
            extremes = points.take(np.flatnonzero(points.values == value)[:EXTREMES])
            if (np.abs(Baselines.of(data, metric, extremes, True).errors[1]) > summary.sd[0]).any():
                return True
    return False


def _largest(data: Data, points: Points, sizes: Floats, count: int) -> Mask:
    """A mask of the `count` points with the largest sizes. Ties are broken at random."""
    if len(points) <= count:
        return np.ones(len(points), np.bool_)
    edge = np.partition(sizes, -count)[-count]
    chosen, tied = sizes > edge, np.flatnonzero(sizes == edge)
    keys = data.frame.sort_keys(points.take(tied).identity, 0, "suspects")
    chosen[tied[np.argsort(keys)[: count - chosen.sum()]]] = True
    return chosen


def _at_either_end(data: Data, points: Points) -> Mask:
    return _largest(data, points, points.values, EXTREMES) | _largest(data, points, -points.values, EXTREMES)


def _extremes_of_tile(data: Data, tile: int) -> Points:
    points = data.read(tile)
    return points.take(_at_either_end(data, points))


def _extremes(data: Data) -> Points:
    tiles = np.unique(data.summary.extreme_tiles).tolist()
    points = concatenate(run.map_each(partial(_extremes_of_tile, data), tiles))
    return points.take(_at_either_end(data, points))


def _screen(patches: Patches, metric: Metric) -> list[Part]:
    """The extremes, and the observations that inverse distance weighting predicts worst."""
    data, points = patches.data, patches.inner
    sizes = np.abs(Baselines.of(data, metric, points, True).errors[1])
    large = np.count_nonzero(sizes > _gaussian_limit(data.n) * np.median(sizes) / gaussian.quantile(0.75))
    worst = _largest(data, points, sizes, min(int(large) + EXTREMES, _UNUSUAL))
    return neighbours_of(data, metric, points.take(worst | _at_either_end(data, points)))


def _judge(hoods: Neighbourhoods, n: int) -> tuple[Mask, Errors | None]:
    """Decide which targets are suspects.

    Set aside whatever is doubtful, so that one wild value cannot hide another. Then take back what fits.
    """
    aside = np.zeros(len(hoods.targets), np.bool_)
    errors = Errors.of(hoods, aside)
    for _ in range(_ROUNDS):
        if errors is None:
            return aside, None
        sizes = np.zeros(len(hoods.points) + 1)
        sizes[hoods.targets] = own = np.maximum(errors.sizes, errors.plain_sizes) * ~aside
        # A wild value spoils its neighbours' predictions, though less than its own.
        doubtful = (own > _gaussian_limit(n, 0.5)) & (own >= sizes[hoods.members(aside)].max(axis=1))
        if not doubtful.any() or (again := Errors.of(hoods, aside | doubtful)) is None:
            break
        aside, errors = aside | doubtful, again
    for _ in range(_ROUNDS):
        if errors is None:
            break
        aside, before = _beyond_the_tail(errors, aside, n), aside
        if not aside.any() or (aside == before).all():
            break
        errors = Errors.of(hoods, aside)
    return aside, errors


def _beyond_the_tail(errors: Errors, aside: Mask, n: int) -> Mask:
    """The targets that stay aside when those set aside are taken back, smallest first, until one is too large."""
    least = student_limit(n, errors.count - 1)
    k = int(np.clip(errors.count // 4, 4, _TAIL))
    tail = np.sort(errors.sizes[~aside])[-k - 1 :]
    for size in np.sort(errors.sizes[aside]):
        if size > max(least, tail_limit(tail)):
            return aside & (errors.sizes >= size)
        tail = np.sort(np.append(tail, size))[1:]
    return np.zeros_like(aside)


def tail_limit(tail: Floats) -> float:
    """The size that the largest of k more values exceeds with the chance `FALSE_ALARM`, given the k + 1 largest.

    Excesses over the first are taken to be exponential. One exceeds c times the mean of k others with the chance
    (1 + c / k)^-k, and Bonferroni's inequality gives c.
    """
    k = len(tail) - 1
    return float(tail[0] + (tail[1:] - tail[0]).mean() * k * ((k / FALSE_ALARM) ** (1 / k) - 1))
