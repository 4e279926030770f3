"""One tile of conditional fields: from targets as their own file has them, to blocks of realisations."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Source
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.targets import Targets, reprojector
from snnpl_dask.io.output.results import TileResult
from snnpl_dask.io.source.crs import reference_of
from snnpl_dask.jobs.map_tiles import Mapper
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.simulation.conditional import Block, Conditional
from snnpl_dask.simulation.fields import NO_KEYS, Domain, places_and_times
from snnpl_dask.simulation.sites import Sites
from snnpl_dask.simulation.spectral import COMPONENTS
from snnpl_dask.wording import opt


def scan_sites(targets: Targets, crs: str | None, geographic: bool) -> "Scanned":
    """The targets' places in a model's CRS. Masks play no part, so that they only hide part of a field."""
    own, count, times = targets.layout, targets.n, NO_KEYS
    if targets.clock is not None:
        own, times = places_and_times(own)
        count = sum(len(own.read(tile)) for tile in range(own.tile_count))
    moved = crs is not None and crs != targets.crs
    sites = Sites(own, reprojector(targets.crs, crs) if moved else None)
    layout = sites if moved or targets.grid is None else own
    data = Data.scan(Source(layout, crs, geographic, reference_of(crs).coordinate_unit))
    if geographic and max(-data.frame.south, data.frame.north) > 90 + 1e-6:
        raise InputError(
            "The model is of longitude and latitude, but the targets' y goes beyond 90. "
            f"Give their {opt('crs')}."
        )
    return Scanned(sites, data, count, times)


class Scanned(NamedTuple):
    """The places and times of some targets, before a model's metric says which places are one."""

    sites: Sites
    places: Data
    given: int  # places, with any repeats
    times: Floats

    def distinct(self, flat: bool) -> tuple[Sites, Domain]:
        """With each place once, on a plane or on the sphere."""
        sites, data = self.sites, self.places
        if not flat and (merged := sites.on_sphere(data)) is not None:
            sites, data = merged, Data.scan(replace(data.source, layout=merged))
        elif data.source.layout is sites and data.n == self.given:
            data = replace(data, source=replace(data.source, layout=replace(sites, distinct=True)))
        return sites, Domain(data, self.times)


@dataclass(frozen=True, eq=False)
class ConditionalDraw:
    """Draws the conditional fields of a tile of targets."""

    mapper: Mapper
    sites: Sites  # of targets that are in the data's CRS already
    conditional: Conditional

    @classmethod
    def of(
        cls,
        targets: Targets,
        mapper: Mapper,
        data: Data,
        crs: str | None,
        count: int,
        seed: int,
        simulator: str | None = None,
        components: int = COMPONENTS,
    ) -> Self:
        """`crs` is the data's."""
        predictor = mapper.predictor
        scanned = scan_sites(targets, crs, data.source.geographic)
        sites, domain = scanned.distinct(predictor.model.metric.flat)
        conditional = Conditional.of(predictor, data, domain, count, seed, simulator, components)
        return cls(mapper, replace(sites, reproject=None), conditional)

    def __call__(self, targets: Points) -> TileResult:
        known, counts, drawn = self.known(targets), Counter[str](), np.zeros(len(targets), np.bool_)
        table = np.empty((len(targets), self.conditional.fields.count), order="F")
        for block in self.blocks(targets, known, counts):
            rows, drawn[block.rows] = block.rows, True
            run = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
            table[run, block.first : block.first + block.values.shape[1]] = block.values
        table[~drawn] = known[~drawn, None]
        return TileResult(targets.ids, table, counts)

    def known(self, targets: Points) -> Floats:
        """The value of each cell that --fill keeps, and otherwise NaN."""
        observed = self.mapper.observed
        return np.full(len(targets), np.nan) if observed is None else observed(targets)

    def blocks(self, targets: Points, known: Floats, counts: Counter[str]) -> Iterator[Block]:
        """Of every other target that can have a value. It adds to `counts` what `map_warnings` reads."""
        wanted = np.flatnonzero(np.isnan(known))
        rows, points, counted = self.mapper.placed(targets.take(wanted))
        inside = int(self.mapper.bounds.contains(points.coords).sum())
        counts.update(counted, kept=len(targets) - len(wanted), targets=len(rows), inside=inside)
        rows = wanted[rows]
        for block in self.conditional(self.sites.place(points)):
            if not block.first:
                informed = int((block.forecast.spread < 0.999).sum())
                counts.update(regularised=block.forecast.regularised, informed=informed)
                counts.update(extrapolated=block.forecast.extrapolated)
            yield replace(block, rows=rows[block.rows])
