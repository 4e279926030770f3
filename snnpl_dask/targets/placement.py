"""How targets are brought into the data's CRS and given their covariates."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.covariates import (
    Covariate,
    averaged_covariates,
    raster_name,
    target_covariates,
)
from snnpl_dask.io.loading.targets import (
    Targets,
    reprojector,
)
from snnpl_dask.io.loading.wildcards import with_every_layer
from snnpl_dask.io.source.categories import Categories
from snnpl_dask.io.source.options import ArrayLayer
from snnpl_dask.io.storage import files
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.wording import opt

LACKING = "lacking "  # before a covariate's name, among the counts


@dataclass(frozen=True, eq=False)
class Placement:
    """Brings targets into the data's CRS, and gives them the model's covariates."""

    reproject: Callable[[Floats], Floats]
    covariates: Mapping[str, Covariate]
    geographic: bool  # the data is

    def __call__(self, targets: Points) -> tuple[Ints, Points, Counter[str]]:
        """The rows that can be predicted, their points, and counts of the rest."""
        coords = self.reproject(targets.coords) if len(targets) else targets.coords
        rows = np.flatnonzero(np.isfinite(coords).all(axis=1))
        counts = Counter(unplaced=len(targets) - len(rows))
        points = targets.take(rows)
        table = np.empty((len(points), len(self.covariates)))
        for at, (name, source) in enumerate(self.covariates.items()):
            table[:, at] = (
                points.covariates[:, source] if isinstance(source, int) else source(points.identity)
            )
            counts[f"{LACKING}{name}"] = int((~np.isfinite(table[:, at])).sum())
        whole = np.asarray(np.isfinite(table.sum(axis=1)))
        counts.update(uncovered=int((~whole).sum()))
        points = replace(points, coords=self._checked(coords[rows]), covariates=table)
        return rows[whole], points.take(whole), counts

    def _checked(self, coords: Floats) -> Floats:
        beyond = coords[np.abs(coords[:, 1]) > 90 + 1e-4] if self.geographic else coords[:0]
        if len(beyond):
            raise InputError(
                f"The model is in longitude and latitude, but a target has the latitude {beyond[0, 1]:g}. "
                f"Give the targets' CRS with {opt('crs')}, or check {opt('x')} and {opt('y')}."
            )
        return coords


def placement(
    targets: Targets,
    data: Data,
    crs: str | None,
    names: Sequence[str],
    categories: Categories,
    rasters: dict[str, str],
) -> Placement:
    """How the targets get into the data's `crs`, and get the covariates of these names."""
    time = targets.clock.name if targets.clock else None
    covariates = target_covariates(
        names, categories, rasters, targets.crs, targets.grid, averaged_covariates(data), time
    )
    return Placement(reprojector(targets.crs, crs), covariates, data.source.geographic)


def given_rasters(names: tuple[str, ...], options: PredictOptions) -> dict[str, str]:
    """Match the rasters in the options to the model's covariates, by name."""
    given = {}
    entries = with_every_layer(options.covariate)
    for entry in entries:
        if entry in names and not isinstance(entry, ArrayLayer):
            continue
        name = names[0] if len(names) == len(entries) == 1 else raster_name(entry)
        if name not in names:
            raise InputError(
                f"{opt('covariate')} {files.scrub(entry)} is not named after a covariate of the model, "
                f"which has {', '.join(map(repr, names)) or 'none'}."
            )
        given[name] = entry
    return given
