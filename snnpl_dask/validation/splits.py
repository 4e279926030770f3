"""Ways to split the data into what is fitted and what is predicted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from snnpl_dask.data.dataset import Data, EmptyData
from snnpl_dask.data.folds import Fold
from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.data.sampling import RandomSubset, draw_exactly
from snnpl_dask.errors import InputError
from snnpl_dask.numerics.arrays import Mask
from snnpl_dask.wording import opt

Split = tuple[Data, Data]  # training and test
Rule = Callable[[Points], Mask]  # which are held out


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
    """Yield the training and test data of `count` random folds, whose sizes differ by at most one."""
    if count > data.n:
        raise InputError(
            f"There are {data.n:,} observations, too few for {count} folds. Use {opt('leave_one_out', True)}."
        )
    ends = (draw_exactly(data, data.n * fold // count, seed, "folds") for fold in range(count + 1))
    for below, within in pairwise(ends):
        yield _split(data, partial(_between, below, within))


@dataclass(frozen=True)
class _Squares:
    """Assigns spatial squares to folds.

    Squares are counted from the south-west. On the sphere, each row of them has its own width in degrees.
    """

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
                f"Squares of {side:g} {metric.unit} put every observation in one fold. "
                f"Use a smaller {opt('block_size')}."
            ) from None
        if test.n:
            yield training, test


def station_folds(data: Data, count: int, seed: int) -> Iterator[Split]:
    """Yield the training and test data of folds in which each place is held out at all its times."""
    for number in range(count):
        try:
            training, test = _split(
                data, partial(_at_places, Fold(data.frame, seed, "stations", number, count))
            )
        except EmptyData:
            raise InputError(f"There are too few stations to hold some out. Use {opt('holdout')}.") from None
        if test.n:
            yield training, test


def _at_places(fold: Fold, points: Points) -> Mask:
    return fold.contains(points.coords)
