"""The folds of a matched validation, and the weights that make their values stand for the targets."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import draw_share, shuffled
from snnpl_dask.errors import InputError
from snnpl_dask.neighbours.levels import in_memory
from snnpl_dask.numerics.arrays import Floats, Ints, Mask
from snnpl_dask.runtime import run
from snnpl_dask.validation.matched.holes import HoleFold, Holes, Outside
from snnpl_dask.validation.matched.remoteness import Remoteness
from snnpl_dask.validation.matched.sample import sample_near

BESIDE = 0  # the sweep of single values, which lie beside the data. Those of holes follow it.
PARTS = 5  # of the held-out values: what is chosen or calibrated with four is scored on the fifth

_SWEEPS = 2
_SINGLE = 3000  # values that are held out singly
_FEW = 150  # observations, below which a fold of single values takes a tenth of them and not a fifth
_BANDWIDTH = 0.25  # in the logarithm of the distance
_FEWEST = 5  # held-out values that can stand for a kind of target


@dataclass(frozen=True, eq=False)
class Fold:
    sweep: int
    hidden: Mask  # of the sample
    tested: Ints
    holes: Ints  # by tested value: the centre of its hole
    outside: Outside | None = None  # what is left of the second variable


@dataclass(frozen=True, eq=False)
class Design:
    """The held-out values of a matched validation, with their folds and their distances from the data.

    Arrays have a row for each held-out value, fold by fold. A value may be held out in several folds.
    """

    sample: Data
    points: Points  # of the sample
    whole: bool  # the sample is all the data
    folds: list[Fold]
    targets: Remoteness | None  # None where there are no targets, and values beside the data stand for them
    held: Remoteness
    groups: Ints  # values in one hole have errors that go together

    @classmethod
    def of(cls, data: Data, metric: Metric, targets: Points | None, seed: int) -> Self:
        """Design the folds for `targets`, a random sample of the map's in a random order. Their values are not used."""
        if data.n < 2:
            raise InputError("There is only one observation. A validation needs more data.")
        remote, nearest = Remoteness.of(data, metric, _anywhere(data, seed) if targets is None else targets)
        points, nearest = sample_near(data, metric, seed, remote, nearest)
        sample = _as_data(data, points)
        holes = Holes(sample, points, metric)
        centres = holes.rows_of(nearest)
        nearby = holes.around(centres[centres < len(points)], _SINGLE)
        folds, groups = _singly(len(points), nearby), np.arange(len(points))
        order = np.flatnonzero((centres < len(points)) & (remote.own + remote.lag > 0))
        for sweep in range(_SWEEPS, BESIDE, -1) if len(order) else ():  # the first settles the groups
            own, spare = (np.roll(each, (1 - sweep) * len(each) // _SWEEPS) for each in (order, nearby))
            for fold in holes.sweep(centres[own], remote.take(own), spare):
                folds.append(_fold(sweep, fold, holes, data.source.secondary is not None))
                for hole in fold.holes:
                    groups[hole.tested] = hole.centre
        folds.sort(key=lambda fold: fold.sweep)
        tested = np.concatenate([fold.tested for fold in folds])
        wanted = None if targets is None else remote
        design = cls(sample, points, len(points) == data.n, folds, wanted, remote, groups[tested])
        held = run.map_local(partial(design._remoteness, metric), folds)
        return replace(design, held=Remoteness.joined(held))

    def split(self, fold: Fold) -> tuple[Data, Points]:
        """A fold's training data, and the values that it is to predict."""
        training = _as_data(self.sample, self.points.take(~fold.hidden))
        if fold.outside is not None:
            second = training.source.secondary.thinned(fold.outside, 1.0)
            training = replace(training, source=replace(training.source, secondary=second))
        return training, self.points.take(fold.tested)

    def _remoteness(self, metric: Metric, fold: Fold) -> Remoteness:
        training, tested = self.split(fold)
        return Remoteness.of(training, metric, tested)[0]

    def first_sweeps(self) -> "Design":
        """The smaller design by which models are compared."""
        folds = [fold for fold in self.folds if fold.sweep <= BESIDE + 1]
        rows = slice(sum(len(fold.tested) for fold in folds))
        return replace(self, folds=folds, held=self.held.take(rows), groups=self.groups[rows])

    @cached_property
    def rows(self) -> Ints:
        """Where each held-out value is in the sample."""
        return np.concatenate([fold.tested for fold in self.folds])

    @cached_property
    def tested(self) -> Points:
        return self.points.take(self.rows)

    @cached_property
    def fold_numbers(self) -> Ints:
        return np.repeat(np.arange(len(self.folds)), [len(fold.tested) for fold in self.folds])

    @cached_property
    def beside(self) -> Mask:
        """Which values were held out singly."""
        return np.array([fold.sweep == BESIDE for fold in self.folds])[self.fold_numbers]

    @cached_property
    def parts(self) -> Ints:
        """Which of `PARTS` each value is in. All the values of a group are in the same one."""
        return np.unique(self.groups, return_inverse=True)[1] % PARTS

    @cached_property
    def shares(self) -> Floats:
        """How much each value counts: those of one hole and octave of distance count as one together."""
        octaves = np.floor(np.log2(np.maximum(self.held.own, 1e-300)) + 0.37)
        holes = np.concatenate([fold.holes for fold in self.folds])
        keys = np.column_stack([self.fold_numbers, holes, octaves])
        _, cells, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        return 1 / counts[cells.ravel()]

    @cached_property
    def weights(self) -> Floats:
        """The weights that make the held-out values stand for the targets.

        They add up to 1. Each target shares its own among the values of its kind that are about as remote.
        """
        if self.targets is None:
            return self.beside / self.beside.sum()
        weights, shares, kinds = np.zeros(len(self.groups)), self.shares, self.held.kinds
        for kind in np.unique(self.targets.kinds).tolist():
            rows = kinds == kind if np.count_nonzero(kinds == kind) >= _FEWEST else kinds >= 0
            wanted = self.targets.own[self.targets.kinds == kind]
            weights[rows] += _spread(wanted, self.held.own[rows], shares[rows])
        return weights / weights.sum()

    @cached_property
    def remote(self) -> bool:
        """Whether the targets are clearly farther from the data than the observations are from one another."""
        if self.targets is None:
            return False
        spacing = np.mean(self.held.own[self.beside])
        return bool(np.mean(self.targets.own) > 1.3 * spacing)


def _spread(wanted: Floats, found: Floats, shares: Floats) -> Floats:
    """Weight the distances that were `found` to match those `wanted`. The weights add up to the number wanted."""
    logs = np.log(np.maximum(found, 1e-6 * found.max() or 1.0))
    # A target beyond the tests leans on several of the most remote, and not on one.
    order = np.argsort(logs)
    total = np.cumsum(shares[order])
    ends = logs[order[np.searchsorted(total, np.clip([_FEWEST, total[-1] - _FEWEST], total[0], total[-1]))]]
    own = np.clip(np.log(np.maximum(wanted, 1e-300)), ends.min(), ends.max())
    steps, counts = np.unique(np.rint(own * 4 / _BANDWIDTH), return_counts=True)
    squares = np.square(logs / _BANDWIDTH - steps[:, None] / 4)
    kernel = shares * np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
    return counts @ (kernel / kernel.sum(axis=1, keepdims=True))


def _fold(sweep: int, fold: HoleFold, holes: Holes, second: bool) -> Fold:
    tested = np.concatenate([hole.tested for hole in fold.holes])
    centres = np.concatenate([np.full(len(hole.tested), hole.centre) for hole in fold.holes])
    return Fold(sweep, fold.hidden, tested, centres, holes.outside(fold) if second else None)


def _singly(n: int, rows: Ints) -> list[Fold]:
    """Folds of single values. The sample is in a random order."""
    count = min(10 if n < _FEW else 5, len(rows))
    parts = (rows[fold::count] for fold in range(count))
    return [Fold(BESIDE, np.isin(np.arange(n), some), some, some) for some in parts]


def _anywhere(data: Data, seed: int) -> Points:
    """Some of the observations at random, which stand in for targets where there are none."""
    some = data.thinned(draw_share(data.frame, min(1.0, 500 / data.n), seed, "matched"), 1.0)
    points = concatenate(run.map_each(some.read, some.tiles))
    return shuffled(points, data.frame, seed, "matched")


def _as_data(data: Data, points: Points) -> Data:
    """Some of the data's points in memory. A step with none of them is no step, as in data that never had it."""
    some = in_memory(data, points)
    if some.summary.slices is None:
        return some
    slices = some.slices
    slices = replace(slices, keys=slices.keys[slices.counts > 0], counts=slices.counts[slices.counts > 0])
    return replace(some, summary=replace(some.summary, slices=slices))
