"""The targets of a map whose options leave them open."""

import math
from dataclasses import replace
from typing import Any

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import GridLayout
from snnpl_dask.io.loading.covariates import covariate_arrays, covariate_rasters, open_raster
from snnpl_dask.io.loading.masks import ValidCells, grid_bounds, read_area
from snnpl_dask.io.output.results import output_format
from snnpl_dask.settings.mapping import MapOptions
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.settings.targets import AUTO
from snnpl_dask.targets.clouds import looks_cloudy
from snnpl_dask.targets.new_grid import moved_bounds
from snnpl_dask.wording import opt

_MOST_BORROWED_CELLS = 25 * 10**6


def prediction_for(
    data: Data, options: MapOptions, tile_size: int | None
) -> tuple[PredictOptions, list[str]]:
    """The options of a map's prediction, with default targets if none were given, and any warning about those."""
    given = {**vars(options), "tile_size": tile_size, "zones": None, "realizations": None}
    if options.bounds is None and options.mask is None and data.grid is None:
        given["cover"] = options.zones
    if (
        options.fill
        or options.holes_only
        or any(given[name] is not None for name in ("at", "like", "resolution"))
    ):
        return PredictOptions(**given), []
    targets, layout = _targets(data, options), data.source.layout
    if targets.get("holes_only") and isinstance(layout, GridLayout) and looks_cloudy(layout):
        warning = (
            "The gaps look like clouds, so all of them were filled, "
            f"with any land or sea that the raster never covers. Limit the map with {opt('mask')}, "
            f"{opt('max_distance')} or {opt('holes_only', True)}."
        )
        return replace(PredictOptions(**given | targets), holes_only=False), [warning]
    return PredictOptions(**given | targets), []


def _targets(data: Data, options: MapOptions) -> dict[str, Any]:
    if options.bounds is not None:
        return {"resolution": AUTO}
    if data.cube is not None:
        return {"fill": True}
    limited = options.mask is not None or options.max_distance is not None
    mesh = getattr(data.source, "mesh", None)
    uneven = mesh is not None and len(mesh.shape) == 2 and output_format(str(options.output)) != "geotiff"
    if data.grid is not None or uneven:
        return {"fill": True, "holes_only": not limited}
    if options.mask is not None and isinstance(read_area(options.mask), ValidCells):
        return {"resolution": AUTO}
    if (raster := _covariate_grid(data)) is not None:
        return {"like": raster}
    return {"resolution": AUTO} | ({} if limited else {"max_distance": AUTO})


def _covariate_grid(data: Data) -> Any:
    """The finest covariate raster, as a grid to map on, unless it is far larger than the area of the data."""
    found = []
    for entry in (covariate_rasters(data) | covariate_arrays(data)).values():
        raster = open_raster(entry)
        cells, own = math.prod(raster.grid.shape), _area(grid_bounds(raster.grid))
        share = _area(moved_bounds(data.bounds, data.crs, raster.reference.crs)) / own
        if cells <= _MOST_BORROWED_CELLS and share >= 0.2:
            found.append((cells * share, entry))
    return max(found)[1] if found else None


def _area(box: tuple[float, float, float, float]) -> float:
    return (box[2] - box[0]) * (box[3] - box[1])
