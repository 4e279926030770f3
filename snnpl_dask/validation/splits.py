"""Ways to part the data into what is fitted and what is predicted."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Data, EmptyData
from snnpl_dask.data.folds import Fold
from snnpl_dask.data.grid import GridLayout
from snnpl_dask.data.hashing import Frame, salt
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.data.sampling import RandomSubset, draw_exactly
from snnpl_dask.errors import InputError
from snnpl_dask.numerics.arrays import Ints, Mask
from snnpl_dask.runtime import run

Split = tuple[Data, Data]  # training and test
Rule = Callable[[Points], Mask]  # which are held out

_MOST_HIDDEN = 0.3
_SHIFTS = (0.37, 0.23, 0.13, 0.07, 0.03, 0.01)  # of the raster's sides


def _kept(rule: Rule, held_out: bool, points: Points) -> Points:
    return points.take(rule(points) == held_out)


def _split(data: Data, rule: Rule) -> Split:
    rest = replace(data.then(partial(_kept, rule, False)), origin={})
    # The test set needs no scan of its own: its counts are what the rest lacks.
    summary = replace(data.summary, counts=data.summary.counts - rest.summary.counts)
    return rest, replace(data, steps=(*data.steps, partial(_kept, rule, True)), summary=summary)


def _between(below: RandomSubset, within: RandomSubset, points: Points) -> Mask:
    return within.contains(points.identity) & ~below.contains(points.identity)


def holdout(data: Data, share: float, seed: int) -> Split:
    count = round(share * data.n)
    if not 0 < count < data.n:
        raise InputError(
            f"A holdout of {share:g} of {data.n:,} observations leaves nothing to {'fit' if count else 'test'}. "
            f"Use a {'smaller' if count else 'larger'} share."
        )
    below, within = (draw_exactly(data, each, seed, "holdout") for each in (0, count))
    return _split(data, partial(_between, below, within))


def random_folds(data: Data, count: int, seed: int) -> Iterator[Split]:
    """Their sizes differ by at most one."""
    if count > data.n:
        raise InputError(
            f"There are {data.n:,} observations, too few for {count} folds. Use --leave-one-out."
        )
    ends = (draw_exactly(data, data.n * fold // count, seed, "folds") for fold in range(count + 1))
    for below, within in pairwise(ends):
        yield _split(data, partial(_between, below, within))


@dataclass(frozen=True)
class _Squares:
    """Squares are counted from the south-west. On the sphere, each row of them has its own width in degrees."""

    frame: Frame
    metric: Metric
    side: float
    seed: int
    count: int

    def folds(self, points: Points) -> np.ndarray:
        frame, (width, height) = self.frame, self.metric.axis_lengths
        x, y = (frame.fractions(points.coords) * [frame.east - frame.west, frame.north - frame.south]).T
        rows = np.floor(y * height / self.side + 1e-9)
        if not self.metric.flat:
            middles = np.minimum(frame.south + (rows + 0.5) * self.side / height, 90)
            width = height * np.cos(np.radians(middles))
        columns = np.floor(x * width / self.side + 1e-9)
        # Each run of `count` squares along a row holds every fold once, from a hashed start: so few squares suffice.
        runs = np.column_stack([columns // self.count, rows]) / 2.0**31
        starts = Frame(0, 0, 1, 1, False).hashes(runs, self.seed, "squares") % np.uint64(self.count)
        return (starts + columns) % self.count

    def holds(self, fold: int, points: Points) -> Mask:
        return self.folds(points) == fold


def block_folds(data: Data, metric: Metric, side: float, count: int, seed: int) -> Iterator[Split]:
    squares = _Squares(data.frame, metric, side, seed, count)
    for fold in range(count):
        try:
            training, test = _split(data, partial(squares.holds, fold))
        except EmptyData:
            raise InputError(
                f"Squares of {side:g} {metric.unit} put every observation in one fold. Use a smaller --block-size."
            ) from None
        if test.n:
            yield training, test


@dataclass(frozen=True, eq=False)
class _MovedGaps:
    """The cells that the raster's own nodata would hide, if it were moved and wrapped round."""

    layout: GridLayout
    shift: tuple[int, int]

    def __call__(self, points: Points) -> Mask:
        (height, width), hidden = self.layout.grid.shape, np.zeros(len(points), np.bool_)
        rows, columns = np.divmod(points.ids, width)
        (down, rows), (across, columns) = (
            np.divmod(rows + self.shift[0], height),
            np.divmod(columns + self.shift[1], width),
        )
        for part in range(4):
            if len(some := np.flatnonzero(2 * down + across == part)):
                i, j = rows[some], columns[some]
                block = self.layout.cells.read(slice(i.min(), i.max() + 1), slice(j.min(), j.max() + 1))
                hidden[some] = ~np.isfinite(block[i - i.min(), j - j.min()])
        return hidden


