"""Equal shares of the observations, at random."""

from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.points import Points
from snnpl_dask.numerics.arrays import Floats, Mask


@dataclass(frozen=True)
class Fold:
    """A step that keeps one of `count` folds of about equal size, or with `complement` all the others."""

    frame: Frame
    seed: int
    purpose: str
    number: int
    count: int
    complement: bool = False

    def contains(self, identity: Floats) -> Mask:
        folds = self.frame.hashes(identity, self.seed, self.purpose) % np.uint64(self.count)
        return (folds == self.number) != self.complement

    def __call__(self, points: Points) -> Points:
        return points.take(self.contains(points.identity))

    def rest(self) -> "Fold":
        return replace(self, complement=not self.complement)
