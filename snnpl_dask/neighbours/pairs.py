"""The kept pairs of a data set, one tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.neighbours.levels import subsamples
from snnpl_dask.neighbours.search import Neighbours
from snnpl_dask.neighbours.stencil import tile_neighbours
from snnpl_dask.neighbours.thinning import Thinning, draw_thinning

Part = tuple[int, int]  # a level and one of its tiles

_SMALLEST_LEVEL = 100
_LEAST_PAIRS = 100_000  # across slices, by default: so few cost less than the search for their maximum


@dataclass(frozen=True)
class Design:
    """The paper's m and p, and how the pairs are drawn. `multiscale` adds pairs within nested subsamples."""

    neighbors: int
    fraction: float
    thinning: str = "fixed"
    seed: int = 0
    lag_power: float = 0.0
    multiscale: bool = False
    per_target: float | None = (
        None  # a budget for pairs across slices, in place of `fraction`; 0 for the default
    )

    def among(self, slices: int, targets: int) -> "Design":
        """The design with its budget as a share of the candidates, which are `neighbors` in each of `slices` slices."""
        if self.per_target is None:
            return self
        each = self.per_target or max(2, _LEAST_PAIRS // targets)
        return replace(self, fraction=min(1.0, each / (self.neighbors * slices)), per_target=None)


@dataclass(frozen=True, eq=False)
class PairGraph:
    metric: Metric
    levels: tuple[tuple[Data, Thinning], ...]

    @classmethod
    def draw(cls, data: Data, metric: Metric, design: Design) -> Self:
        m, seed = design.neighbors, design.seed
        levels = [
            (data, draw_thinning(data, metric, design.thinning, m, design.fraction, seed, design.lag_power))
        ]
        if design.multiscale:
            coarse = subsamples(data, seed, "levels", max(_SMALLEST_LEVEL, 2 * m), finest=2)[1:]
            kind = "none" if design.thinning == "none" else "bernoulli"
            # The one-in-four level costs the most, and the levels on either side of it span its lags.
            for depth, level in list(enumerate(coarse, start=1))[len(coarse) > 1 :]:
                # Coarse levels are small, so they can afford more of their pairs.
                fraction = design.fraction * 2 ** (depth + 1)
                levels.append((level, draw_thinning(level, metric, kind, m, fraction, seed + depth)))
        return cls(metric, tuple(levels))

    @property
    def parts(self) -> list[Part]:
        return [(level, tile) for level, (data, _) in enumerate(self.levels) for tile in data.tiles]

    def pairs(self, part: Part) -> Iterator[tuple[Points, Neighbours]]:
        """The tile's points, and batches of their kept neighbours."""
        data, thinning = self.levels[part[0]]
        points = data.read(part[1])
        if not len(points):
            return
        ranks = thinning.ranks(points.identity)
        for batch in tile_neighbours(data, self.metric, part[1], points, thinning.neighbors, ranks):
            thinning.sift(points.identity, batch)
            yield points, batch