def _count_hidden(data: Data, rules: list[_MovedGaps], tile: int) -> np.ndarray:
    points = data.read(tile)
    return np.array([rule(points).sum() for rule in rules])


@dataclass(frozen=True, eq=False)
class _BorrowedGaps:
    """The cells that another step's nodata would hide."""

    cube: CubeLayout
    lenders: Ints  # by step, or -1

    def __call__(self, points: Points) -> Mask:
        steps, rows, columns = np.unravel_index(points.ids, self.cube.shape)
        hidden = np.zeros(len(points), np.bool_)
        for step in np.unique(steps[self.lenders[steps] >= 0]).tolist():
            i, j = rows[steps == step], columns[steps == step]
            block = self.cube.steps[self.lenders[step]].read(
                slice(i.min(), i.max() + 1), slice(j.min(), j.max() + 1)
            )
            hidden[steps == step] = ~np.isfinite(block[i - i.min(), j - j.min()])
        return hidden


def _borrowed_gaps(data: Data, cube: CubeLayout, seed: int) -> Split:
    """Every third step gets the gaps of another that is partly cloudy, so the steps beside it stay as they are."""
    steps, counts = cube.steps_at(data.slices.keys), data.slices.counts
    shares, random = counts / counts.max(), np.random.default_rng(salt(seed, "gaps"))
    choices = (
        np.flatnonzero((shares > least) & (shares < most)) for least, most in ((0.4, 0.95), (0.1, 1), (0, 2))
    )
    cloudy = next(each for each in choices if len(each))
    lenders = np.full(len(cube.times), -1)
    for own in range(random.integers(min(3, len(steps))), len(steps), 3):
        if len(others := cloudy[cloudy != own]):
            lenders[steps[own]] = steps[random.choice(others)]
    training, test = _split(data, _BorrowedGaps(cube, lenders))
    if not test.n:
        raise InputError(
            "--gaps holds out the gaps of other steps, and they hide nothing here. Use --block-size."
        )
    return training, test


def station_folds(data: Data, count: int, seed: int) -> Iterator[Split]:
    """Each place is held out at all its times."""
    for number in range(count):
        try:
            training, test = _split(
                data, partial(_at_places, Fold(data.frame, seed, "stations", number, count))
            )
        except EmptyData:
            raise InputError("There are too few stations to hold some out. Use --holdout.") from None
        if test.n:
            yield training, test


def _at_places(fold: Fold, points: Points) -> Mask:
    return fold.contains(points.coords)


def own_gaps(data: Data, seed: int, part: Data | None = None) -> Split:
    """The farthest move that hides no great share: a coast can only move a little, and clouds any distance.

    With `part`, some of the data's points, only those are split.
    """
    layout, data = data.source.layout, part or data
    if isinstance(layout, CubeLayout):
        return _borrowed_gaps(data, layout, seed)
    if not isinstance(layout, GridLayout):
        raise InputError("--gaps needs a raster, and these are points. Use --folds with --block-size.")
    shape, signs = np.array(layout.grid.shape), np.random.default_rng(salt(seed, "gaps")).choice([-1, 1], 2)
    shifts = [np.ceil(share * shape).astype(int) * signs % shape for share in _SHIFTS]
    rules = [_MovedGaps(layout, (int(down), int(across))) for down, across in shifts]
    shares = run.map_reduce(partial(_count_hidden, data, rules), data.tiles, stage="Moving the gaps") / data.n
    if not shares.any():
        raise InputError(
            "--gaps holds out patches like the raster's own gaps, and it has none. Use --block-size."
        )
    if shares[shares > 0].min() == 1:
        raise InputError(
            "The raster is so sparse that gaps like its own would hide every cell. Use --holdout."
        )
    misfits = np.where(shares > 0, np.maximum(shares - _MOST_HIDDEN, 0), math.inf)
    return _split(data, rules[int(np.argmin(misfits))])
