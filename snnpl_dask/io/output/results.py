"""Compute a result for each tile of targets, and gather it in memory or write it tile by tile."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.cube import CubeLayout
from snnpl_dask.data.dataset import Step
from snnpl_dask.data.grid import GridLayout
from snnpl_dask.data.layout import Layout
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.targets import Targets
from snnpl_dask.io.output.labels import UNLABELLED, Labels
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.workspace import building, check_replaceable
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.runtime import run
from snnpl_dask.wording import opt

_FORMATS = {
    ".csv": "csv",
    ".csv.gz": "csv",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".zarr": "zarr",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".nc": "netcdf",
    ".gpkg": "geopackage",
}


@dataclass(frozen=True, eq=False)
class TileResult:
    ids: Ints  # of the targets, in any order; a target that is left out gets NaN
    columns: Floats  # (n, k), one column for each name
    counts: Counter[str] = field(default_factory=Counter)  # summed over tiles


Compute = Callable[[Points], TileResult]


def _compute_tile(
    layout: Layout, select: Step | None, width: int, compute: Compute, tile: int
) -> tuple[Ints, Floats, Counter[str]]:
    points = layout.read(tile)
    if select is not None and len(points):
        points = select(points)
    if not len(points):
        return np.empty(0, np.int64), np.empty((0, width)), Counter()
    result = compute(points)
    return result.ids, result.columns, Counter({name: int(count) for name, count in result.counts.items()})


def collect_results(
    targets: Targets,
    names: Sequence[str],
    compute: Compute,
    stage: str | None = None,
    labels: Labels = UNLABELLED,
) -> tuple[Any, Counter[str]]:
    """An `xarray.Dataset` with a variable for each name, on the targets' own coordinates; and the counts."""
    from snnpl_dask.io.output.dataset import as_dataset

    work = partial(_compute_tile, targets.layout, targets.select, len(names), compute)
    table = np.full((len(names), targets.n), np.nan)
    counts: Counter[str] = Counter()

    def receive(_: int, result: tuple[Ints, Floats, Counter[str]]) -> None:
        ids, columns, counted = result
        table[:, ids] = columns.T
        counts.update(counted)

    run.map_stream(work, range(targets.layout.tile_count), receive, stage)
    return as_dataset(targets, dict(zip(names, table, strict=True)), labels), counts


def output_format(output: files.Address) -> str:
    name = files.base_name(output).lower()
    kind = next((kind for suffix, kind in _FORMATS.items() if name.endswith(suffix)), None)
    if kind is None:
        raise InputError(
            f"Cannot tell the format of the output {files.public_address(output)}. "
            f"End its name with one of: {', '.join(_FORMATS)}."
        )
    return kind


def stored_type(targets: Targets, output: files.Address | None, dtype: str) -> str:
    """The type in which results are stored: `dtype` for a raster, and always double precision for a table."""
    raster = output is None or output_format(output) in ("zarr", "netcdf", "geotiff")
    return dtype if raster and targets.rows is None else "float64"


def check_output(targets: Targets, output: files.Address) -> str:
    """Refuse an output that cannot be written, before any work. Gives its format."""
    kind = output_format(output)
    if kind == "geotiff" and targets.grid is None:
        raise InputError(
            "A GeoTIFF holds a regular grid, and these targets are not one. Write .csv, .gpkg, .parquet, "
            f".zarr or .nc, or choose a grid with {opt('resolution')} or {opt('like')}."
        )
    if kind == "netcdf":
        require("netCDF4", "netcdf", "Writing NetCDF")
    if kind == "geopackage":
        require("pyogrio", "vector", "Writing a GeoPackage")
    files.refuse_overwrite(output, [targets.address])
    check_replaceable(output)
    return kind


def write_results(
    targets: Targets,
    names: Sequence[str],
    compute: Compute,
    output: files.Address,
    stage: str | None = None,
    resume_key: Any = None,
    labels: Labels = UNLABELLED,
) -> Counter[str]:
    """Write the results in the format of the output's suffix, and give the counts.

    `resume_key` is JSON that says all that `compute` depends on. Tiles that an interrupted call with the same
    key and targets finished are not computed again. With None, nothing is reused.
    """
    kind = check_output(targets, output)
    work = partial(_compute_tile, targets.layout, targets.select, len(names), compute)
    identity = _identity(targets)
    key = (
        None
        if resume_key is None or identity is None
        else [resume_key, list(names), labels.dtype, labels.along, identity]
    )
    labels = replace(labels, dtype=stored_type(targets, output, labels.dtype))
    with building(output, key) as build:
        if targets.grid is not None:
            from snnpl_dask.io.output.grids import write_grid

            return write_grid(build, targets, names, work, kind, stage, labels)
        from snnpl_dask.io.output.points import write_points

        return write_points(build, targets, names, work, kind, stage, labels)


def _identity(targets: Targets) -> list[Any] | None:
    """What fixes the targets of each tile; None where some of that was in memory."""
    layout = targets.layout
    if targets.selection_key is None or (targets.options is not None and targets.address is None):
        return None
    identity = [
        targets.selection_key,
        layout.tile_count,
        targets.crs,
        repr(targets.options),
        targets.covariate_names,
    ]
    if isinstance(layout, GridLayout | CubeLayout):
        identity += [layout.shape, layout.grid.transform, layout.chunk_shape]
        identity += [layout.times.tolist()] if isinstance(layout, CubeLayout) else []
        if targets.options is None:
            return identity
    if targets.address is None:
        return None
    return [*identity, files.public_address(targets.address), files.stamp(targets.address)]
