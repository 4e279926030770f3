"""The targets and the observations as one set of locations, for a field that is drawn at both."""

from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Layout
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.kriging.neighbourhoods import as_numbers


def together(sites: Data, observations: Data) -> Data:
    """Each location once. Observations on the sites' own grid add none, and so the grid stays."""
    grid = sites.grid
    if grid is not None and grid == observations.grid and sites.n == grid.shape[0] * grid.shape[1]:
        return sites
    layout = _Together(sites, observations)
    data = Data.scan(replace(sites.source, layout=layout))
    if data.n < sites.n + observations.n:
        return data
    return replace(data, source=replace(data.source, layout=replace(layout, distinct=True)))


@dataclass(frozen=True, eq=False)
class _Together(Layout):
    """The sites' tiles, less the locations that are observed, and then the observations' tiles."""

    sites: Data
    observations: Data
    distinct: bool = False  # a scan found no site that is observed, so later reads need not look

    @property
    def tile_count(self) -> int:
        return self.sites.source.layout.tile_count + self.observations.source.layout.tile_count

    def read(self, tile: int, window: Window | None = None) -> Points:
        first = self.sites.source.layout.tile_count
        if tile >= first:
            return Points.of(self.observations.read(tile - first, window).coords)
        coords = self.sites.read(tile, window).coords
        if len(coords) and not self.distinct:
            box, numbers = Window.around(coords), as_numbers(coords)
            for other in map(int, self.observations.summary.touching(box)):
                observed = np.sort(as_numbers(self.observations.read(other, box).coords))
                if len(observed):
                    numbers = numbers[
                        observed.take(np.searchsorted(observed, numbers), mode="clip") != numbers
                    ]
            coords = numbers.view(np.float64).reshape(-1, 2)
        return Points.of(coords)
