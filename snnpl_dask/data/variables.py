"""Two variables as one data set, of which each is a slice."""

from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Layout
from snnpl_dask.data.points import Points
from snnpl_dask.data.slices import Slices
from snnpl_dask.data.window import Window

SECOND, FIRST = 0.0, 1.0  # the keys. The second variable comes earlier, as the first is conditioned on it.


def as_variable(points: Points, key: float) -> Points:
    return replace(points, attributes={**points.attributes, "variable": np.full(len(points), key)})


@dataclass(frozen=True, eq=False)
class _Both(Layout):
    first: Data
    second: Data
    covariates: int
    attributes: tuple[str, ...]

    @property
    def tile_count(self) -> int:
        return self.second.source.layout.tile_count + self.first.source.layout.tile_count

    def read(self, tile: int, window: Window | None = None) -> Points:
        before = self.second.source.layout.tile_count
        if tile >= before:
            return as_variable(self.first.read(tile - before, window), FIRST)
        points = self.second.read(tile, window)
        zeros = {name: np.zeros(len(points)) for name in self.attributes}
        covariates = np.zeros((len(points), self.covariates))
        return as_variable(replace(points, covariates=covariates, attributes=zeros), SECOND)


def both(first: Data, second: Data, covariates: int) -> Data:
    """Join two variables into one data set.

    It keeps the frame and the statistics of the first, whose points have so many `covariates`.
    """
    parts = [second.summary, first.summary]
    counts, boxes = (
        np.concatenate([np.asarray(getattr(each, name)) for each in parts]) for name in ("counts", "boxes")
    )
    keys = np.repeat([SECOND, FIRST], [len(each.counts) for each in parts])
    spans = np.where(counts > 0, keys, np.nan)[:, None].repeat(2, axis=1)
    slices = Slices(np.array([SECOND, FIRST]), np.array([second.n, first.n]), spans)
    names = next((tuple(points.attributes) for points in map(first.read, first.tiles) if len(points)), ())
    source = replace(first.source, layout=_Both(first, second, covariates, names), secondary=None)
    return Data(source, replace(first.summary, counts=counts, boxes=boxes, slices=slices))
