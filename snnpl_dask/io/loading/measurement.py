"""Measurement errors that come from a raster, or from another layer of the input."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.data.layout import Source
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError, UnclearChoice
from snnpl_dask.io.loading.inputs import is_address, open_input
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.raster.resample import resample
from snnpl_dask.io.raster.steps import at_times
from snnpl_dask.io.source.crs import reprojector
from snnpl_dask.io.source.facts import NoErrorLayer
from snnpl_dask.io.source.options import ArrayLayer, ReadOptions, names_file
from snnpl_dask.io.source.rows import check_errors
from snnpl_dask.io.storage import files
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.wording import opt

# Another layer of the input lies on its coordinates, at its step.
_SHARED = ("x", "y", "crs", "select", "index", "nodata", "time")


@dataclass(frozen=True, eq=False)
class SetErrors:
    """A step that gives points the errors of a raster, and drops those where it has none."""

    raster: Raster
    reproject: Callable[[Floats], Floats]
    name: str
    recipe: Mapping[str, Any] | None  # what opens the raster again; None if it is in memory

    def __call__(self, points: Points) -> Points:
        places = np.column_stack([self.reproject(points.coords), points.identity[:, 2:]])
        errors = at_times(resample, self.raster, places)
        check_errors(errors, lambda at: "the raster at ({:.8g}, {:.8g})".format(*points.coords[at]))
        return replace(points, attributes={**points.attributes, "error": errors}).take(np.isfinite(errors))


def choose_errors(source: Source, options: ReadOptions, input: Any = None) -> SetErrors | None:
    """The raster that `options` name or that a store records. None if the points have their errors, or need none."""
    entry = options.error
    if isinstance(entry, ArrayLayer):
        return _opened(entry.array, {}, str(entry), source)
    if entry is None or entry == source.error:
        recipe = getattr(source, "error_raster", None)
        if recipe is None or "error" in source.attribute_names:
            return None
        return _opened(recipe["input"], recipe["options"], str(source.error), source)
    if names_file(entry) and (options.variable is None or not _in_group_of(entry, options.variable)):
        address = files.locate(entry)
        path, band = files.split_layer(address)
        return _opened(path, _choosing(band), files.scrub(address), source)
    problem = f"{opt('error')} {entry!r} is not a column or a layer of the input, nor a raster file."
    if input is None or entry in (source.name, "value"):
        raise NoErrorLayer(problem)
    shared = {name: value for name, value in options.given().items() if name in _SHARED}
    group = "" if "/" in entry else (options.variable or "").rpartition("/")[0]
    layer = shared | _choosing(f"{group}/{entry}" if group else entry)
    try:
        with suppress(InputError):
            return _opened(input, layer, entry, source)
        # The errors may be the same at every step.
        return _opened(
            input, {key: layer[key] for key in layer if key not in ("select", "index", "time")}, entry, source
        )
    except InputError as error:
        raise NoErrorLayer(f"{problem} {error}" if isinstance(error, UnclearChoice) else problem) from None


def _in_group_of(entry: str, variable: str) -> bool:
    return "/" in variable and entry.rpartition("/")[0] == variable.rpartition("/")[0]


def _choosing(layer: str | None) -> dict[str, Any]:
    return {} if layer is None else {"band": int(layer)} if layer.isdecimal() else {"variable": layer}


def _opened(input: Any, options: Mapping[str, Any], name: str, source: Source) -> SetErrors:
    raster = open_input(input, ReadOptions(**options))
    if not isinstance(raster, Raster):
        raise InputError(
            f"{opt('error')} {name!r} is not a regular raster. Give a raster, or a column of the input."
        )
    recipe = {"input": files.public_address(input), "options": dict(options)} if is_address(input) else None
    return SetErrors(raster, reprojector(source.crs, raster.reference.crs), name, recipe)
