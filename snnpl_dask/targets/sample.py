"""A bounded random sample of the places that a model is to predict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import RandomSubset, draw_share, shuffled
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.covariates import covariate_arrays, covariate_rasters, own_covariates
from snnpl_dask.io.loading.masks import Area, ValidCells, read_area
from snnpl_dask.io.loading.targets import Targets, reprojector
from snnpl_dask.io.raster.resample import cell_values
from snnpl_dask.io.source.categories import columns_behind
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.kriging.neighbourhoods import neighbour_count
from snnpl_dask.observations import of_model
from snnpl_dask.runtime import run
from snnpl_dask.settings.mapping import MapOptions
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.targets.defaults import prediction_for
from snnpl_dask.targets.from_options import check_columns, choose_targets
from snnpl_dask.targets.observed import Observed, observed_cells
from snnpl_dask.targets.placement import Placement, given_rasters, placement
from snnpl_dask.validation.unchecked import unlike

_COUNT = 1500


@dataclass(frozen=True, eq=False)
class TargetSample:
    """A random sample of a map's targets.

    The points are in the data's CRS and in a random order. They have no values, and unknown covariates are NaN.
    """

    points: Points | None  # None where nothing is to be predicted, as in a raster with no gap
    neighbors: int = 150  # from which each will be kriged
    unlike_mask: bool = False  # a raster that masks them has other values there than at the observations

    @classmethod
    def of(cls, data: Data, options: PredictOptions, seed: int, read: ReadOptions | None = None) -> Self:
        """Sample the targets that the options give. `read` is how the input was read, if a store stands for it."""
        names, categories = data.source.covariate_names, data.source.categories
        rasters = covariate_rasters(data) | covariate_arrays(data)
        rasters |= given_rasters(columns_behind(names, categories), options)
        columns = own_covariates(names, categories, rasters)
        try:
            check_columns(options, columns_behind(columns, categories))
        except InputError:  # a model can still be chosen for those places
            names, columns = tuple(name for name in names if name not in columns), []
        if options.x is None and options.y is None and not options.fill:
            table = of_model.as_table(options.like if options.at is None else options.at)
            earlier = data.origin.get("options", {}) | (read.given() if read else {})
            named: dict[str, Any] = of_model.coordinate_columns(table, earlier)
            options = replace(options, **named)
        targets = choose_targets(options, None, data, columns)
        place = placement(targets, data, data.crs, names, categories, rasters)
        observed = observed_cells(data, targets) if options.fill else None
        some = partial(_some_targets, targets, observed, place)
        points = _draw(data, some, range(targets.layout.tile_count), targets.n, seed)
        if points is None:
            return cls(None, neighbour_count(options.krige_neighbors))
        differs = options.mask is not None and _unlike_in(read_area(options.mask), points, data, seed)
        return cls(_with_covariates(points, names, data), neighbour_count(options.krige_neighbors), differs)

    @classmethod
    def by_default(cls, data: Data, seed: int, **options: Any) -> Self:
        """Sample the targets that `map` would have, given these of its options."""
        wanted = MapOptions(output="map.nc", **options)
        return cls.of(data, replace(prediction_for(data, wanted, None)[0], output=None), seed)

    @classmethod
    def at(cls, test: Data, data: Data, neighbors: int, seed: int) -> Self:
        """Sample the places of some observations, without their values."""
        points = _draw(data, partial(_some_places, test), test.tiles, test.n, seed)
        return cls(points, neighbors)


def _draw(
    data: Data, read: Callable[[RandomSubset, int], Points], tiles: Sequence[int], n: int, seed: int
) -> Points | None:
    """Draw the sample. Masks may leave few of the n targets, so the share is raised until it gives enough."""
    share = 3 * _COUNT / n
    while True:
        subset = draw_share(data.frame, min(share, 1.0), seed, "targets")
        points = concatenate(run.map_each(partial(read, subset), tiles))
        if share >= 1 or len(points) >= _COUNT:
            break
        share *= 1.5 * _COUNT / (len(points) + 5)
    if not len(points):
        return None
    return shuffled(points, data.frame, seed, "target order").take(np.arange(min(len(points), _COUNT)))


def _unlike_in(mask: Area, targets: Points, data: Data, seed: int) -> bool:
    """Whether a mask's own values, such as heights, set the targets apart from the observations inside it."""
    if not isinstance(mask, ValidCells) or mask.binary:
        return False
    places, moved = (
        _draw(data, partial(_some_places, data), data.tiles, data.n, seed),
        reprojector(data.crs, mask.crs),
    )
    assert places is not None
    found = (cell_values(mask.raster, moved(np.unique(each.coords, axis=0))) for each in (targets, places))
    wanted, observed = (each[np.isfinite(each), None] for each in found)
    enough = len(wanted) > 0 and len(observed) > 2 and observed.std() > 0
    return bool(enough and unlike(wanted, observed.mean(axis=0), observed.std(axis=0), len(observed)).all())


def _some_targets(
    targets: Targets, observed: Observed | None, place: Placement, subset: RandomSubset, tile: int
) -> Points:
    points = targets.layout.read(tile)
    points = subset(points) if len(points) else points
    if len(points) and observed is not None:
        points = points.take(np.isnan(observed(points)))
    if len(points) and targets.select is not None:
        points = targets.select(points)
    return place(points)[1] if len(points) else points


def _some_places(test: Data, subset: RandomSubset, tile: int) -> Points:
    points = subset(test.read(tile))
    times = {name: column for name, column in points.attributes.items() if name == "time"}
    return replace(points, values=np.zeros(len(points)), attributes=times)


def _with_covariates(points: Points, known: Sequence[str], data: Data) -> Points:
    names = data.source.covariate_names
    covariates = np.full((len(points), len(names)), np.nan)
    covariates[:, [names.index(name) for name in known]] = points.covariates
    return replace(points, covariates=covariates)
